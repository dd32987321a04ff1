//! Owns a store, which it builds on first use so that a pool can be `const`.

use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::Store;
use super::common::Common;
use super::expiry::{GenerationCell, drop_object};
use super::reserve::Copies;
use super::table::Shortcut;
use crate::base::pin::{Pin, Ticket};
use crate::base::sync::unmodelled::AtomicPtr;
use crate::base::unwind::Panics;
use crate::queue::shape::Shape;
use crate::queue::slot::{Claim, Slot, Weight};
use crate::shard::Shard;
use crate::shard::inlined::InlinedStep;

/// It takes no lock, which a `fork()` could leave held.
pub(crate) struct Handle {
    /// It only ever shows the table of this store.
    pub(super) shortcut: Shortcut,
    /// Null or a `Box`. It is set once, with a release that pairs with `get`.
    store: AtomicPtr<Store>,
}

impl Handle {
    pub(crate) const fn new() -> Self {
        Self {
            shortcut: Shortcut::new(),
            store: AtomicPtr::new(ptr::null_mut()),
        }
    }

    #[inline(always)]
    fn entry<'pin>(&'pin self, pin: Pin<'pin>) -> Option<Slot<'pin>> {
        // SAFETY: the store lives as long as the handle. A table that is shown points into the primary, and no
        // rotation overlaps a pin.
        unsafe { self.shortcut.get(pin) }
    }

    /// The lookup of an inlined step.
    ///
    /// # Safety
    ///
    /// `shape` is that of the pool.
    #[inline(always)]
    pub(crate) unsafe fn inlined_step<'pin>(
        &'pin self,
        ticket: Ticket<'pin>,
        shape: &'static Shape,
    ) -> Option<InlinedStep<'pin>> {
        let private = self.entry(ticket.pin())?;
        // SAFETY: an entry is vacant or its processor's own shard, and the pin's one ticket is used up.
        Some(unsafe { InlinedStep::new(private, shape) })
    }

    /// This processor's shard in the primary generation, if the inlined steps can find it.
    #[inline(always)]
    pub(super) fn entered_shard<'pin>(&'pin self, pin: Pin<'pin>) -> Option<&'pin Shard> {
        // SAFETY: an entry is a private slot.
        Some(unsafe { Shard::before(self.entry(pin)?) }).filter(|shard| shard.id == pin.id())
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&Store> {
        // SAFETY: once set, the store lives as long as the handle.
        unsafe { self.store.load(Acquire).as_ref() }
    }

    /// Builds the store, unless another thread has just done so.
    #[cold]
    pub(crate) fn init(&self, common: Arc<Common>) -> &Store {
        let new = Box::into_raw(Box::new(Store::new(common)));
        if (self
            .store
            .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire))
        .is_err()
        {
            // SAFETY: it came from a `Box` just now, and nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
        } else if let Some(store) = self.get().filter(|store| store.options().name.is_some()) {
            // SAFETY: a store stays in one place, and our drop removes it before freeing it.
            unsafe { store.members.join(NonNull::from(store)) };
        }
        self.get().expect("one thread has set it")
    }

    /// Takes every object that a get could find, but for a minimum that its collector has yet to move.
    ///
    /// # Safety
    ///
    /// Each other use of this store must happen before or after this call. The caller is pinned, or
    /// all pins are paused.
    pub(crate) unsafe fn take(&self) -> Option<Taken<'_>> {
        let store = self.get()?;
        // SAFETY: no rotation overlaps this call.
        let reserves = unsafe { store.reserves() };
        Some(Taken {
            // SAFETY: no get or count of the reserve overlaps this call.
            copies: reserves.fold(None, |taken, cell| unsafe { cell.reserve.end(taken) }),
            // SAFETY: no other use of the generations overlaps this call.
            generations: [(); 2].map(|()| unsafe { store.shift() }),
            common: &store.common,
        })
    }

    /// Leaves the registry, and takes the objects.
    fn leave(&mut self, _: Pin<'_>) -> Option<Taken<'_>> {
        let store = self.get()?;
        // It is held to the end, so that no reading of statistics misses the counts of the shards.
        let mut list = store.members.lock();
        // SAFETY: the store only ever joins the list that it names.
        unsafe { list.remove(&store.node) };
        // SAFETY: `&mut self` rules out gets and puts, and no rotation finds the store any more.
        unsafe { self.take() }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let Some(scheduler) = self.get().map(Store::scheduler) else {
            return;
        };
        let mut panics = Panics::default();
        if let Some(taken) = scheduler.pinned(|ticket| self.leave(ticket.pin())) {
            taken.drop_objects(&mut panics);
        }
        // SAFETY: it came from a `Box`, and neither the registry nor any borrow points to it.
        let store = unsafe { Box::from_raw(*self.store.get_mut()) };
        // SAFETY: the list is the store's, and the store is ours alone.
        let mut next = store.expiring.with_mut(|first| unsafe { (*first).take() });
        while let Some(cell) = next {
            cell.finish(&mut panics);
            // SAFETY: only the store's list uses this link.
            next = cell.older.with_mut(|older| unsafe { (*older).take() });
        }
        drop(store);
        panics.resume();
    }
}

/// The objects taken out of a store.
#[must_use = "to drop it leaks them"]
pub(crate) struct Taken<'a> {
    generations: [Option<Arc<GenerationCell>>; 2],
    copies: Option<Box<Copies>>,
    common: &'a Common,
}

impl Taken<'_> {
    pub(crate) fn drop_objects(self, panics: &mut Panics) {
        let common = self.common;
        // SAFETY: each slot is of this pool, and is freed next.
        self.claim_each(|claim| unsafe { drop_object(claim, common, false, panics) });
    }

    /// Has `take` move each object out, and frees the weight that it returns.
    pub(crate) fn hand_out(self, take: &mut dyn FnMut(Claim<'_>) -> Weight) {
        let ledger = &self.common.ledger;
        self.claim_each(|claim| ledger.release(take(claim)));
    }

    /// The objects no longer count as the pool's.
    fn claim_each(mut self, mut receive: impl FnMut(Claim<'_>)) {
        let mut claim = |slot: Slot<'_>| {
            self.common.totals.count_added(-1);
            // SAFETY: it is a full slot of a generation or a chain that is ours alone.
            receive(unsafe { slot.claim() });
        };
        for cell in self.generations.into_iter().flatten() {
            // SAFETY: no pin is using it, and nothing else points to the cell.
            if let Some(generation) = unsafe { cell.take() } {
                generation.full_slots().for_each(&mut claim);
            }
        }
        while let Some(copies) = self.copies {
            copies.chain.full_slots().for_each(&mut claim);
            self.copies = copies.next;
        }
    }
}
