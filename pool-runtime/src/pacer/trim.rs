//! Returns memory to the kernel after a large release.
//!
//! The runtime cannot know how many bytes a destructor frees, so it asks the allocator how much it
//! holds free, and trims when that has risen far above its lowest reading since the last trim. Small
//! releases add up, and memory that the program has reused does not count.

use crate::fork::PerProcess;
use crate::os::malloc;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const LARGE_RELEASE: usize = 16 << 20;

/// A reading walks the allocator's free blocks, which takes long on a fragmented heap. Readings after
/// small releases get one part in this many of the time, and may run ahead by `CREDIT`.
const TIME_SHARE: u32 = 50;
const CREDIT: Duration = Duration::from_secs(5);

static LEDGER: PerProcess<Mutex<Ledger>> = PerProcess::new();

/// Called after a release that began at `began`.
pub(super) fn after_release(began: Instant) {
    let ended = Instant::now();
    let mut ledger = LEDGER
        .get_or_init(|| Mutex::new(Ledger::new(ended)))
        .lock()
        .unwrap_or_else(PoisonError::into_inner);
    if !ledger.can_afford_reading(ended, ended - began) {
        return;
    }
    let now = Instant::now();
    let Some(free) = malloc::free_bytes() else {
        return;
    };
    ledger.charge_reading(now, now.elapsed());
    if ledger.has_risen_far(free) {
        malloc::trim();
        // Trimmed blocks still count as free, unless they were at the top of the heap.
        ledger.lowest_free = malloc::free_bytes().unwrap_or(0);
    }
}

struct Ledger {
    lowest_free: usize,
    last_cost: Duration,
    /// When the readings so far will have had no more than their share of the time.
    paid_until: Instant,
}

impl Ledger {
    fn new(now: Instant) -> Self {
        Self {
            lowest_free: 0,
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

    fn has_risen_far(&mut self, free: usize) -> bool {
        self.lowest_free = self.lowest_free.min(free);
        free - self.lowest_free >= LARGE_RELEASE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rise_counts_from_the_lowest_reading() {
        let mut ledger = Ledger::new(Instant::now());
        ledger.lowest_free = 1 << 30;
        assert!(!ledger.has_risen_far(1 << 30));
        assert!(!ledger.has_risen_far(100));
        assert!(!ledger.has_risen_far(99 + LARGE_RELEASE));
        assert!(ledger.has_risen_far(100 + LARGE_RELEASE));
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
