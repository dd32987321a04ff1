//! The part of a [`Pool`](super::Pool) that does not know its type.

use std::{array, slice};

use crate::base::counts::Event;
use crate::base::dyn_scheduler::Exclusively;
use crate::base::scheduler::Scheduler;
use crate::base::stats::Stats;
use crate::cache::{self, Cache, Reach, Wanted};
use crate::queue::object::{Object, Place};
use crate::queue::slot::{Claim, Weight};
use crate::store::common::{Common, Settings};
use crate::store::handle::Handle;

/// Allowances get a quarter of the limit, as `Policy::max_idle` tells users.
const ALLOWANCE_DIVISOR: usize = 4;

pub(super) struct UntypedPool {
    pub(super) handle: Handle,
    pub(super) settings: Settings,
}

impl UntypedPool {
    pub(super) const fn new(settings: Settings) -> Self {
        let handle = Handle::new();
        Self { handle, settings }
    }

    #[inline(always)]
    fn cache(&self) -> Cache<'_> {
        Cache::open(&self.handle, || {
            Common::new(&self.settings, ALLOWANCE_DIVISOR)
        })
    }

    /// Returns whether it moved an object to `out`. If not, it counts `miss`.
    ///
    /// # Safety
    ///
    /// `S` is the pool's scheduler.
    #[inline(never)]
    pub(super) unsafe fn get_cold<S: Scheduler>(&self, out: Place<'_>, miss: Event) -> bool {
        let miss = Some(miss);
        // SAFETY: the pool runs on `S`.
        unsafe { self.cache().get::<S>(out, Wanted { least: 1, miss }) }.is_some()
    }

    /// Returns whether the object was cached.
    ///
    /// # Safety
    ///
    /// `S` is the pool's scheduler.
    #[inline(never)]
    pub(super) unsafe fn put_cold<S: Scheduler>(
        &self,
        value: Object<'_>,
        weight: Weight,
        reach: Reach,
    ) -> bool {
        let (cache, mut left) = (self.cache(), Some(value));
        // SAFETY: the pool runs on `S`.
        unsafe { cache.put::<S>(&mut left, weight, reach) };
        left.map(|value| cache.refuse(value)).is_none()
    }

    #[cold]
    pub(super) fn refuse(&self, value: Object<'_>) {
        self.cache().refuse(value);
    }

    /// Counts an object that was made other than in a miss of `get`.
    pub(super) fn count_new(&self) {
        self.cache().store.common.totals.count_added(1);
    }

    /// # Safety
    ///
    /// `exclusively` is that of the pool's scheduler.
    pub(super) unsafe fn clear(&self, exclusively: Exclusively) {
        // SAFETY: the handle runs on that scheduler.
        cache::drop_all(unsafe { cache::take_all(array::from_ref(&self.handle), exclusively) });
    }

    /// Has `take` move each object out, and return its weight.
    ///
    /// # Safety
    ///
    /// `exclusively` is that of the pool's scheduler.
    pub(super) unsafe fn drain(
        &self,
        exclusively: Exclusively,
        take: &mut dyn FnMut(Claim<'_>) -> Weight,
    ) {
        // SAFETY: the handle runs on that scheduler.
        let taken = unsafe { cache::take_all(array::from_ref(&self.handle), exclusively) };
        taken.for_each(|taken| taken.hand_out(take));
    }

    pub(super) fn stats(&self) -> Stats {
        cache::stats(slice::from_ref(&self.handle))
    }
}
