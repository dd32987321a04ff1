//! Decides when a trim is worth its stall. It reads no clock and no file.
//!
//! A trim costs a *walk* over free blocks, which is microseconds on a tidy heap and a large part of a
//! second on a fragmented one, and then time in proportion to the pages that it returns. Nobody knows
//! the bytes that dropped objects held, and asking the allocator would be such a walk too. So a collect
//! that has dropped something trims on a sign that it was much:
//!
//! - Resident memory has grown. That earns two tries, since a burst expires at its second collect.
//! - It has dropped unusually many objects.
//!
//! With neither, the trim is put off until walks have had only a tiny share of the time.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// Less than this is never worth a trim.
pub(super) const WORTHWHILE: usize = 16 * MIB;
/// What one trim of a large release should return. That takes a few milliseconds.
const STEP: usize = 32 * MIB;
/// A low estimate of how fast the kernel takes pages back. The rest of a trim's time is its walk.
const BYTES_PER_MICROSECOND: usize = 4 << 10;

/// So few objects are never unusually many.
const FEW: usize = 64;
/// A trim that was put off waits for this many times the last walk, but for no more than an hour...
const WALK_FACTOR: u32 = 10_000;
const MAX_DELAY: Duration = Duration::from_secs(3600);
/// ...and for at least this many periods.
const MIN_PERIODS: u32 = 6;

/// One trim, or all those of one collect: its *round*.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    /// Resident bytes before it.
    before: usize,
    returned: usize,
    /// The time of the last walk.
    walk: Duration,
}

impl Outcome {
    pub(super) fn new(before: usize, after: usize, cost: Duration) -> Self {
        let returned = before.saturating_sub(after);
        let paid_for = Duration::from_micros((returned / BYTES_PER_MICROSECOND) as u64);
        Self {
            before,
            returned,
            walk: cost.saturating_sub(paid_for),
        }
    }

    pub(super) fn after(self, earlier: Option<Self>) -> Self {
        earlier.map_or(self, |earlier| Self {
            before: earlier.before,
            returned: earlier.returned.saturating_add(self.returned),
            walk: self.walk,
        })
    }

    /// How many objects to drop before the next trim, if this one followed `dropped` of them.
    pub(super) fn next_step(self, dropped: usize) -> usize {
        /// Resident memory is counted only roughly, and a small block frees no page by itself.
        const UNSEEN: usize = MIB / 4;

        // Where walks are long, small steps would only repeat the stall.
        let bytes = STEP.max(bytes_in(self.walk) / 2);
        let by_size = dropped as u128 * bytes as u128 / (self.returned + UNSEEN) as u128;
        // After small objects may come another pool's large ones, so look as often as is cheap.
        let by_cost = match self.returned {
            ..MIB => (self.walk.as_nanos() / 10).max(2048),
            _ => u128::MAX,
        };
        usize::try_from(by_size.min(by_cost).max(1)).unwrap_or(usize::MAX)
    }
}

/// The bytes that take as long to return as `walk` takes.
fn bytes_in(walk: Duration) -> usize {
    let micros = usize::try_from(walk.as_micros()).unwrap_or(usize::MAX);
    micros.saturating_mul(BYTES_PER_MICROSECOND)
}

/// What earlier rounds have shown.
#[derive(Default)]
pub(super) struct Policy {
    /// Resident bytes that trims are not expected to lower. Growth counts from here.
    baseline: usize,
    /// Whether the growth over it has had its first try.
    tried: bool,
    /// The objects of the last round, if that was in vain.
    in_vain: usize,
    last: Option<Outcome>,
}

impl Policy {
    /// Whether a collect that has dropped this many objects should trim now.
    pub(super) fn sees_much(&mut self, resident: usize, dropped: usize) -> bool {
        self.baseline = self.baseline.min(resident);
        dropped >= self.unusual() || self.has_grown(resident)
    }

    /// The least number of objects that is unusually many.
    pub(super) fn unusual(&self) -> usize {
        FEW.max(self.in_vain.saturating_mul(4))
    }

    /// How long after the last round a trim needs no sign.
    pub(super) fn delay(&self, period: Duration) -> Duration {
        let by_cost = self.walk().saturating_mul(WALK_FACTOR).min(MAX_DELAY);
        by_cost.max(period.saturating_mul(MIN_PERIODS))
    }

    /// Learns from the `round` for `dropped` objects, which `follows` one in the previous collect.
    pub(super) fn record(&mut self, round: Outcome, dropped: usize, follows: bool) {
        let last = self.last.replace(round);
        let has_refilled = last.is_some_and(|last| {
            last.returned >= WORTHWHILE && round.before + last.returned / 2 >= last.before
        });
        // The same pages again, for a handful of objects or a long walk: the program is using them.
        let is_churn = has_refilled
            && ((follows && dropped < 16 * FEW) || round.returned < self.worthwhile(round.before));
        if is_churn || round.returned < WORTHWHILE {
            if self.tried {
                self.baseline = self.baseline.max(round.before);
            }
            self.tried = self.has_grown(round.before);
            self.in_vain = dropped;
        } else {
            if dropped >= self.unusual() {
                self.baseline = (self.baseline).min(round.before.saturating_sub(round.returned));
                self.in_vain = 0;
            }
            self.tried = false;
        }
    }

