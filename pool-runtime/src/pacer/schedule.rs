//! Decides what the pacer's thread does next. It reads no clock and no file.

use crate::base::clock::Instant;
use crate::collect::Cause;
use std::time::Duration;

/// A shorter period counts as this one, so that the pacer never spins.
const MIN_PERIOD: Duration = Duration::from_millis(1);

/// The least time from one cycle to one for heap growth.
pub(super) const HEAP_GAP: Duration = Duration::from_millis(50);

/// The time from a cycle, or a look that found no pressure, to the next look. Two cycles drop all that
/// is idle. If pressure outlasts them, the pools are not its cause, and the gap doubles up to the
/// maximum, so that objects in use are seldom rebuilt.
const PRESSURE_GAP: Duration = Duration::from_secs(1);
const MAX_PRESSURE_GAP: Duration = Duration::from_secs(8);
/// Once the pools have been empty for this long, pressure counts as new. That costs nothing, as two
/// cycles at the longest gap would have dropped an object that is used so seldom.
const PRESSURE_FORGOTTEN_AFTER: Duration = MAX_PRESSURE_GAP.saturating_mul(2);

/// The rest after a cycle that failed, which doubles while they keep failing.
const RETRY_GAP: Duration = Duration::from_secs(1);
const MAX_RETRY_GAP: Duration = Duration::from_secs(64);

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    Collect(Cause),
    LookForPressure,
    Trim,
    Sleep(Duration),
}

/// What the schedule needs to know of an armed pacer.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) period: Duration,
    /// The time since the pacer was armed or last tried a cycle, whichever is later.
    pub(super) age: Duration,
    /// The time since the last look for memory pressure, or `None` if it does not look.
    pub(super) since_look: Option<Duration>,
    /// The time that the next look waits for. See [`PressureStreak::gap`].
    pub(super) look_gap: Duration,
    pub(super) heap_has_outgrown: bool,
    /// The time until a trim that was put off is due, if there is one.
    pub(super) trim_in: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Schedule {
    /// Cycles in a row that failed.
    failure_streak: u32,
}

impl Schedule {
    pub(super) fn next(&self, facts: Facts) -> Step {
        if self.failure_streak > 0 {
            let rest = doubled(RETRY_GAP, self.failure_streak - 1).min(MAX_RETRY_GAP);
            if facts.age < rest {
                return Step::Sleep(rest - facts.age);
            }
        }

        let timer = facts.period.max(MIN_PERIOD).saturating_sub(facts.age);
        let heap = if facts.heap_has_outgrown {
            HEAP_GAP.saturating_sub(facts.age)
        } else {
            Duration::MAX
        };
        let look = facts.since_look.map_or(Duration::MAX, |since_look| {
            facts.look_gap.saturating_sub(facts.age.min(since_look))
        });
        let trim = facts.trim_in.unwrap_or(Duration::MAX);

        if timer.is_zero() {
            Step::Collect(Cause::Timer)
        } else if heap.is_zero() {
            Step::Collect(Cause::Heap)
        } else if look.is_zero() {
            Step::LookForPressure
        } else if trim.is_zero() {
            Step::Trim
        } else {
            Step::Sleep(timer.min(heap).min(look).min(trim))
        }
    }

    pub(super) fn tried_cycle(&mut self, failed: bool) {
        extend_or_end(&mut self.failure_streak, failed);
    }
}

/// How long memory pressure has lasted.
#[derive(Default)]
pub(super) struct PressureStreak {
    /// Looks in a row that found pressure.
    looks: u32,
    /// When the pools became empty, until they are found to hold something again.
    emptied_at: Option<Instant>,
}

impl PressureStreak {
    /// The time between looks, for a pacer that was last armed at `armed_at`.
    pub(super) fn gap(&mut self, armed_at: Instant) -> Duration {
        let is_long_ago = |at| armed_at.saturating_duration_since(at) > PRESSURE_FORGOTTEN_AFTER;
        if self.emptied_at.take().is_some_and(is_long_ago) {
            self.looks = 0;
        }
        doubled(PRESSURE_GAP, self.looks.saturating_sub(1)).min(MAX_PRESSURE_GAP)
    }

    pub(super) fn looked(&mut self, found_pressure: bool) {
        extend_or_end(&mut self.looks, found_pressure);
    }

    /// The pacer does not look while the pools are empty. So this asks one last time whether the
    /// pressure outlasts their objects.
    pub(super) fn pools_emptied(&mut self, now: Instant, is_short: impl FnOnce() -> bool) {
        if self.looks > 0 && !is_short() {
            self.looks = 0;
        }
        self.emptied_at = Some(now);
    }
}

