//! The one rule for how often a pool takes the heavy barrier.

use std::sync::atomic::Ordering::Relaxed;

use crate::base::sync::AtomicU32;
use crate::base::tuning::{LEAST_PATIENCE, MOST_PATIENCE};

/// Delays an optimisation that may later cost a heavy barrier: opening `low`, or sweeping empty
/// shards. It is due after 256 slow operations that it would have avoided. Each time it is due,
/// that number doubles, up to 65,536.
///
/// Threads that race on it may lose a count, which does no harm.
pub(crate) struct Patience {
    count: AtomicU32,
    due: AtomicU32,
}

impl Patience {
    pub(crate) fn new() -> Self {
        Self {
            count: AtomicU32::new(0),
            due: AtomicU32::new(LEAST_PATIENCE),
        }
    }

    /// Counts slow `operations`, and returns whether the step is due.
    #[inline]
    pub(crate) fn runs_out(&self, operations: u32) -> bool {
        let count = self.count.load(Relaxed).saturating_add(operations);
        let due = self.due.load(Relaxed);
        if count < due {
            self.count.store(count, Relaxed);
            return false;
        }
        self.due.store((due * 2).min(MOST_PATIENCE), Relaxed);
        self.start_over();
        true
    }

    #[inline]
    pub(super) fn start_over(&self) {
        self.count.store(0, Relaxed);
    }
}
