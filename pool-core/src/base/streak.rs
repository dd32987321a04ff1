//! Tells a busy processor from the many that pass by.

use std::sync::atomic::Ordering::Relaxed;

use super::sync::AtomicUsize;

/// The run of visits whose extra cost is about that of setting a processor up.
const RUN: usize = 256;

/// Watches a place that guests share, so that they cost no memory each.
///
/// It holds the last guest's index times [`RUN`], plus the length of its run.
#[derive(Default)]
pub(crate) struct Streak(AtomicUsize);

impl Streak {
    /// Counts a visit. Returns whether processor `id` should have a place of its own: it has come
    /// many times running, or at the same moment as another.
    pub(crate) fn is_busy(&self, id: usize) -> bool {
        let (seen, first) = (self.0.load(Relaxed), id.wrapping_mul(RUN));
        let run = Some(seen.wrapping_sub(first)).filter(|&run| run < RUN);
        let run = (run.unwrap_or(0) + 1) % RUN;
        let raced = (self.0.compare_exchange(seen, first + run, Relaxed, Relaxed)).is_err();
        raced || run == 0
    }
}
