//! Owns a store, which it builds on first use so that a pool can be `const`.

use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::expiry::{GenerationCell, drop_objects};
use super::reserve::Copies;
use super::table::Shortcut;
use super::{Settings, Store};
use crate::base::pin::{Pin, pinned};
use crate::base::scheduler::Scheduler;
use crate::base::sync::unmodelled::AtomicPtr;
use crate::base::unwind::Panics;
use crate::shard::Shard;
use crate::shard::ledger::Ledger;

/// It takes no lock, which a `fork()` could leave held. The pointers make it invariant in `T`.
pub(crate) struct Handle<T: Send + 'static, S: Scheduler> {
    /// It is only ever opened to the table of this store.
    pub(super) shortcut: Shortcut<Shard<T>>,
    /// Null or a `Box`. It is set once, with a release that pairs with `get`.
    store: AtomicPtr<Store<T, S>>,
}

impl<T: Send + 'static, S: Scheduler> Handle<T, S> {
    pub(crate) const fn new() -> Self {
        Self {
            shortcut: Shortcut::new(),
            store: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// This processor's shard in the primary generation, if a cold step has made it easy to find.
    #[inline(always)]
    pub(crate) fn shard<'pin>(&'pin self, pin: Pin<'pin>) -> Option<&'pin Shard<T>> {
        // SAFETY: the store lives as long as the handle. An open table points into the primary, and no
        // rotation overlaps a pin.
        unsafe { self.shortcut.get(pin) }
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&Store<T, S>> {
        // SAFETY: once set, the store lives as long as the handle.
        unsafe { self.store.load(Acquire).as_ref() }
    }

    #[inline(always)]
    pub(crate) fn get_or_init(&self, settings: &impl Settings) -> &Store<T, S> {
        self.get().unwrap_or_else(|| self.init(settings))
    }

    #[cold]
    #[inline(never)]
    fn init(&self, settings: &impl Settings) -> &Store<T, S> {
        let new = Box::into_raw(Box::new(Store::new(settings)));
        if (self
            .store
            .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire))
        .is_err()
        {
            // SAFETY: it came from a `Box` just now, and nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
        } else if let Some(store) = self.get().filter(|store| store.ledger.name.is_some()) {
            // SAFETY: a store stays in one place, and our drop removes it before freeing it.
            unsafe { store.members.join(NonNull::from(store)) };
        }
        self.get().expect("one thread has set it")
    }

    /// Takes every object that a get could find.
    ///
    /// # Safety
    ///
    /// Each other use of this store must happen before or after this call. The caller is pinned, or
    /// all pins are paused.
    pub(crate) unsafe fn take(&self) -> Option<Taken<'_, T, S>> {
        let store = self.get()?;
        // SAFETY: the caller's promise.
        let reserves = unsafe { store.reserves() };
        Some(Taken {
            // SAFETY: as above.
            copies: reserves.fold(None, |taken, cell| unsafe { cell.reserve.close(taken) }),
            // SAFETY: as above.
            generations: [(); 2].map(|()| unsafe { store.shift() }),
            ledger: &store.ledger,
        })
    }

    /// Leaves the registry, and takes the objects.
    fn leave(&mut self, _: Pin<'_>) -> Option<Taken<'_, T, S>> {
        let store = self.get()?;
        // It is held to the end, so that no reading of statistics misses the counts of the shards.
        let mut list = store.members.lock();
        // SAFETY: the store only ever joins the list that it names.
        unsafe { list.remove(&store.links) };
        // SAFETY: `&mut self` rules out gets and puts, and no rotation finds the store any more.
        unsafe { self.take() }
    }
}

impl<T: Send + 'static, S: Scheduler> Drop for Handle<T, S> {
    fn drop(&mut self) {
        if self.get().is_none() {
            return;
        }
        let mut panics = Panics::default();
        if let Some(taken) = pinned::<S, _>(|pin| self.leave(pin)) {
            taken.drop_objects(&mut panics);
        }
        // SAFETY: it came from a `Box`, and neither the registry nor any borrow points to it.
        let store = unsafe { Box::from_raw(*self.store.get_mut()) };
        // SAFETY: the list is the store's, and the store is ours alone.
        let mut next = store.expiring.with_mut(|first| unsafe { (*first).take() });
        while let Some(cell) = next {
            cell.finish(&mut panics);
            // SAFETY: as above.
            next = cell.older.with_mut(|older| unsafe { (*older).take() });
        }
        drop(store);
        panics.resume();
    }
}

/// The objects taken out of a store.
#[must_use = "only `drop_objects` drops them"]
pub(crate) struct Taken<'a, T, S> {
    generations: [Option<Arc<GenerationCell<T, S>>>; 2],
    copies: Option<Box<Copies<T>>>,
    ledger: &'a Ledger,
}

impl<T, S: Scheduler> Taken<'_, T, S> {
    fn drop_objects(mut self, panics: &mut Panics) {
        for cell in self.generations.into_iter().flatten() {
            // SAFETY: no pin is using it, and nothing else points to the cell.
            if let Some(generation) = unsafe { cell.take() } {
                let slots = generation
                    .full_slots()
                    .inspect(|_| self.ledger.count_added(-1));
                // SAFETY: the generation is ours alone, and is freed next.
                unsafe { drop_objects::<T, S>(slots, self.ledger, false, panics) };
            }
        }
        while let Some(copies) = self.copies {
            let slots = copies
                .chain
                .full_slots()
                .inspect(|_| self.ledger.count_added(-1));
            // SAFETY: the chain is ours alone, and is freed next.
            unsafe { drop_objects::<T, S>(slots, self.ledger, false, panics) };
            self.copies = copies.next;
        }
    }

    /// Drops every object, and then resumes the first panic of a destructor.
    pub(crate) fn drop_all(all: impl IntoIterator<Item = Self>) {
        let mut panics = Panics::default();
        all.into_iter().for_each(|it| it.drop_objects(&mut panics));
        panics.resume();
    }
}
