//! Layer 5: get and put, in Go's order. Each has an inlined step, which serves the processor's own shard
//! and calls nothing, and a cold step, which does the whole job.

mod cold;

use std::mem::MaybeUninit;

use crate::base::own::Own;
use crate::base::pin::{pinned, try_pinned};
use crate::base::registry::list::Member;
use crate::base::scheduler::Scheduler;
use crate::base::stats::Stats;
use crate::base::unwind;
use crate::queue::slot::Weight;
use crate::shard::ledger::Event;
use crate::shard::owner::Owner;
use crate::store::Settings;
use crate::store::handle::Handle;
use crate::store::spares::Visit;
pub(crate) use cold::{Entry, Wanted};

/// The part of a pool that holds objects. It allocates nothing until it is used.
pub(crate) struct Cache<T: Send + 'static, S: Scheduler> {
    pub(crate) handle: Handle<T, S>,
}

impl<T: Send + 'static, S: Scheduler> Cache<T, S> {
    pub(crate) const fn new() -> Self {
        let handle = Handle::new();
        Self { handle }
    }

    /// The inlined get. Returns whether it moved an object that weighs at least `least` to `out`.
    #[inline(always)]
    #[must_use]
    pub(crate) fn get(&self, out: &mut MaybeUninit<T>, least: Weight) -> bool {
        let mut found = false;
        try_pinned::<S>(
            #[inline(always)]
            |pin| {
                if let Some(shard) = self.handle.shard(pin) {
                    // SAFETY: it is the pinned processor's shard in the primary.
                    found = unsafe { Owner::new(shard) }.get(out, least);
                }
            },
        );
        found
    }

    /// The inlined put. It hands `value` back unless the room and the credit are at hand.
    #[inline(always)]
    #[must_use]
    pub(crate) fn put<'v>(
        &self,
        value: Own<'v, T>,
        weight: Weight,
        is_limited: bool,
    ) -> Option<Own<'v, T>> {
        let mut left = Some(value);
        try_pinned::<S>(
            #[inline(always)]
            |pin| {
                if let Some(shard) = self.handle.shard(pin) {
                    // SAFETY: it is the pinned processor's shard in the primary.
                    unsafe { Owner::new(shard) }.put(&mut left, weight, is_limited);
                }
            },
        );
        left
    }

    /// The cold get. Returns the event that it counts, if it moved an object to `out`.
    #[inline(always)]
    #[must_use]
    pub(crate) fn get_cold(
        &self,
        settings: &impl Settings,
        out: &mut MaybeUninit<T>,
        wanted: Wanted,
    ) -> Option<Event> {
        let mut visit = Visit::new(&self.handle, settings);
        loop {
            match pinned::<S, _>(
                #[inline(always)]
                |pin| visit.get(pin, out, wanted),
            ) {
                Ok(hit) => return hit,
                Err(lack) => visit.supply(lack),
            }
        }
    }

    /// The cold put. It hands `value` back if the limit has no room for it, or pooling is off.
    #[inline(always)]
    #[must_use]
    pub(crate) fn put_cold<'v>(
        &self,
        settings: &impl Settings,
        value: Own<'v, T>,
        weight: Weight,
        entry: Entry,
    ) -> Option<Own<'v, T>> {
        let (mut visit, mut left) = (Visit::new(&self.handle, settings), Some(value));
        let limit = visit.store.ledger.limit.credit();
        if limit.is_some_and(|limit| weight > limit) || !visit.store.members.is_pooling() {
            return left;
        }
        loop {
            match pinned::<S, _>(
                #[inline(always)]
                |pin| visit.put(pin, &mut left, weight, entry),
            ) {
                Ok(()) if left.is_some() && self.reclaim() => {}
                Ok(()) => break,
                Err(lack) => visit.supply(lack),
            }
        }
        // It calls the scheduler, which may panic. A value that was already being returned would leak.
        drop(visit);
        left
    }

    /// Frees some credit that no object has. Returns whether a put is worth another try.
    #[cold]
    pub(crate) fn reclaim(&self) -> bool {
        (self.handle.get()).is_some_and(|store| pinned::<S, _>(|pin| store.reclaim(pin)))
    }

    /// Counts an event outside a get or a put.
    pub(crate) fn count(&self, settings: &impl Settings, event: Event) {
        let store = self.handle.get_or_init(settings);
        // SAFETY: it is the pinned processor's shard in the primary.
        pinned::<S, _>(|pin| unsafe { store.count(self.handle.shard(pin), event) });
    }

    /// Counts a refusal, and drops the object.
    #[cold]
    #[inline(never)]
    pub(crate) fn refuse(&self, settings: &impl Settings, object: Own<'_, T>) {
        self.count(settings, Event::Refusal);
        unwind::guarded(|| drop(object));
    }

    /// Takes one of the objects that have lain longest, and counts nothing. It also says whether the
    /// object has been idle since before the last collect.
    pub(crate) fn take_oldest(&self) -> Option<(T, bool)> {
        let (store, mut object) = (self.handle.get()?, MaybeUninit::uninit());
        let is_victim = pinned::<S, _>(|pin| cold::take_oldest(store, pin, &mut object))?;
        // SAFETY: the object has just moved there.
        Some((unsafe { object.assume_init() }, is_victim))
    }

    /// The statistics of the pool that has these caches.
    pub(crate) fn stats<'a>(caches: impl IntoIterator<Item = &'a Self>) -> Stats {
        let mut stores = (caches.into_iter().filter_map(|it| it.handle.get())).peekable();
        let Some(members) = stores.peek().map(|store| store.members) else {
            return Stats::default();
        };
        let stores = stores.map(|store| store as &dyn Member);
        pinned::<S, _>(|pin| members.stats(pin, stores))
    }
}
