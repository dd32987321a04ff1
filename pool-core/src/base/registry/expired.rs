//! What a rotation hands to its collector.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use crate::base::unwind::Panics;

/// A generation that its pool has given up.
pub(crate) trait Detached: Send + Sync {
    fn next_expired(&self) -> &NextExpired;
    fn expire(&self, panics: &mut Panics);
}

/// A generation's place in an [`Expired`], which is intrusive so that a rotation allocates nothing.
#[derive(Default)]
pub(crate) struct NextExpired(Cell<Option<Arc<dyn Detached>>>);

/// What a [rotation](crate::Registry::rotate) detached. Dropping it drops those objects.
///
/// That runs their destructors, which may use pools, so do it outside any pin. If some panic, the
/// rest are still dropped, and the first panic is then resumed.
#[must_use = "dropping it runs destructors: choose where that happens"]
pub struct Expired {
    first: Option<Arc<dyn Detached>>,
    victims_remain: bool,
}

impl Expired {
    pub(super) fn new() -> Self {
        Self {
            first: None,
            victims_remain: false,
        }
    }

    /// # Safety
    ///
    /// Any earlier use of its `NextExpired` happens before this call, and it is in no other `Expired`.
    pub(crate) unsafe fn push(&mut self, detached: Arc<dyn Detached>) {
        detached.next_expired().0.set(self.first.take());
        self.first = Some(detached);
    }

    pub(crate) fn note_victim(&mut self, remains: bool) {
        self.victims_remain |= remains;
    }

    /// Whether the rotation left any pool with a victim, so that another would release more.
    #[must_use]
    pub fn victims_remain(&self) -> bool {
        self.victims_remain
    }
}

impl Drop for Expired {
    fn drop(&mut self) {
        let mut panics = Panics::default();
        while let Some(detached) = self.first.take() {
            self.first = detached.next_expired().0.take();
            detached.expire(&mut panics);
        }
        panics.resume();
    }
}

impl fmt::Debug for Expired {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Expired")
            .field("victims_remain", &self.victims_remain)
            .finish_non_exhaustive()
    }
}
