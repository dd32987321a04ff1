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

impl<T: Send + 'static, S: Scheduler> Visit<'_, T, S> {
    /// A whole get. Returns the kind of hit, if it moved an object to `out`.
    #[inline(always)]
    pub(super) fn get(
        &mut self,
        pin: Pin<'_>,
        out: &mut MaybeUninit<T>,
        miss: Option<Event>,
    ) -> Result<Option<Event>, Lack> {
        let (store, mut own) = (self.store, None);
        let mut hit = None;
        if let Some(primary) = store.primary(pin) {
            own = self.own_shard(pin, primary, false)?;
            let is_stolen = match own {
                // SAFETY: it is the pinned processor's shard in the primary.
                Some(shard) if unsafe { Owner::new(shard) }.get_cold::<S>(&store.ledger, out) => {
                    // SAFETY: as above.
                    unsafe { primary.keep_listed(shard) };
                    return Ok(Some(Event::OwnHit));
                }
                Some(_) if primary.has_nothing_for(pin) => false,
                Some(shard) => self.steal(pin, primary, shard, out)?,
                None => take(store, steal_one(store, pin, primary), out),
            };
            if is_stolen {
                hit = Some(Event::Steal);
            }
        }
        if hit.is_none() && store.salvage(pin, out) {
            hit = Some(Event::VictimHit);
        }
        if let Some(event) = hit.or(miss) {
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
    ) -> Result<bool, Lack> {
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

/// Moves an object to `out` and frees its credit: one of the victim's if it can. Unlike a get, it
/// counts nothing.
pub(super) fn evict<T: Send + 'static, S: Scheduler>(
    store: &Store<T, S>,
    pin: Pin<'_>,
    out: &mut MaybeUninit<T>,
) -> bool {
    // SAFETY: it is the pinned processor's shard in the primary.
    let mut owner = store.shard(pin).map(|shard| unsafe { Owner::new(shard) });
    store.salvage(pin, out)
        || take(store, owner.as_mut().and_then(Owner::claim_newest), out)
        || (store.primary(pin)).is_some_and(|it| take(store, steal_one(store, pin, it), out))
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

/// Moves a claimed object to `out`, and frees its credit. Returns whether there was one.
#[inline(always)]
fn take<T, S>(store: &Store<T, S>, claim: Option<Claim<'_, T>>, out: &mut MaybeUninit<T>) -> bool {
    let weight = claim.map(|claim| claim.take_into(out));
    weight.map(|weight| store.ledger.release(weight)).is_some()
}
