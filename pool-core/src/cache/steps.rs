//! What a cold get or put does in its pin. It reads beside Go's `pool.go`.

use crate::base::counts::Event;
use crate::base::pin::{Pin, Ticket};
use crate::queue::object::{Object, Place};
use crate::queue::slot::{Claim, Weight};
use crate::store::Store;
use crate::store::cold_step::{ColdStep, Lack};
use crate::store::generation::Generation;
use crate::store::own_shard::OwnShard;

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
        let (mut own, mut hit) = (None, None);
        if let Some(primary) = store.primary(pin) {
            own = self.own_shard(ticket, primary, false)?;
            hit = match &mut own {
                Some(own) => match own.get(out) {
                    Some(weight) => Some((Event::OwnHit, weight)),
                    None if primary.has_nothing_for(pin) => None,
                    None => Some(Event::Steal).zip(self.take_as_owner(pin, primary, own, out)?),
                },
                None => Some(Event::Steal).zip(take_as_guest(store, pin, primary, out)),
            };
        }
        let hit = hit.or_else(|| Some(Event::VictimHit).zip(store.salvage(pin, out)));
        let hit = hit.map(|(event, weight)| {
            if weight < wanted.least {
                Event::Enlarged
            } else {
                event
            }
        });
        if let Some(event) = hit.or(wanted.miss) {
            store.count(own.as_ref(), event);
        }
        Ok(hit)
    }

    /// Steals an object for `out`, and perhaps a batch for the processor's `own` shard.
    #[inline(never)]
    fn take_as_owner(
        &mut self,
        pin: Pin<'_>,
        primary: &Generation,
        own: &mut OwnShard<'_>,
        out: Place<'_>,
    ) -> Result<Option<Weight>, Lack> {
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
            None => self.begin_cycle(pin)?,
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

/// See [`Cache::take_oldest`](super::Cache::take_oldest).
pub(super) fn take_oldest(store: &Store, ticket: Ticket<'_>, out: Place<'_>) -> Option<bool> {
    let pin = ticket.pin();
    if store.salvage(pin, out).is_some() {
        return Some(true);
    }
    // The own shard comes last, as that is where the caller puts back an object that may stay.
    if take_as_guest(store, pin, store.primary(pin)?, out).is_none() {
        let weight = store.own_shard(ticket)?.take_oldest(out)?;
        store.common.ledger.release(weight);
    }
    Some(false)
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