fn doubled(gap: Duration, times: u32) -> Duration {
    gap.saturating_mul(2_u32.saturating_pow(times))
}

fn extend_or_end(streak: &mut u32, extend: bool) {
    *streak = if extend { streak.saturating_add(1) } else { 0 };
}

#[cfg(test)]
mod tests {
    use super::*;
    use Cause::{Heap, Pressure, Timer};

    const HOUR: Duration = Duration::from_secs(3600);

    /// What the pacer meets, as functions of the time in milliseconds.
    struct World {
        period: Duration,
        heap_has_outgrown: bool,
        pressure: fn(u128) -> bool,
        fails: fn(u128) -> bool,
    }

    const CALM: World = World {
        period: HOUR,
        heap_has_outgrown: false,
        pressure: |_| false,
        fails: |_| false,
    };

    /// The times in milliseconds of the first `count` cycles, which must all be for `cause`.
    fn cycles(world: World, cause: Cause, count: usize) -> Vec<u128> {
        let (mut schedule, mut streak) = (Schedule::default(), PressureStreak::default());
        let [mut now, mut cycled, mut looked] = [Duration::ZERO; 3];
        let mut times = Vec::new();
        while times.len() < count {
            let due = match schedule.next(Facts {
                period: world.period,
                age: now - cycled,
                since_look: Some(now - looked),
                look_gap: streak.gap(Instant::now()),
                heap_has_outgrown: world.heap_has_outgrown,
                trim_in: None,
            }) {
                Step::Sleep(time) => {
                    now += time;
                    None
                }
                Step::LookForPressure => {
                    let found = (world.pressure)(now.as_millis());
                    streak.looked(found);
                    looked = now;
                    found.then_some(Pressure)
                }
                Step::Collect(cause) => Some(cause),
                Step::Trim => panic!("no trim was put off"),
            };
            if let Some(due) = due {
                assert_eq!(due, cause, "at {now:?}");
                schedule.tried_cycle((world.fails)(now.as_millis()));
                cycled = now;
                times.push(now.as_millis());
            }
        }
        times
    }

    fn in_seconds(times: Vec<u128>) -> Vec<u128> {
        times.into_iter().map(|time| time / 1000).collect()
    }

    #[test]
    fn the_timer_keeps_its_period() {
        let period = Duration::from_millis(2500);
        assert_eq!(cycles(World { period, ..CALM }, Timer, 2), [2500, 5000]);
        let period = Duration::from_nanos(1);
        assert_eq!(cycles(World { period, ..CALM }, Timer, 2), [1, 2]);
    }

    #[test]
    fn without_looks_it_sleeps_for_the_whole_period_or_until_a_trim_is_due() {
        let step = |trim_in| {
            Schedule::default().next(Facts {
                period: HOUR,
                age: Duration::ZERO,
                since_look: None,
                look_gap: PRESSURE_GAP,
                heap_has_outgrown: false,
                trim_in,
            })
        };
        assert_eq!(step(None), Step::Sleep(HOUR));
        assert_eq!(step(Some(HOUR / 12)), Step::Sleep(HOUR / 12));
        assert_eq!(step(Some(Duration::ZERO)), Step::Trim);
    }

    #[test]
    fn endless_growth_is_rate_limited() {
        let world = World {
            heap_has_outgrown: true,
            ..CALM
        };
        assert_eq!(cycles(world, Heap, 3), [50, 100, 150]);
    }

    #[test]
    fn lasting_pressure_backs_off_and_fresh_pressure_is_prompt() {
        let world = World {
            pressure: |time| !(30_000..40_000).contains(&time),
            ..CALM
        };
        let times = in_seconds(cycles(world, Pressure, 9));
        assert_eq!(times, [1, 2, 4, 8, 16, 24, 40, 41, 43]);
    }

    #[test]
    fn the_gap_outlives_empty_pools_unless_the_pressure_ends_or_they_stay_empty() {
        for (is_short, empty_for, gap) in [(true, 16, 8), (false, 0, 1), (true, 17, 1)] {
            let (mut streak, now) = (PressureStreak::default(), Instant::now());
            (0..4).for_each(|_| streak.looked(true));
            streak.pools_emptied(now, || is_short);
            let armed_at = now + Duration::from_secs(empty_for);
            assert_eq!(streak.gap(armed_at).as_secs(), gap);
        }
    }

    #[test]
    fn failures_back_off_until_a_cycle_succeeds() {
        let world = World {
            period: Duration::from_secs(1),
            fails: |time| time < 150_000,
            ..CALM
        };
        let times = in_seconds(cycles(world, Timer, 10));
        assert_eq!(times, [1, 2, 4, 8, 16, 32, 64, 128, 192, 193]);
    }
}
