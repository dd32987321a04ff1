//! One generation of a pool: the primary, which takes puts, or the victim, which only empties.
//!
//! Go has a processor for each core, but ebbpool's runtime has one for each thread. So that hundreds of
//! threads strand no more objects than Go would, only the first few shards get a private slot. A later
//! processor is a *guest*, which pushes to a chain that all guests share. If it proves busy, it gets a
//! shard with a chain alone.

use std::iter;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::common::Common;
use super::search::Search;
use super::streak::Streak;
use crate::base::lock::SpinLock;
use crate::base::pin::Pin;
use crate::base::sync::{AtomicBool, AtomicPtr, AtomicUsize};
use crate::limit::ledger::Ledger;
use crate::queue::chain::{Chain, Full, Ring};
use crate::queue::dequeue::Loot;
use crate::queue::object::Object;
use crate::queue::slot::{Claim, Slot, Weight};
use crate::shard::Shard;
use crate::shard::boxed::ShardBox;

pub(crate) struct Generation {
    /// It owns the shards, which are linked from newest to oldest. A release pairs with `shards`.
    newest: AtomicPtr<Shard>,
    /// The shard that it began with. That one need not be in the store's table, so a pool that is used once
    /// allocates none.
    first: AtomicPtr<Shard>,
    /// The number of shards.
    pub(super) seated: AtomicUsize,
    pub(super) search: Search,
    /// The guests' chain. Its producer is whoever holds `pushing`, which is never waited for.
    pub(super) guests: Chain,
    pushing: SpinLock<()>,
    pub(super) streak: Streak,
    /// Set in a victim by the first get that finds nothing in it.
    exhausted: AtomicBool,
    retired: AtomicBool,
}

impl Generation {
    pub(crate) fn new() -> Self {
        Self {
            newest: AtomicPtr::default(),
            first: AtomicPtr::default(),
            seated: AtomicUsize::new(0),
            search: Search::new(),
            guests: Chain::new(),
            pushing: SpinLock::new(()),
            streak: Streak::default(),
            exhausted: AtomicBool::new(false),
            retired: AtomicBool::new(false),
        }
    }

    pub(super) fn shards(&self) -> impl Iterator<Item = &Shard> {
        // SAFETY: a link is null, or a shard that lives as long as the generation.
        let follow = |link: &AtomicPtr<Shard>| unsafe { link.load(Acquire).as_ref() };
        iter::successors(follow(&self.newest), move |shard| follow(&shard.older))
    }

    #[inline]
    pub(super) fn first(&self) -> Option<&Shard> {
        // SAFETY: it lives as long as the generation, and was added before that was shared.
        unsafe { self.first.load(Relaxed).as_ref() }
    }

    /// Gives this processor, which has none, a shard. The first `private_slots` shards get such a slot.
    pub(crate) fn add_shard(
        &self,
        pin: Pin<'_>,
        mut boxed: ShardBox,
        private_slots: usize,
    ) -> &Shard {
        let seated = self.seated.fetch_add(1, Relaxed);
        let shard = boxed.get_mut();
        shard.id = pin.id();
        let is_early = seated < private_slots;
        if is_early {
            shard.window.set_listed();
        } else {
            shard.private().disable();
        }
        let link = boxed.into_raw();
        // SAFETY: the generation frees it only when it is dropped.
        let shard = unsafe { &*link };
        if seated == 0 {
            self.first.store(link, Relaxed);
        }
        let _ = self.newest.fetch_update(Release, Relaxed, |older| {
            shard.older.store(older, Relaxed);
            Some(link)
        });
        if is_early {
            // SAFETY: it is new, and its window will never be unlisted.
            unsafe { self.search.list(shard) };
        }
        shard
    }

    /// Moves `value` to the guests' chain, or leaves it if the pool is full. Returns `None` if another
    /// guest is pushing.
    #[inline(always)]
    pub(crate) fn push_as_guest(
        &self,
        common: &Common,
        value: &mut Option<Object<'_>>,
        weight: Weight,
        spare: &mut Option<Box<Ring>>,
    ) -> Option<Result<(), Full>> {
        let _turn = self.pushing.try_lock()?;
        // SAFETY: the lock makes us the producer.
        let mut guests = unsafe { self.guests.producer(common.settings.shape) };
        Some(guests.room(1, 1, spare).map(|mut room| {
            if let Some(value) = value.take_if(|_| common.ledger.borrow(weight)) {
                room.push(value, weight);
            }
        }))
    }

