//! The part of a [`Pool`](super::Pool) that does not know its type.

use std::marker::PhantomData;
use std::{array, slice};

use crate::base::counts::Event;
use crate::base::dyn_scheduler::{DynScheduler, exclusively};
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::stats::Stats;
use crate::cache::{self, Cache, Reach, Wanted};
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::queue::slot::{Claim, Weight};
use crate::store::common::{Common, Options, Settings};
use crate::store::handle::{Handle, Taken};

/// Allowances get a quarter of the limit, as `Policy::max_idle` tells users.
const ALLOWANCE_DIVISOR: usize = 4;

/// A pool on the scheduler `S`.
pub(super) struct UntypedPool<S> {
    pub(super) handle: Handle,
    /// Their scheduler is `S`.
    settings: Settings,
    _invariant: PhantomData<fn(&mut S)>,
}

impl<S: Scheduler> UntypedPool<S> {
    pub(super) const fn new(shape: &'static Shape, options: Options) -> Self {
        Self {
            handle: Handle::new(),
            settings: Settings {
                scheduler: DynScheduler::of::<S>(),
                shape,
                options,
            },
            _invariant: PhantomData,
        }
    }

    pub(super) fn options(&self) -> Options {
        self.settings.options
    }

    #[inline(always)]
    fn cache(&self) -> Cache<'_> {
        Cache::open(&self.handle, || {
            Common::new(&self.settings, ALLOWANCE_DIVISOR)
        })
    }

    /// Returns whether it moved an object to `out`. If not, it counts `miss`.
    #[inline(never)]
    pub(super) fn get_cold(&self, out: Place<'_>, miss: Event) -> bool {
        let miss = Some(miss);
        // SAFETY: the pool runs on `S`.
        unsafe { self.cache().get::<S>(out, Wanted { least: 1, miss }) }.is_some()
    }

    /// Returns whether the object was cached.
    #[inline(never)]
    pub(super) fn put_cold(&self, value: Object<'_>, weight: Weight, reach: Reach) -> bool {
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

    pub(super) fn stats(&self) -> Stats {
        cache::stats(slice::from_ref(&self.handle))
    }
}

impl<S: Exclusive> UntypedPool<S> {
    fn take_all(&self) -> impl Iterator<Item = Taken<'_>> {
        // SAFETY: the pool runs on `S`.
        unsafe { cache::take_all(array::from_ref(&self.handle), exclusively::<S>) }
    }

    pub(super) fn clear(&self) {
        cache::drop_all(self.take_all());
    }

    /// Has `take` move each object out, and return its weight.
    pub(super) fn drain(&self, take: &mut dyn FnMut(Claim<'_>) -> Weight) {
        self.take_all().for_each(|taken| taken.hand_out(take));
    }
}
