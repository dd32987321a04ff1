//! Layer 6: get and put, in Go's order.
//!
//! Each has an *inlined step*, which serves the processor's own shard and calls nothing, and a *cold step*,
//! which does the whole job. The inlined steps are compiled into the user's code, with the shape as a
//! constant. The cold steps are compiled once for each scheduler, whatever the types.

pub(crate) mod inlined;
mod steps;

use std::sync::Arc;

use crate::base::counts::Event;
use crate::base::dyn_scheduler::Exclusively;
use crate::base::pin::{Ticket, pinned};
use crate::base::registry::list::Member;
use crate::base::scheduler::Scheduler;
use crate::base::stats::Stats;
use crate::base::unwind::{self, Panics};
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::queue::slot::Weight;
use crate::store::Store;
use crate::store::cold_step::{ColdStep, Lack};
use crate::store::common::Common;
use crate::store::handle::{Handle, Taken};
pub(crate) use steps::{Reach, Wanted, Whose};

/// The part of a pool that holds objects, once it is in use.
#[derive(Clone, Copy)]
pub(crate) struct Cache<'a> {
    handle: &'a Handle,
    /// That of `handle`.
    pub(crate) store: &'a Store,
}

impl<'a> Cache<'a> {
    /// `None` before its first use.
    #[inline(always)]
    pub(crate) fn of(handle: &'a Handle) -> Option<Self> {
        handle.get().map(|store| Self { handle, store })
    }

    /// Builds it on first use, with what `common` gives.
    #[inline(always)]
    pub(crate) fn open(handle: &'a Handle, common: impl FnOnce() -> Arc<Common>) -> Self {
        let store = handle.get().unwrap_or_else(|| handle.init(common()));
        Self { handle, store }
    }

    #[inline(always)]
    fn pinned<R>(self, f: impl FnOnce(Ticket<'_>) -> R) -> R {
        self.store.scheduler().pinned(f)
    }

    /// Each object and place that is given to the store must have its shape.
    #[inline(always)]
    fn debug_check(self, shape: &Shape) {
        let own = self.store.common.settings.shape;
        debug_assert!(own.is_laid_out_as(shape), "a step of the wrong shape");
    }

    /// Calls `attempt` in one pin of `S` after another, until it lacks no part.
    #[inline(always)]
    fn cold_step<S: Scheduler, R>(
        self,
        mut attempt: impl FnMut(&mut ColdStep<'a>, Ticket<'_>) -> Result<R, Lack>,
    ) -> R {
        // SAFETY: the store is that of the handle.
        let mut step = unsafe { ColdStep::new(self.handle, self.store) };
        let first = pinned::<S, _>(
            #[inline(always)]
            |ticket| attempt(&mut step, ticket),
        );
        first.unwrap_or_else(|lack| self.retry(&mut step, lack, attempt))
    }

    /// As a loop around the first attempt, this would slow that down.
    #[cold]
    #[inline(never)]
    fn retry<R>(
        self,
        step: &mut ColdStep<'a>,
        mut lack: Lack,
        mut attempt: impl FnMut(&mut ColdStep<'a>, Ticket<'_>) -> Result<R, Lack>,
    ) -> R {
        loop {
            step.supply(lack);
            match self.pinned(|ticket| attempt(step, ticket)) {
                Ok(result) => return result,
                Err(next) => lack = next,
            }
        }
    }

    /// The cold get. Returns the event that it counts, if it moved an object to `out`.
    ///
    /// # Safety
    ///
    /// `S` is the pool's scheduler.
    #[inline(always)]
    #[must_use]
    pub(crate) unsafe fn get<S: Scheduler>(self, out: Place<'_>, wanted: Wanted) -> Option<Event> {
        self.debug_check(out.shape);
        self.cold_step::<S, _>(
            #[inline(always)]
            move |step, ticket| step.get(ticket, out, wanted),
        )
    }

    /// The cold put. It leaves `value` if the limit has no room for it, or pooling is off.
    ///
    /// # Safety
    ///
    /// `S` is the pool's scheduler.
    #[inline(always)]
    pub(crate) unsafe fn put<S: Scheduler>(
        self,
        value: &mut Option<Object<'_>>,
        weight: Weight,
        reach: Reach,
    ) {
        value.iter().for_each(|value| self.debug_check(value.shape));
        let limit = self.store.common.ledger.limit.credit();
        if limit.is_some_and(|limit| weight > limit) || !self.store.members.is_pooling() {
            return;
        }
        loop {
            self.cold_step::<S, _>(
                #[inline(always)]
                |step, ticket| step.put(ticket, value, weight, reach),
            );
            if value.is_none() || !pinned::<S, _>(|ticket| self.store.reclaim(ticket)) {
                return;
            }
        }
    }

    /// Frees some credit that no object has. Returns whether a put is worth another try.
    #[cold]
    pub(crate) fn reclaim(self) -> bool {
        self.pinned(|ticket| self.store.reclaim(ticket))
    }

    /// Counts an event outside a get or a put.
    pub(crate) fn count(self, event: Event) {
        self.pinned(|ticket| {
            self.store
                .count(self.store.own_shard(ticket).as_ref(), event)
        });
    }

    /// Counts a refusal, and drops the object.
    #[cold]
    pub(crate) fn refuse(self, object: Object<'_>) {
        self.count(Event::Refusal);
        unwind::guarded(|| drop(object));
    }

    /// Moves one of the objects that have lain longest to `out`, and counts nothing. Returns whether
    /// there was one.
    pub(crate) fn take_oldest(self, whose: Whose, out: Place<'_>) -> bool {
        self.debug_check(out.shape);
        self.pinned(|ticket| steps::take_oldest(self.store, ticket, whose, out).is_some())
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(self) -> usize {
        self.pinned(|ticket| self.store.len(ticket.pin()))
    }
}

/// Takes every object out of the pool that has these handles.
///
/// # Safety
///
/// `exclusively` is that of the pool's scheduler.
pub(crate) unsafe fn take_all<const N: usize>(
    handles: &[Handle; N],
    exclusively: Exclusively,
) -> impl Iterator<Item = Taken<'_>> {
    let mut taken = [const { None }; N];
    if handles.iter().any(|handle| handle.get().is_some()) {
        // SAFETY: no pin or rotation overlaps the closure.
        exclusively(&mut || taken = handles.each_ref().map(|handle| unsafe { handle.take() }));
    }
    taken.into_iter().flatten()
}

/// Drops every object that was taken, and then resumes the first panic of a destructor.
pub(crate) fn drop_all<'a>(taken: impl Iterator<Item = Taken<'a>>) {
    let mut panics = Panics::default();
    taken.for_each(|taken| taken.drop_objects(&mut panics));
    panics.resume();
}

/// The statistics of the pool that has these handles.
pub(crate) fn stats(handles: &[Handle]) -> Stats {
    let Some(cache) = handles.iter().find_map(Cache::of) else {
        return Stats::default();
    };
    let stores = handles
        .iter()
        .filter_map(|it| Some(it.get()? as &dyn Member));
    cache.pinned(|ticket| cache.store.members.stats(ticket.pin(), stores))
}
