//! What a cold get or put does in its pin. It reads beside Go's `pool.go`.
//!
//! An object's *weight* is what it counts for against a limit: its size under a byte limit, and
//! otherwise 1. A put pays that much *credit*, and the get that takes the object frees it again. A *guest* is a
//! processor that has no shard.

use crate::base::counts::Event;
use crate::base::pin::{Pin, Ticket};
use crate::queue::object::{Object, Place};
use crate::queue::slot::{Claim, Weight};
use crate::shard::owner::Owner;
use crate::store::Store;
use crate::store::cold_step::{ColdStep, Lack};
use crate::store::generation::Generation;

/// Who must be able to get the object that a put leaves.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// It may go to the private slot.
    Owner,
    Everyone,
}

/// How a cold get is to be counted.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    /// An object that weighs less is still handed out, but counts as [`Event::Enlarged`].
    pub(crate) least: Weight,
    /// What to count if there is no object.
    pub(crate) miss: Option<Event>,
}

impl ColdStep<'_> {
    /// A whole get. Returns the event that it counts, if it moved an object to `out`.
    #[inline(always)]
    pub(super) fn get(
        &mut self,
        ticket: Ticket<'_>,
        out: Place<'_>,
        wanted: Wanted,
    ) -> Result<Option<Event>, Lack> {
        let (store, pin) = (self.store, ticket.pin());
        let primary = store.primary(pin);
        let mut own = match primary {
            Some(primary) => self.own_shard(ticket, primary, false)?,
            None => None,
        };
        let (event, weight) = 'found: {
            if let Some(weight) = own.as_mut().and_then(|own| own.get(out)) {
                break 'found (Event::OwnHit, weight);
            }
            if let Some(primary) = primary.filter(|it| !it.has_nothing_for(pin)) {
                let owner = own.as_mut().map(|own| own.reborrow());
                if let Some(weight) = self.take_from_others(pin, primary, owner, out)? {
                    break 'found (Event::Steal, weight);
                }
            }
            // Last, *salvage* an object from before the latest collect. Each one taken gets a new life, so
            // if these came first, a pool would never shrink to what it needs.
            if let Some(weight) = store.salvage(pin, out) {
                break 'found (Event::VictimHit, weight);
            }
            if let Some(miss) = wanted.miss {
                store.count(own.as_ref(), miss);
            }
            return Ok(None);
        };
        let event = if weight < wanted.least {
            Event::Enlarged
        } else {
            event
        };
        store.count(own.as_ref(), event);
        Ok(Some(event))
    }

    /// Steals an object for `out`, and perhaps a batch for the processor's `own` shard.
    #[inline(never)]
    fn take_from_others(
        &mut self,
        pin: Pin<'_>,
        primary: &Generation,
        own: Option<Owner<'_>>,
        out: Place<'_>,
    ) -> Result<Option<Weight>, Lack> {
        let Some(mut own) = own else {
            return Ok(take_as_guest(self.store, pin, primary, out));
        };
        let steal = |most| primary.steal(pin, &self.store.common.ledger, most);
        Ok(take(
            self.store,
            own.restock(&mut self.spares.ring, steal)?,
            out,
        ))
    }

    /// A whole put. It leaves `value` if the limit has no room for it.
    #[inline(always)]
    pub(super) fn put(
        &mut self,
        ticket: Ticket<'_>,
        value: &mut Option<Object<'_>>,
        weight: Weight,
        reach: Reach,
    ) -> Result<(), Lack> {
        let (store, pin) = (self.store, ticket.pin());
        let primary = match store.primary(pin) {
            Some(primary) => primary,
            None => self.make_primary(pin)?,
        };
        let Some(mut own) = self.own_shard(ticket, primary, true)? else {
            // A guest that meets another gets a shard, and so does not wait.
            let pushed = primary.push_as_guest(&store.common, value, weight, &mut self.spares.ring);
            return Ok(pushed.ok_or(Lack::Shard)??);
        };
        if reach == Reach::Owner {
            own.put_at_hand(value, weight);
        }
        if value.is_some() {
            own.put_on_shelf(value, weight, &mut self.spares.shelf)?;
        }
        if value.is_some() {
            own.push(value, weight, &mut self.spares.ring)?;
        }
        Ok(())
    }
}

/// Where to look for the oldest object.
#[derive(Clone, Copy)]
pub(crate) enum Whose {
    /// The victim, and then the other processors' shards.
    Others,
    /// This processor's shard.
    Own,
}

/// Moves the oldest object that it finds to `out`, frees its credit, and returns its weight.
pub(super) fn take_oldest(
    store: &Store,
    ticket: Ticket<'_>,
    whose: Whose,
    out: Place<'_>,
) -> Option<Weight> {
    let pin = ticket.pin();
    match whose {
        Whose::Others => (store.salvage(pin, out))
            .or_else(|| take_as_guest(store, pin, store.primary(pin)?, out)),
        Whose::Own => {
            let weight = store.own_shard(ticket)?.take_oldest(out)?;
            store.common.ledger.release(weight);
            Some(weight)
        }
    }
}

/// Steals one object for `out`. It looks first where a guest's puts go.
#[inline(always)]
fn take_as_guest(
    store: &Store,
    pin: Pin<'_>,
    primary: &Generation,
    out: Place<'_>,
) -> Option<Weight> {
    let steal = || primary.steal(pin, &store.common.ledger, 1);
    take(
        store,
        primary.claim_from_guests(1).or_else(steal)?.next(),
        out,
    )
}

/// Moves a claimed object to `out`, frees its credit, and returns its weight.
#[inline(always)]
fn take(store: &Store, claim: Option<Claim<'_>>, out: Place<'_>) -> Option<Weight> {
    let weight = claim?.take_into(out);
    store.common.ledger.release(weight);
    Some(weight)
}
