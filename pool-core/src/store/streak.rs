//! Tells a busy processor from the many that pass by.

use std::sync::atomic::Ordering::Relaxed;

use crate::base::sync::AtomicUsize;
use crate::base::tuning::RUN_BEFORE_SHARD;

/// Above every run.
const ONE_ID: usize = 1 << 16;

/// Watches the guests of a generation, at no cost in memory for each.
///
/// It holds the last guest's index times [`ONE_ID`], plus the length of its run.
#[derive(Default)]
pub(super) struct Streak(AtomicUsize);

impl Streak {
    /// Counts a cold step. Returns whether processor `id` should have a shard: it has come at the
    /// same moment as another guest, or many times running. Objects of a larger `size` take a longer run.
    #[inline]
    pub(super) fn is_busy(&self, id: usize, size: usize) -> bool {
        let due = RUN_BEFORE_SHARD * (size / 64).clamp(1, ONE_ID / RUN_BEFORE_SHARD);
        let (seen, first) = (self.0.load(Relaxed), id.wrapping_mul(ONE_ID));
        let run = Some(seen.wrapping_sub(first)).filter(|&run| run < due);
        let run = Some(run.unwrap_or(0) + 1)
            .filter(|&run| run < due)
            .unwrap_or(0);
        let raced = (self.0.compare_exchange(seen, first + run, Relaxed, Relaxed)).is_err();
        raced || run == 0
    }
}
