//! Owns a store, which it builds on first use so that a pool can be `const`.

use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::expiry::{GenerationCell, drop_object};
use super::{Settings, Store, pinned};
use crate::Scheduler;
use crate::base::unwind::Panics;
use crate::limit::Ledger;
use crate::queue::chain::Chain;
use crate::registry::List;

/// It takes no lock, which a `fork()` could leave held. The pointer makes it invariant in `T`.
pub(crate) struct Handle<T: Send + 'static, S: Scheduler> {
    /// Null or a `Box`. Set once, with a release that pairs with `get`.
    store: AtomicPtr<Store<T, S>>,
}

impl<T: Send + 'static, S: Scheduler> Handle<T, S> {
    pub(crate) const fn new() -> Self {
        Self {
            store: AtomicPtr::new(ptr::null_mut()),
        }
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
        }
        let store = self.get().expect("one thread has set it");
        if store.named {
            // SAFETY: a store stays in one place, and our drop removes it before freeing it.
            let join = |list: &mut List| unsafe { list.add(NonNull::from(store)) };
            pinned::<S, _>(|_| store.members.with(join));
        }
        store
    }

    /// Takes every object that a get could find.
    ///
    /// # Safety
    ///
    /// Each get or put on this store, and each rotation of it, must happen before or after this call.
    /// The caller is pinned, or all pins are paused.
    pub(crate) unsafe fn take(&self) -> Option<Taken<'_, T, S>> {
        let store = self.get()?;
        Some(Taken {
            // SAFETY: the caller's promise.
            generations: [(); 2].map(|()| unsafe { store.shift() }),
            // SAFETY: the caller's promise.
            reserve: (store.reserve.as_ref()).map(|it| it.clear(unsafe { store.expiring() })),
            ledger: &store.ledger,
        })
    }
}

impl<T: Send + 'static, S: Scheduler> Drop for Handle<T, S> {
    fn drop(&mut self) {
        let Some(store) = self.get() else {
            return;
        };
        let taken = pinned::<S, _>(|_| {
            // SAFETY: the store only ever joins the list that it names.
            (store.members).with(|list| unsafe { list.remove(&store.links) });
            // SAFETY: `&mut self` rules out gets and puts, and no rotation finds the store any more.
            unsafe { self.take() }
        });
        let mut panics = Panics::default();
        taken
            .into_iter()
            .for_each(|it| it.drop_objects(&mut panics));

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
    reserve: Option<Chain<T>>,
    ledger: &'a Ledger,
}

impl<T, S: Scheduler> Taken<'_, T, S> {
    fn drop_objects(self, panics: &mut Panics) {
        for cell in self.generations.into_iter().flatten() {
            // SAFETY: no pin is using it, and nothing else points to the cell.
            if let Some(generation) = unsafe { cell.take() } {
                generation.drain(|claim| drop_object::<T, S>(claim, self.ledger, panics));
            }
        }
        // SAFETY: the chain is ours alone.
        for claim in self.reserve.iter().flat_map(|it| unsafe { it.drain() }) {
            drop_object::<T, S>(claim, self.ledger, panics);
        }
    }

    /// Drops every object, and then resumes the first panic of a destructor.
    pub(crate) fn drop_all(all: impl IntoIterator<Item = Self>) {
        let mut panics = Panics::default();
        all.into_iter().for_each(|it| it.drop_objects(&mut panics));
        panics.resume();
    }
}
