//! Layer 5: get and put, in Go's order. Each has an inlined step, which serves the processor's own shard
//! and calls nothing, and a cold step, which does the whole job.

use std::mem::MaybeUninit;

use crate::base::own::Own;
use crate::base::pin::{Pin, pinned, try_pinned};
use crate::base::registry::list::Member;
use crate::base::scheduler::Scheduler;
use crate::base::stats::Stats;
use crate::base::unwind;
use crate::queue::slot::Weight;
use crate::shard::ledger::Event;
use crate::shard::owner::Owner;
use crate::store::generation::{ColdStep, Generation};
use crate::store::handle::Handle;
use crate::store::spares::{Lack, Spares};
use crate::store::{Settings, Store};

/// Where a put may leave its object.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    /// The private slot if it has room, or else a chain.
    Any,
    /// A chain, where every processor can reach it.
    Shared,
}

/// The part of a pool that holds objects. It allocates nothing until it is used.
pub(crate) struct Cache<T: Send + 'static, S: Scheduler> {
    pub(crate) handle: Handle<T, S>,
}

impl<T: Send + 'static, S: Scheduler> Cache<T, S> {
    pub(crate) const fn new() -> Self {
        let handle = Handle::new();
        Self { handle }
    }

    /// The inlined get. Returns whether it moved an object to `out`.
    #[inline(always)]
    #[must_use]
    pub(crate) fn get(&self, out: &mut MaybeUninit<T>) -> bool {
        let mut found = false;
        try_pinned::<S>(
            #[inline(always)]
            |pin| {
                if let Some(shard) = self.handle.shard_or_vacant(pin) {
                    // SAFETY: it is the pinned processor's shard in the primary, or a vacant one.
                    found = unsafe { Owner::new(shard) }.get(out);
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
                if let Some(shard) = self.handle.shard_or_vacant(pin) {
                    // SAFETY: it is the pinned processor's shard in the primary, or a vacant one.
                    unsafe { Owner::new(shard) }.put(&mut left, weight, is_limited);
                }
            },
        );
        left
    }

    /// The cold get. Returns whether it moved an object to `out`.
    #[inline(always)]
    #[must_use]
    pub(crate) fn get_cold(
        &self,
        settings: &impl Settings,
        out: &mut MaybeUninit<T>,
        counts_miss: bool,
    ) -> bool {
        let (store, mut spares) = (self.handle.get_or_init(settings), Spares::new());
        let found = loop {
            match pinned::<S, _>(
                #[inline(always)]
                |pin| get((&self.handle, store), pin, out, counts_miss, &mut spares),
            ) {
                Ok(found) => break found,
                Err(lack) => spares.supply(lack, store),
            }
        };
        spares.discard();
        found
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
        let (store, mut spares) = (self.handle.get_or_init(settings), Spares::new());
        let is_too_heavy = store
            .ledger
            .limit
            .credit()
            .is_some_and(|limit| weight > limit);
        let mut left = Some(value);
        if is_too_heavy || !store.members.is_pooling() {
            return left;
        }
        loop {
            match pinned::<S, _>(
                #[inline(always)]
                |pin| {
                    put(
                        (&self.handle, store),
                        pin,
                        &mut left,
                        weight,
                        entry,
                        &mut spares,
                    )
                },
            ) {
                Ok(()) if left.is_some() && self.reclaim() => {}
                Ok(()) => break,
                Err(lack) => spares.supply(lack, store),
            }
        }
        if spares.began_cycle && store.ages() {
            S::pool_in_use();
        }
        spares.discard();
        left
    }

    /// Frees the credit of one [shelf](crate::queue::shelf) whose object is in use. Returns whether it
    /// found any.
    #[cold]
    pub(crate) fn reclaim(&self) -> bool {
        let Some(store) = self.handle.get() else {
            return false;
        };
        pinned::<S, _>(|pin| store.reclaim(pin))
    }

    /// Counts an event outside a get or a put.
    pub(crate) fn count(&self, settings: &impl Settings, event: Event) {
        let store = self.handle.get_or_init(settings);
        pinned::<S, _>(|pin| match self.handle.shard(pin) {
            // SAFETY: it is the pinned processor's shard in the primary.
            Some(shard) => unsafe { Owner::new(shard) }.count(event),
            None => store.ledger.count(event, 1),
        });
    }

    /// Counts a refusal, and drops the object.
    #[cold]
    #[inline(never)]
    pub(crate) fn refuse(&self, settings: &impl Settings, object: Own<'_, T>) {
        self.count(settings, Event::Refusal);
        unwind::guarded(|| drop(object));
    }

    /// Drops an object to make room, and counts it as refused. Returns whether it found one.
    pub(crate) fn evict(&self, settings: &impl Settings) -> bool {
        let mut object = MaybeUninit::uninit();
        let take = |store| pinned::<S, _>(|pin| evict(store, pin, &mut object));
        let found = self.handle.get().is_some_and(take);
        if found {
            // SAFETY: the object has just moved there.
            self.refuse(settings, unsafe { Own::in_filled(&mut object) });
        }
        found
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

/// A whole get. Returns whether it moved an object to `out`.
#[inline(always)]
fn get<T: Send + 'static, S: Scheduler>(
    (handle, store): (&Handle<T, S>, &Store<T, S>),
    pin: Pin<'_>,
    out: &mut MaybeUninit<T>,
    counts_miss: bool,
    spares: &mut Spares<T, S>,
) -> Result<bool, Lack> {
    let primary = store.primary(pin);
    let shard = match primary {
        Some(primary) => store.own_shard(pin, (handle, primary), false, spares)?,
        None => None,
    };
    let (Some(primary), Some(shard)) = (primary, shard) else {
        return Ok(get_as_guest(store, pin, out, counts_miss));
    };
    // SAFETY: it is the pinned processor's shard in the primary.
    let owner = || unsafe { Owner::new(shard) };
    if owner().get(out) || owner().get_from_shelf(out) {
        return Ok(true);
    }
    if !(shard.window.chain.looks_empty() && primary.has_nothing_for(pin)) {
        // SAFETY: as above.
        let owner = unsafe { primary.owner(shard) };
        if pop_or_steal(store, pin, primary, owner, out, spares)? {
            return Ok(true);
        }
    }
    owner().end_run();
    let found = store.salvage(pin, out);
    if found || counts_miss {
        owner().count(if found { Event::VictimHit } else { Event::Miss });
    }
    Ok(found)
}

/// Moves the newest object of the processor's own chain to `out`, or else the oldest of another's.
#[inline(never)]
fn pop_or_steal<T: Send + 'static, S: Scheduler>(
    store: &Store<T, S>,
    pin: Pin<'_>,
    primary: &Generation<T>,
    mut owner: ColdStep<'_, T>,
    out: &mut MaybeUninit<T>,
    spares: &mut Spares<T, S>,
) -> Result<bool, Lack> {
    let ledger = &*store.ledger;
    if owner.pop::<S>(ledger, out) {
        return Ok(true);
    }
    // SAFETY: the store's shards are those of the processors of `S`.
    let search = |most| unsafe { primary.steal::<S>(pin, ledger, most) };
    let Some(claim) = owner.steal(ledger, &mut spares.ring, search)? else {
        return Ok(false);
    };
    ledger.release(claim.take_into(out));
    owner.count(Event::Steal);
    Ok(true)
}