    /// If it is `true`, this processor would find nothing to steal.
    #[inline(always)]
    pub(crate) fn has_nothing_for(&self, pin: Pin<'_>) -> bool {
        self.guests.looks_empty() && self.search.has_nothing_for(pin)
    }

    #[inline(always)]
    pub(crate) fn claim_from_guests(&self, most: usize) -> Option<Loot<'_>> {
        if self.guests.looks_empty() {
            return None;
        }
        // SAFETY: nobody pops from this chain.
        unsafe { self.guests.claim_without_handshake(most) }
    }

    /// Claims up to `most` objects from the tail of a chain: another processor's, or else the guests'.
    #[inline(never)]
    pub(crate) fn steal(&self, pin: Pin<'_>, ledger: &Ledger, most: usize) -> Option<Loot<'_>> {
        (self.search.find_loot(pin, ledger, most)).or_else(|| self.claim_from_guests(most))
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(super) fn len(&self) -> usize {
        self.shards().map(Shard::len).sum::<usize>() + self.guests.len()
    }

    /// Each slot that holds an object. The soundness of a reserve rests on this order being that of
    /// [`claim_first`](Self::claim_first).
    pub(super) fn full_slots(&self) -> impl Iterator<Item = Slot<'_>> {
        (self.shards().flat_map(Shard::full_slots)).chain(self.guests.full_slots())
    }
}

/// For a generation that is no longer the primary.
impl Generation {
    #[inline(always)]
    pub(super) fn is_exhausted(&self) -> bool {
        self.exhausted.load(Relaxed)
    }

    /// Claims this processor's private object, or else one from the tail of any chain.
    ///
    /// # Safety
    ///
    /// Each use of the generation as the primary happens before this call.
    #[inline]
    pub(crate) unsafe fn salvage(&self, pin: Pin<'_>) -> Option<Claim<'_>> {
        if self.is_exhausted() {
            return None;
        }
        let own = self.search.early_shard(pin);
        // SAFETY: only its processor's pins claim a private slot.
        if let claim @ Some(_) = own.and_then(|it| unsafe { it.private().try_claim(1) }) {
            return claim;
        }
        // SAFETY: no owner uses its shard any more.
        let loot = unsafe { self.search.salvage(pin.id()) };
        let claim = loot.or_else(|| self.claim_from_guests(1));
        if claim.is_none() {
            self.exhausted.store(true, Relaxed);
        }
        claim?.next()
    }

    /// Claims the object in the first of the [`full_slots`](Self::full_slots). It passes over private
    /// slots, which a pool with a minimum does not have.
    ///
    /// # Safety
    ///
    /// As for [`salvage`](Self::salvage).
    pub(super) unsafe fn claim_first(&self) -> Option<Claim<'_>> {
        // SAFETY: no owner uses its shard any more.
        let loot = self.shards().find_map(|shard| unsafe { shard.salvage() });
        loot.or_else(|| self.claim_from_guests(1))?.next()
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    /// To *retire* a generation is to hand its shards' credit and counts to the pool. That is done once.
    ///
    /// # Safety
    ///
    /// As for [`salvage`](Self::salvage), and no two calls overlap.
    pub(super) unsafe fn retire(&self, common: &Common) {
        if !self.retired.swap(true, Relaxed) {
            // SAFETY: no owner uses its shard any more, and the flag lets only this call through.
            (self.shards())
                .for_each(|shard| unsafe { shard.retire(&common.ledger, &common.totals) });
        }
    }
}

impl Drop for Generation {
    fn drop(&mut self) {
        let mut link = self.newest.swap(ptr::null_mut(), Relaxed);
        while let Some(shard) = NonNull::new(link) {
            // SAFETY: each shard came from a `ShardBox`, comes up once, and no borrow of it remains.
            let shard = unsafe { ShardBox::from_raw(shard) };
            link = shard.get().older.load(Relaxed);
        }
    }
}
