//! What a cold get or put does in its pin. It reads beside Go's `pool.go`.

use std::mem::MaybeUninit;

use crate::base::own::Own;
use crate::base::pin::Pin;
use crate::base::scheduler::Scheduler;
use crate::queue::slot::Weight;
use crate::shard::ledger::Event;
use crate::shard::owner::Owner;
use crate::store::Store;
use crate::store::generation::{ColdStep, Generation};
use crate::store::handle::Handle;
use crate::store::spares::{Lack, Spares};

/// Where a put may leave its object.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    /// The private slot if it has room, or else a chain.
    Any,
    /// A chain, where every processor can reach it.
    Shared,
}

/// A whole get. Returns whether it moved an object to `out`.
#[inline(always)]
pub(super) fn get<T: Send + 'static, S: Scheduler>(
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
pub(super) fn put<T: Send + 'static, S: Scheduler>(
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
pub(super) fn evict<T: Send + 'static, S: Scheduler>(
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
