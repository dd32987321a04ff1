//! What a cold get or put does in its pin. It reads beside Go's `pool.go`.

use std::mem::MaybeUninit;

use crate::base::own::Own;
use crate::base::pin::Pin;
use crate::base::scheduler::Scheduler;
use crate::queue::slot::{Claim, Weight};
use crate::shard::Shard;
use crate::shard::ledger::Event;
use crate::shard::owner::Owner;
use crate::store::Store;
use crate::store::generation::Generation;
use crate::store::spares::{Lack, Visit};

/// Where a put may leave its object.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    /// The private slot if it has room, or else a chain.
    Any,
    /// A chain, where every processor can reach it.
    Shared,
}

/// How a cold get is to be counted.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    /// An object that weighs less is still handed out, but counts as [`Event::Enlarged`].
    pub(crate) least: Weight,
    /// What to count if there is no object.
    pub(crate) miss: Option<Event>,
}

impl<T: Send + 'static, S: Scheduler> Visit<'_, T, S> {
    /// A whole get. Returns the event that it counts, if it moved an object to `out`.
    #[inline(always)]
    pub(super) fn get(
        &mut self,
        pin: Pin<'_>,
        out: &mut MaybeUninit<T>,
        wanted: Wanted,
    ) -> Result<Option<Event>, Lack> {
        let (store, mut own) = (self.store, None);
        let mut hit = None;
        if let Some(primary) = store.primary(pin) {
            own = self.own_shard(pin, primary, false)?;
            if let Some(shard) = own {
                // SAFETY: it is the pinned processor's shard in the primary.
                let weight = unsafe { Owner::new(shard) }.get_cold::<S>(&store.ledger, out);
                // SAFETY: as above.
                unsafe { primary.keep_listed(shard) };
                hit = weight.map(|weight| (Event::OwnHit, weight));
            }
            if hit.is_none() {
                let stolen = match own {
                    Some(_) if primary.has_nothing_for(pin) => None,
                    Some(shard) => self.steal(pin, primary, shard, out)?,
                    None => take(store, steal_one(store, pin, primary), out),
                };
                hit = stolen.map(|weight| (Event::Steal, weight));
            }
        }
        let hit = hit.or_else(|| Some((Event::VictimHit, store.salvage(pin, out)?)));
        let hit = hit.map(|(event, weight)| match weight >= wanted.least {
            true => event,
            false => Event::Enlarged,
        });
        if let Some(event) = hit.or(wanted.miss) {
            // SAFETY: it is the pinned processor's shard in the primary.
            unsafe { store.count(own, event) };
        }
        Ok(hit)
    }

    /// Steals an object for `out`, and perhaps a batch for the processor's `own` shard.
    #[inline(never)]
    fn steal(
        &mut self,
        pin: Pin<'_>,
        primary: &Generation<T>,
        own: &Shard<T>,
        out: &mut MaybeUninit<T>,
    ) -> Result<Option<Weight>, Lack> {
        let ledger = &*self.store.ledger;
        // SAFETY: the store's shards are those of the processors of `S`.
        let search = |most| unsafe { primary.steal::<S>(pin, ledger, most) };
        // SAFETY: it is the pinned processor's shard in the primary.
        let claim = unsafe { Owner::new(own) }.steal(ledger, &mut self.spares.ring, search)?;
        // SAFETY: as above.
        unsafe { primary.keep_listed(own) };
        Ok(take(self.store, claim, out))
    }

    /// A whole put. It leaves `value` if the limit has no room for it.
    #[inline(always)]
    pub(super) fn put(
        &mut self,
        pin: Pin<'_>,
        value: &mut Option<Own<'_, T>>,
        weight: Weight,
        entry: Entry,
    ) -> Result<(), Lack> {
        let (store, ledger) = (self.store, &*self.store.ledger);
        let primary = match store.primary(pin) {
            Some(primary) => primary,
            None => self.begin_cycle(pin)?,
        };
        let Some(shard) = self.own_shard(pin, primary, true)? else {
            // A guest that meets another gets a shard, and so does not wait.
            let pushed = primary.push_as_guest(ledger, value, weight, &mut self.spares.ring);
            return Ok(pushed.ok_or(Lack::Shard)??);
        };
        // SAFETY: it is the pinned processor's shard in the primary.
        let mut owner = unsafe { Owner::new(shard) };
        if entry == Entry::Any {
            owner.put(value, weight, ledger.is_limited());
        }
        if value.is_some() {
            owner.put_on_shelf(ledger, value, weight, &mut self.spares.shelf)?;
        }
        let mut pushed = Ok(());
        if value.is_some() {
            pushed = owner.push(ledger, value, weight, &mut self.spares.ring);
        }
        // SAFETY: as above.
        unsafe { primary.keep_listed(shard) };
        Ok(pushed?)
    }
}

/// Moves one of the objects that have lain longest to `out`, and frees its credit. Unlike a get, it
/// counts nothing. Returns whether the object has been idle since before the last collect.
pub(super) fn take_oldest<T: Send + 'static, S: Scheduler>(
    store: &Store<T, S>,
    pin: Pin<'_>,
    out: &mut MaybeUninit<T>,
) -> Option<bool> {
    if store.salvage(pin, out).is_some() {
        return Some(true);
    }
    // SAFETY: it is the pinned processor's shard in the primary.
    let mut owner = store.shard(pin).map(|shard| unsafe { Owner::new(shard) });
    // The own shard comes last, as that is where the caller puts back an object that may stay.
    let claim = steal_one(store, pin, store.primary(pin)?);
    let claim = claim.or_else(|| owner.as_mut()?.claim_oldest());
    take(store, claim, out).map(|_| false)
}

/// It looks first where a guest's puts go.
#[inline(always)]
fn steal_one<'a, T, S: Scheduler>(
    store: &Store<T, S>,
    pin: Pin<'_>,
    primary: &'a Generation<T>,
) -> Option<Claim<'a, T>> {
    // SAFETY: the store's shards are those of the processors of `S`.
    let search = || unsafe { primary.steal::<S>(pin, &store.ledger, 1) };
    primary.steal_from_guests(1).or_else(search)?.next()
}

/// Moves a claimed object to `out`, frees its credit, and returns its weight.
#[inline(always)]
fn take<T, S>(
    store: &Store<T, S>,
    claim: Option<Claim<'_, T>>,
    out: &mut MaybeUninit<T>,
) -> Option<Weight> {
    let weight = claim?.take_into(out);
    store.ledger.release(weight);
    Some(weight)
}
