//! Returns memory to the kernel after a large release.
//!
//! The runtime cannot know how many bytes a destructor frees, so it asks the allocator how much it
//! holds free, and trims when that has risen far above its lowest reading since the last trim. Small
//! releases add up, and memory that the program has reused does not count.
//!
//! Trimmed blocks still count as free, so that total misses blocks which were filled and freed again
//! between two readings, as when a pool is cleared or dropped. They show as a rise in the *surplus*:
//! resident memory less allocated memory.

use crate::base::clock::Instant;
use crate::base::fork::PerProcess;
use crate::base::os::malloc;
use crate::base::sync::lock_std;
use std::sync::Mutex;
use std::time::Duration;

const LARGE_RELEASE: usize = 16 << 20;

/// A reading walks the allocator's free blocks, which takes long on a fragmented heap. Readings after
/// small releases get one part in this many of the time, and may run ahead by `CREDIT`.
const TIME_SHARE: u32 = 50;
const CREDIT: Duration = Duration::from_secs(5);

static LEDGER: PerProcess<Mutex<Ledger>> = PerProcess::new();

/// Called after a release that began at `began`.
pub(super) fn after_release(began: Instant) {
    let ended = Instant::now();
    let mut ledger = lock_std(LEDGER.get_or_init(|| Mutex::new(Ledger::new(ended))));
    if !ledger.can_afford_reading(ended, ended - began) {
        return;
    }
    let now = Instant::now();
    let Some(reading) = Reading::take() else {
        return;
    };
    ledger.charge_reading(now, now.elapsed());
    if ledger.has_risen_far(reading) {
        malloc::trim();
        ledger.lowest = Reading::take().unwrap_or(reading);
        // What other threads freed meanwhile may have been passed over, so it counts as a rise.
        ledger.lowest.free = ledger.lowest.free.min(reading.free);
    }
}

#[derive(Clone, Copy, Default)]
struct Reading {
    free: usize,
    /// Only its changes mean anything. `None` if it is unknown, or too little is free to trim.
    surplus: Option<i128>,
}

impl Reading {
    fn take() -> Option<Self> {
        let malloc::Usage { free, allocated } = malloc::usage()?;
        let resident = (free >= LARGE_RELEASE).then(malloc::resident_bytes);
        let surplus = (resident.flatten()).map(|resident| resident as i128 - allocated as i128);
        Some(Self { free, surplus })
    }
}

struct Ledger {
    /// The lowest of each figure since the last trim.
    lowest: Reading,
    last_cost: Duration,
    /// When the readings so far will have had no more than their share of the time.
    paid_until: Instant,
}

impl Ledger {
    fn new(now: Instant) -> Self {
        Self {
            lowest: Reading::default(),
            last_cost: Duration::ZERO,
            paid_until: now,
        }
    }

    /// A release that took longer than a reading does always gets one.
    fn can_afford_reading(&self, now: Instant, release: Duration) -> bool {
        release >= self.last_cost || self.paid_until <= now + CREDIT
    }

    fn charge_reading(&mut self, now: Instant, cost: Duration) {
        self.last_cost = cost;
        self.paid_until = self.paid_until.clamp(now, now + CREDIT) + cost * TIME_SHARE;
    }

    fn has_risen_far(&mut self, now: Reading) -> bool {
        let lowest = &mut self.lowest;
        lowest.free = lowest.free.min(now.free);
        lowest.surplus = lowest.surplus.into_iter().chain(now.surplus).min();
        now.free - lowest.free >= LARGE_RELEASE
            || (now.surplus.zip(lowest.surplus))
                .is_some_and(|(now, lowest)| now - lowest >= LARGE_RELEASE as i128)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rise_counts_from_the_lowest_reading() {
        let mut ledger = Ledger::new(Instant::now());
        ledger.lowest.free = 1 << 30;
        let mut rises = |free, surplus| ledger.has_risen_far(Reading { free, surplus });
        assert!(!rises(1 << 30, None));
        assert!(!rises(100, None));
        assert!(!rises(99 + LARGE_RELEASE, None));
        assert!(rises(100 + LARGE_RELEASE, None));

        assert!(!rises(100, Some(1 << 30)));
        assert!(!rises(100, Some(-100)));
        assert!(!rises(100, None));
        assert!(!rises(100, Some(LARGE_RELEASE as i128 - 101)));
        assert!(rises(100, Some(LARGE_RELEASE as i128 - 100)));
    }

    #[test]
    fn slow_readings_keep_to_their_share_of_a_tight_loop() {
        let (cost, cycle) = (Duration::from_millis(10), Duration::from_micros(100));
        let start = Instant::now();
        let (mut ledger, mut now, mut spent) = (Ledger::new(start), start, Duration::ZERO);
        while now - start < Duration::from_secs(60) {
            if ledger.can_afford_reading(now, cycle) {
                ledger.charge_reading(now, cost);
                now += cost;
                spent += cost;
            }
            now += cycle;
        }
        let share = (now - start + CREDIT) / TIME_SHARE;
        assert!(spent.abs_diff(share) <= cost * 2, "{spent:?} of {share:?}");
        assert!(ledger.can_afford_reading(now, cost));
    }
}
