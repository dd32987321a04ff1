//! Get and put, in Go's order. Each has an inlined step, which serves the processor's own shard and
//! calls nothing, and a cold step, which does the whole job. `Pool` and `BufferPool` share them.

use std::mem::MaybeUninit;

use crate::Scheduler;
use crate::base::own::{Own, filled};
use crate::base::sync::rarely;
use crate::generation::shard::Entry;
use crate::limit::Event;
use crate::queue::chain::Producer;
use crate::queue::slot::{WEIGHTLESS, Weight};
use crate::store::{Handle, Settings, Shortcuts, Spares, Store, pinned, try_pinned};

/// The part of a pool that holds objects. It allocates nothing until it is used.
#[repr(C)]
pub(crate) struct Cache<T: Send + 'static, S: Scheduler> {
    shortcuts: Shortcuts<T>,
    pub(crate) handle: Handle<T, S>,
}

impl<T: Send + 'static, S: Scheduler> Cache<T, S> {
    pub(crate) const fn new() -> Self {
        Self {
            shortcuts: Shortcuts::new(),
            handle: Handle::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn store(&self, settings: &impl Settings) -> &Store<T, S> {
        self.handle.get_or_init(settings)
    }

    /// Moves the object in the private slot or at the head of the chain to `out`, if that is at hand.
    /// Returns whether it did.
    #[inline(always)]
    #[must_use]
    pub(crate) fn get_into(&self, out: &mut MaybeUninit<T>) -> bool {
        let mut found = false;
        try_pinned::<S>(
            #[inline(always)]
            |pin| {
                // SAFETY: the handle keeps the store that filled the shortcuts.
                let Some(shard) = (unsafe { self.shortcuts.get(pin) }) else {
                    return;
                };
                // SAFETY: the pin makes us the owner.
                let taken = unsafe { shard.owner() }.claim(
                    #[inline(always)]
                    |chain| chain.newest()?.pop_biased(S::light_barrier),
                    #[inline(always)]
                    |claim| {
                        let (account, weight) = (shard.account(), claim.take_into(out));
                        account.count(Event::OwnHit);
                        if weight != WEIGHTLESS {
                            account.earn(weight);
                        }
                    },
                );
                found = taken.is_some();
            },
        );
        found
    }

    /// As [`get_into`](Self::get_into).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get(&self) -> Option<T> {
        // SAFETY: it says whether it has filled the place.
        unsafe {
            filled(
                #[inline(always)]
                |out| self.get_into(out),
            )
        }
    }

    /// As [`get_cold_into`](Self::get_cold_into), for a caller that counts its own misses.
    pub(crate) fn get_cold(&self, settings: &impl Settings) -> Option<T> {
        // SAFETY: it says whether it has filled the place.
        unsafe { filled(|out| self.get_cold_into(settings, out, false)) }
    }

    /// A whole get. Returns whether it moved an object to `out`.
    #[inline(always)]
    #[must_use]
    pub(crate) fn get_cold_into(
        &self,
        settings: &impl Settings,
        out: &mut MaybeUninit<T>,
        count_miss: bool,
    ) -> bool {
        let store = self.store(settings);
        let mut found = false;
        let busy = pinned::<S, _>(
            #[inline(always)]
            |pin| {
                let primary = store.primary(pin);
                let own = primary.and_then(|primary| primary.shards.get(pin.id()));
                // SAFETY: the pin makes us the owner.
                let own = own.map(|own| unsafe { own.owner() });
                let own = own.and_then(|own| own.claim(|it| it.pop(S::light_barrier), |it| it));
                // SAFETY: every owner takes the scheduler's light barrier.
                let stolen = || unsafe { primary?.steal::<S>(pin.id()) };
                // SAFETY: we are pinned, and the rotation came after all use of the victim's heads.
                let salvaged = || unsafe { store.victim(pin)?.salvage(pin.id()) };

                let (claim, event) = if own.is_some() {
                    (own, Event::OwnHit)
                } else if let claim @ Some(_) = stolen() {
                    (claim, Event::Steal)
                } else {
                    (salvaged(), Event::VictimHit)
                };
                let weight = match claim {
                    Some(claim) => Some(claim.take_into(out)),
                    None => store.take_from_reserve(pin, out),
                };
                found = weight.is_some();
                match weight {
                    Some(weight) => {
                        store.ledger.release(weight);
                        store.ledger.count(pin.id(), event)
                    }
                    None if count_miss => store.ledger.count(pin.id(), Event::Miss),
                    None => None,
                }
            },
        );
        if let Some(id) = busy {
            store.ledger.open_account(id);
        }
        found
    }

    /// Moves `value` to the private slot or the head of the chain, if the room and the credit are at
    /// hand, or else gives it to `cold`.
    #[inline(always)]
    pub(crate) fn put(&self, value: Own<'_, T>, weight: Weight, cold: impl FnOnce(Own<'_, T>)) {
        let mut left = Some(value);
        try_pinned::<S>(
            #[inline(always)]
            |pin| {
                // SAFETY: the handle keeps the store that filled the shortcuts.
                let Some(shard) = (unsafe { self.shortcuts.get(pin) }) else {
                    return;
                };
                // SAFETY: the pin makes us the owner.
                let _ = unsafe { shard.owner() }.put::<S, ()>(
                    &mut left,
                    weight,
                    Entry::Any,
                    #[inline(always)]
                    |chain| chain.newest().and_then(|ring| ring.vacancy()).ok_or(()),
                    #[inline(always)]
                    || weight == WEIGHTLESS || shard.account().spend::<S>(weight),
                );
            },
        );
        if let Some(value) = left {
            rarely();
            cold(value);
        }
    }

    /// A whole put. It hands `value` back if the limit has no room for it, or pooling is off.
    pub(crate) fn put_cold<'v>(
        &self,
        settings: &impl Settings,
        value: Own<'v, T>,
        weight: Weight,
        entry: Entry,
    ) -> Result<(), Own<'v, T>> {
        let store = self.store(settings);
        if !store.is_pooling() {
            return Err(value);
        }
        let (mut left, mut paid, mut spares) = (Some(value), weight == WEIGHTLESS, Spares::new());
        // The allocator is user code, so a pin only says which part it lacks. That is allocated out
        // here, and the next pin fits it if it is still wanted.
        while let Err(lack) = pinned::<S, _>(|pin| {
            // Only an inlined get keeps credit, so without a bias it stops lying idle.
            let reclaimed = || _ = store.primary(pin).inspect(|it| it.revoke_biases());
            paid = paid || store.ledger.pay::<S>(pin.id(), weight, reclaimed);
            if !paid {
                return Ok(());
            }
            let primary = store.primary_or_add(pin, &mut spares)?;
            let shard = match primary.shards.get(pin.id()) {
                Some(shard) => {
                    // SAFETY: these are the store's shortcuts, and the shard is this processor's.
                    unsafe { store.add_shortcut(pin, &self.shortcuts, shard, &mut spares) }?;
                    shard
                }
                None if store.put_as_guest(pin, primary, &mut left, weight, &mut spares)? => {
                    return Ok(());
                }
                None => store.add_shard(pin, primary, &mut spares)?,
            };
            // SAFETY: the pin makes us the owner.
            let owner = unsafe { shard.owner() };
            let (ring, mark) = (&mut spares.ring, shard.mark());
            let room = |chain| Producer::room(chain, ring).inspect(|_| mark.set());
            Ok(owner.put::<S, _>(&mut left, weight, entry, room, || true)?)
        }) {
            spares.supply(lack, store);
        }
        if spares.began_cycle {
            S::pool_in_use();
        }
        left.map_or(Ok(()), Err)
    }
}
