//! Layer 4: one processor's part of a generation, which is a private slot and a shared chain.

pub(crate) mod boxed;
pub(crate) mod inlined;
pub(crate) mod owner;
pub(crate) mod patience;
pub(crate) mod window;

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crate::base::counts::{Counts, Totals};
use crate::base::pin::Pin;
use crate::base::stats::Stats;
use crate::base::sync::AtomicPtr;
use crate::limit::allowance::Account;
use crate::limit::ledger::Ledger;
use crate::limit::shelf::Shelf;
use crate::queue::dequeue::Loot;
use crate::queue::slot::Slot;
use crate::queue::slots::Slots;
use patience::Patience;
use window::{State, Window};

/// The `id` of a shard that no generation has.
const NO_PROCESSOR: usize = usize::MAX;

/// Its private slot follows it in memory, so it exists only in a [`ShardBox`](boxed::ShardBox).
///
/// For a type aligned to a 64-bit word or less, the first cache line ends just before the chain's `top`. It
/// holds what a search reads, and is seldom written. The owner keeps writing the rest.
#[repr(C)]
pub(crate) struct Shard {
    /// The owning processor.
    pub(crate) id: usize,
    /// The shard that the generation added before this one.
    pub(crate) older: AtomicPtr<Shard>,
    /// The shard that a search visits after this one.
    pub(crate) next: AtomicPtr<Shard>,
    /// The shard's shelf: null, or a `Box` that the owner published with a release. A shard gets
    /// one when it is busy, but its allowance is too small for the object being put.
    shelf: AtomicPtr<Shelf>,
    pub(crate) window: Window,
    account: Account,
    counts: Counts,
    /// Counts the pops by exchange since a thief last came.
    calm: Patience,
    /// The owner's steals since its last get of any other kind.
    run: Cell<usize>,
    /// What the owner's count of hits in this shard will be once it has used all the objects of its
    /// last stolen batch. A hit beyond that count ends its run of steals.
    batch_end: Cell<u64>,
    /// The window's state when a sweep (see `store::search`) last narrowed it. Only the thread that
    /// holds the sweep's lock uses it.
    pub(crate) narrowed: Cell<State>,
    /// The private slot, and the memory of the shard itself.
    memory: Slots,
}

// SAFETY: each `Cell` has one user at a time, as its field says.
unsafe impl Sync for Shard {}

impl Shard {
    /// Only the owner touches its object. It is disabled in a shard that may not have one.
    #[inline(always)]
    pub(crate) fn private(&self) -> Slot<'_> {
        self.memory.first()
    }

    #[inline(always)]
    fn shelf(&self) -> Option<&Shelf> {
        // SAFETY: a shelf lives as long as its shard.
        unsafe { self.shelf.load(Acquire).as_ref() }
    }

    /// If it is `true`, a steal would find nothing.
    #[inline(always)]
    pub(crate) fn looks_empty(&self) -> bool {
        self.window.chain.looks_empty()
            && self.shelf().is_none_or(|it| it.slot().weight().is_none())
    }

    /// Claims the oldest objects of the chain, up to `most`, or else the one on the shelf.
    #[inline]
    pub(crate) fn claim_as_thief(&self, pin: Pin<'_>, most: usize) -> Option<Loot<'_>> {
        // SAFETY: `id` is the window's processor.
        unsafe { self.window.claim_with_handshake(pin, self.id, most) }
            .or_else(|| self.shelf()?.claim())
    }

    /// As [`claim_as_thief`](Self::claim_as_thief), for one object and with no handshake. Its order must
    /// be that of [`full_slots`](Self::full_slots).
    ///
    /// # Safety
    ///
    /// Each use by an owner happens before this call.
    pub(crate) unsafe fn salvage(&self) -> Option<Loot<'_>> {
        // SAFETY: no owner pops any more.
        unsafe { self.window.chain.claim_without_handshake(1) }.or_else(|| self.shelf()?.claim())
    }

    /// Frees the credit that the shelf holds in place of an object. Returns whether there was any.
    pub(crate) fn reclaim(&self, ledger: &Ledger) -> bool {
        let credit = self.shelf().and_then(Shelf::reclaim);
        credit.map(|credit| ledger.release(credit)).is_some()
    }

    /// Frees the credit that the private slot keeps. Returns whether there was any. Only the owner
    /// calls it, or whoever retires the shard.
    fn reclaim_private(&self, ledger: &Ledger) -> bool {
        let Some(credit @ 1..) = self.private().tag().credit() else {
            return false;
        };
        self.private().set_credit(0);
        ledger.release(credit);
        true
    }

    /// Whether thieves will find nothing here, not even credit, for as long as the window stays closed.
    pub(crate) fn is_bare(&self) -> bool {
        self.window.chain.looks_empty() && self.shelf().is_none_or(|it| it.slot().is_empty())
    }

    /// The shelf's slot and the private one, where they hold an object.
    fn single_slots(&self) -> impl Iterator<Item = Slot<'_>> {
        let slots = [self.shelf().map(Shelf::slot), Some(self.private())];
        (slots.into_iter().flatten()).filter(|slot| slot.weight().is_some())
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        self.single_slots().count() + self.window.chain.len()
    }

    /// Each slot that holds an object, in the order in which [`salvage`](Self::salvage) takes them. The
    /// private slot comes last.
    pub(crate) fn full_slots(&self) -> impl Iterator<Item = Slot<'_>> {
        self.window.chain.full_slots().chain(self.single_slots())
    }

    /// Adds the shard's counts to its pool's, and takes its unused credit off `idle_bytes`.
    pub(crate) fn add_to(&self, stats: &mut Stats) {
        self.counts.add_to(stats);
        let shelved = self.shelf().and_then(Shelf::credit);
        let unused = [
            Some(self.account.balance()),
            self.private().tag().credit(),
            shelved,
        ];
        stats.idle_bytes =
            (unused.into_iter().flatten()).fold(stats.idle_bytes, usize::saturating_sub);
    }

    /// Hands its credit and its counts to the pool.
    ///
    /// # Safety
    ///
    /// Each use by an owner, and each other call of this, happens before this call. No owner follows.
    pub(crate) unsafe fn retire(&self, ledger: &Ledger, totals: &Totals) {
        self.reclaim(ledger);
        self.reclaim_private(ledger);
        self.account.settle(ledger);
        totals.absorb(&self.counts);
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        if self.shelf().is_some() {
            // SAFETY: it came from a `Box`, and no borrow of it remains.
            drop(unsafe { Box::from_raw(self.shelf.load(Relaxed)) });
        }
    }
}
