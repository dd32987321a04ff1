//! Layer 3: one processor's part of a generation, which is a private slot and a shared chain.

mod credit;
pub(crate) mod ledger;
pub(crate) mod owner;
pub(crate) mod patience;
pub(crate) mod window;

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crate::base::scheduler::Scheduler;
use crate::base::stats::Stats;
use crate::base::sync::AtomicPtr;
use crate::queue::dequeue::Loot;
use crate::queue::shelf::Shelf;
use crate::queue::slot::Slot;
use credit::Credit;
use ledger::{Counts, Ledger, MAX_LIMIT};
use patience::Patience;
use window::{State, Window};

/// On a 64-bit target, the first cache line ends just before the chain's `top`. It holds what a search
/// reads, and is seldom written. The owner keeps writing the rest.
#[repr(C, align(64))]
pub(crate) struct Shard<T> {
    /// The owning processor.
    pub(crate) id: usize,
    /// The shard that the generation added before this one.
    pub(crate) older: AtomicPtr<Shard<T>>,
    /// The shard that a search visits after this one.
    pub(crate) next: AtomicPtr<Shard<T>>,
    /// The shard's shelf: null, or a `Box` that the owner published with a release. A shard gets
    /// one when it is busy, but its allowance is too small for the object being put.
    shelf: AtomicPtr<Shelf<T>>,
    pub(crate) window: Window<T>,
    /// Only the owner touches its object. It is closed for good in a shard that may not have one.
    pub(crate) private: Slot<T>,
    credit: Credit,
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
}

// SAFETY: objects are only moved, and each `Cell` has one user at a time, as its field says.
unsafe impl<T: Send> Sync for Shard<T> {}

impl<T> Shard<T> {
    /// A shard that is in no generation yet.
    pub(crate) fn new(ledger: &Ledger) -> Box<Self> {
        let private = Slot::new();
        if !ledger.is_limited() {
            // With no limit, every object weighs 1 and `Owner::put` never trades credit. Start the
            // slot with a credit of 1, or no put would ever use it.
            private.set_credit(1);
        }
        Box::new(Self {
            id: 0,
            older: AtomicPtr::default(),
            next: AtomicPtr::default(),
            shelf: AtomicPtr::default(),
            narrowed: Cell::default(),
            window: Window::new(),
            private,
            credit: Credit::new(ledger),
            counts: Counts::default(),
            calm: Patience::new(),
            run: Cell::new(0),
            batch_end: Cell::new(0),
        })
    }

    #[inline(always)]
    fn shelf(&self) -> Option<&Shelf<T>> {
        // SAFETY: a shelf lives as long as its shard.
        unsafe { self.shelf.load(Acquire).as_ref() }
    }

    /// If it is `true`, a steal would find nothing.
    #[inline(always)]
    pub(crate) fn looks_empty(&self) -> bool {
        self.window.chain.looks_empty() && self.shelf().is_none_or(|it| it.slot.weight().is_none())
    }

    /// Claims the oldest objects of the chain, up to `most`, or else the one on the shelf.
    ///
    /// # Safety
    ///
    /// The shard's processor is one of `S`.
    #[inline]
    pub(crate) unsafe fn steal<S: Scheduler>(&self, most: usize) -> Option<Loot<'_, T>> {
        // SAFETY: the caller's promise.
        unsafe { self.window.steal::<S>(self.id, most) }.or_else(|| self.shelf()?.steal())
    }

    /// As [`steal`](Self::steal), for one object and with no handshake.
    ///
    /// # Safety
    ///
    /// Each use by an owner happens before this call.
    pub(crate) unsafe fn salvage(&self) -> Option<Loot<'_, T>> {
        // SAFETY: no owner pops any more.
        unsafe { self.window.chain.steal(1, || Some(0)) }.or_else(|| self.shelf()?.steal())
    }

    /// Frees the credit that the shelf holds in place of an object. Returns whether there was any.
    pub(crate) fn reclaim(&self, ledger: &Ledger) -> bool {
        let credit = self.shelf().and_then(Shelf::reclaim);
        credit.map(|credit| ledger.release(credit)).is_some()
    }

    /// Frees the credit that the private slot keeps. Returns whether there was any. Only the owner
    /// calls it, or whoever retires the shard.
    fn reclaim_private(&self, ledger: &Ledger) -> bool {
        let Some(credit @ 1..) = self.private.tag().credit() else {
            return false;
        };
        self.private.set_credit(0);
        ledger.release(credit);
        true
    }

    /// Whether thieves will find nothing here, not even credit, for as long as the window stays closed.
    pub(crate) fn is_bare(&self) -> bool {
        self.window.chain.looks_empty() && self.shelf().is_none_or(|it| it.slot.is_empty())
    }

    /// The private slot and the shelf's, where they hold an object.
    fn single_slots(&self) -> impl Iterator<Item = &Slot<T>> {
        let slots = [Some(&self.private), self.shelf().map(|it| &it.slot)];
        (slots.into_iter().flatten()).filter(|slot| slot.weight().is_some())
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        self.single_slots().count() + self.window.chain.len()
    }

    /// Each slot that holds an object.
    pub(crate) fn full_slots(&self) -> impl Iterator<Item = &Slot<T>> {
        self.single_slots().chain(self.window.chain.full_slots())
    }

    /// Adds the shard's part to the ledger's statistics.
    pub(crate) fn add_to(&self, stats: &mut Stats) {
        self.counts.add_to(stats);
        stats.hits += self.credit.hits();
        // A balance that is read during a get or a put may seem to be below zero.
        let balance = Some(self.credit.balance()).filter(|&it| it <= MAX_LIMIT);
        let shelved = self.shelf().and_then(Shelf::credit);
        let unused = [balance, self.private.tag().credit(), shelved];
        stats.idle_bytes =
            (unused.into_iter().flatten()).fold(stats.idle_bytes, usize::saturating_sub);
    }

    /// Hands its credit and its counts to the ledger.
    ///
    /// # Safety
    ///
    /// Each use by an owner, and each other call of this, happens before this call. No owner follows.
    pub(crate) unsafe fn retire(&self, ledger: &Ledger) {
        self.reclaim(ledger);
        self.reclaim_private(ledger);
        self.credit.close(ledger);
        ledger.absorb(&self.counts);
    }
}

impl<T> Drop for Shard<T> {
    fn drop(&mut self) {
        if self.shelf().is_some() {
            // SAFETY: it came from a `Box`, and no borrow of it remains.
            drop(unsafe { Box::from_raw(self.shelf.load(Relaxed)) });
        }
    }
}