    fn has_grown(&self, resident: usize) -> bool {
        resident.saturating_sub(self.baseline) >= self.worthwhile(resident)
    }

    /// The bytes that pay for a walk. A quarter of the process always does.
    fn worthwhile(&self, resident: usize) -> usize {
        bytes_in(self.walk()).min(resident / 4).max(WORTHWHILE)
    }

    fn walk(&self) -> Duration {
        self.last.map_or(Duration::ZERO, |last| last.walk)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIDY: Duration = Duration::from_micros(20);
    const FRAGMENTED: Duration = Duration::from_millis(200);

    /// A process with 400 MiB in use.
    struct Process {
        policy: Policy,
        walk: Duration,
        trimmed_last: bool,
    }

    impl Process {
        fn new(walk: Duration) -> Self {
            Self {
                policy: Policy::default(),
                walk,
                trimmed_last: false,
            }
        }

        /// Whether a collect trims, when `held` more MiB are resident, of which `free` are free.
        fn collect(&mut self, dropped: usize, held: usize, free: usize) -> bool {
            let before = (400 + held) * MIB;
            let trims = dropped > 0 && self.policy.sees_much(before, dropped);
            if trims {
                let cost = self.walk + Duration::from_micros(100) * free as u32;
                let round = Outcome::new(before, before - free * MIB, cost);
                self.policy.record(round, dropped, self.trimmed_last);
            }
            self.trimmed_last = trims;
            trims
        }

        fn rounds_in_100(&mut self, dropped: usize, churn: usize) -> usize {
            let trims = |_: &u32| self.collect(dropped, churn, churn);
            (0..100).filter(trims).count()
        }
    }

    #[test]
    fn steady_small_expiries_soon_stop_trimming() {
        for walk in [TIDY, FRAGMENTED] {
            for dropped in [1, 500, 100_000] {
                assert_eq!(Process::new(walk).rounds_in_100(dropped, 0), 2);
            }
        }
    }

    #[test]
    fn pages_that_the_program_keeps_reusing_are_left_to_it() {
        for (walk, dropped) in [(TIDY, 3), (TIDY, 500), (FRAGMENTED, 100_000)] {
            assert_eq!(Process::new(walk).rounds_in_100(dropped, 50), 3);
        }
    }

    #[test]
    fn a_burst_of_few_objects_is_trimmed_among_small_expiries() {
        for walk in [TIDY, FRAGMENTED] {
            let mut process = Process::new(walk);
            for _ in 0..3 {
                process.rounds_in_100(3, 0);
                process.collect(3, 200, 0);
                assert!(process.collect(13, 200, 200));
            }
        }
    }

    #[test]
    fn many_objects_are_trimmed_however_long_they_were_held() {
        let mut process = Process::new(FRAGMENTED);
        (0..100).for_each(|_| _ = process.collect(3, 1000, 0));
        for held in (200..=1000).rev().step_by(200) {
            assert!(process.collect(12_800, held, 200), "at {held} MiB");
        }
    }

    #[test]
    fn the_delay_follows_the_walk_within_bounds() {
        for (walk, seconds) in [(TIDY, 60), (FRAGMENTED, 2000), (FRAGMENTED * 10, 3600)] {
            let mut process = Process::new(walk);
            process.collect(1, 0, 0);
            let delay = process.policy.delay(Duration::from_secs(10));
            assert_eq!(delay.as_secs(), seconds);
        }
    }

    /// The bytes of each trim while 1 GiB of objects of `size` is dropped.
    fn steps(size: usize, walk: Duration) -> Vec<usize> {
        let (mut left, mut step, mut steps) = ((1 << 30) / size, 4, Vec::new());
        while left > 0 {
            step = step.min(left);
            left -= step;
            steps.push(step * size);
            step = Outcome::new(step * size, 0, walk).next_step(step);
        }
        steps
    }

    #[test]
    fn steps_are_even_for_any_size_and_few_where_walks_are_long() {
        for size in [64, 4 << 10, 16 << 10, MIB, 8 * MIB] {
            let tidy = steps(size, TIDY);
            assert!(tidy.iter().all(|&bytes| bytes <= STEP), "{size}: {tidy:?}");
            assert!(size == 64 || tidy.len() < 50, "{size}: {tidy:?}");
            assert!(steps(size, FRAGMENTED).len() < 8, "{size}");
        }
    }
}