/// A get by a processor that has no shard.
#[inline(never)]
fn get_as_guest<T: Send + 'static, S: Scheduler>(
    store: &Store<T, S>,
    pin: Pin<'_>,
    out: &mut MaybeUninit<T>,
    counts_miss: bool,
) -> bool {
    let event = if steal_one(store, pin, out) {
        Event::Steal
    } else if store.salvage(pin, out) {
        Event::VictimHit
    } else {
        Event::Miss
    };
    if event != Event::Miss || counts_miss {
        store.ledger.count(event, 1);
    }
    event != Event::Miss
}

/// Steals an object for `out`, and frees its credit. It looks first where a guest's puts go.
#[inline(always)]
fn steal_one<T: Send + 'static, S: Scheduler>(
    store: &Store<T, S>,
    pin: Pin<'_>,
    out: &mut MaybeUninit<T>,
) -> bool {
    let (Some(primary), ledger) = (store.primary(pin), &*store.ledger) else {
        return false;
    };
    // SAFETY: the store's shards are those of the processors of `S`.
    let loot =
        (primary.steal_from_guests(1)).or_else(|| unsafe { primary.steal::<S>(pin, ledger, 1) });
    let claim = loot.and_then(|mut loot| loot.next());
    claim
        .map(|claim| ledger.release(claim.take_into(out)))
        .is_some()
}

/// A whole put. It leaves `value` if the limit has no room for it.
#[inline(always)]
fn put<T: Send + 'static, S: Scheduler>(
    (handle, store): (&Handle<T, S>, &Store<T, S>),
    pin: Pin<'_>,
    value: &mut Option<Own<'_, T>>,
    weight: Weight,
    entry: Entry,
    spares: &mut Spares<T, S>,
) -> Result<(), Lack> {
    let ledger = &*store.ledger;
    let primary = match store.primary(pin) {
        Some(primary) => primary,
        None => store.begin_cycle(pin, spares)?,
    };
    let Some(shard) = store.own_shard(pin, (handle, primary), true, spares)? else {
        // A guest that meets another gets a shard, and so does not wait.
        let pushed = primary.push_as_guest(ledger, value, weight, &mut spares.ring);
        return Ok(pushed.ok_or(Lack::Shard)??);
    };
    // SAFETY: it is the pinned processor's shard in the primary.
    let mut owner = unsafe { primary.owner(shard) };
    if entry == Entry::Any {
        owner.put(value, weight, ledger.is_limited());
    }
    if value.is_some() {
        owner.put_on_shelf(ledger, value, weight, &mut spares.shelf)?;
    }
    if value.is_some() {
        owner.push(ledger, value, weight, &mut spares.ring)?;
    }
    Ok(())
}

/// Moves an object to `out` and frees its credit: one of the victim's if it can. Unlike a get, it
/// counts nothing.
fn evict<T: Send + 'static, S: Scheduler>(
    store: &Store<T, S>,
    pin: Pin<'_>,
    out: &mut MaybeUninit<T>,
) -> bool {
    if store.salvage(pin, out) {
        return true;
    }
    if let Some(shard) = store.shard(pin) {
        // SAFETY: it is the pinned processor's shard in the primary.
        if let Some(claim) = unsafe { Owner::new(shard) }.claim_newest() {
            store.ledger.release(claim.take_into(out));
            return true;
        }
    }
    steal_one(store, pin, out)
}
