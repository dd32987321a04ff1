//! Owns a store, which it builds on first use so that a pool can be `const`.

use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::{Shortcuts, Store};
use crate::Scheduler;
use crate::generation::Generation;
use crate::ledger::Ledger;
use crate::registry::{Links, List};
use crate::unwind::Panics;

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
    pub(crate) fn get_or_init(&self, ledger: impl FnOnce() -> Arc<Ledger>) -> &Store<T, S> {
        self.get().unwrap_or_else(|| self.init(ledger))
    }

    #[cold]
    #[inline(never)]
    fn init(&self, ledger: impl FnOnce() -> Arc<Ledger>) -> &Store<T, S> {
        let new = Box::into_raw(Box::new(Store {
            primary: AtomicPtr::default(),
            victim: AtomicPtr::default(),
            ledger: ledger(),
            members: &S::registry().members,
            links: Links::default(),
            shortcuts: Shortcuts::new(),
            _scheduler: PhantomData,
        }));
        if (self
            .store
            .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire))
        .is_err()
        {
            // SAFETY: it came from a `Box` just now, and nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
        }
        self.get().expect("one thread has set it")
    }

    /// Detaches both generations.
    ///
    /// # Safety
    ///
    /// Each pin that uses this store, and each rotation of it, must happen before or after this call.
    pub(crate) unsafe fn take(&self) -> Taken<T> {
        // SAFETY: the caller's promise.
        Taken([(); 2].map(|()| unsafe { self.get()?.shift() }))
    }

    /// Deregisters and frees the store, and returns what it held.
    fn close(&mut self) -> Taken<T> {
        if let Some(store) = self.get() {
            // SAFETY: the store only ever joins the list that it names.
            let leave = |list: &mut List| unsafe { list.remove(&store.links) };
            Store::<T, S>::pinned(|_| store.members.with(leave));
        }
        // SAFETY: `&mut self` rules out pins, and the lock ordered us after the last rotation.
        let taken = unsafe { self.take() };
        let store = std::mem::take(&mut self.store).into_inner();
        if !store.is_null() {
            // SAFETY: it came from a `Box`, and neither the handle nor the registry points to it.
            drop(unsafe { Box::from_raw(store) });
        }
        taken
    }
}

impl<T: Send + 'static, S: Scheduler> Drop for Handle<T, S> {
    fn drop(&mut self) {
        Taken::drop_all([self.close()]);
    }
}

/// The generations taken out of a store.
#[must_use = "only `drop_all` drops the objects"]
pub(crate) struct Taken<T>([Option<Box<Generation<T>>>; 2]);

impl<T> Taken<T> {
    /// Drops every object, and then resumes the first panic of a destructor.
    pub(crate) fn drop_all(all: impl IntoIterator<Item = Self>) {
        let mut panics = Panics::default();
        for mut generation in all.into_iter().flat_map(|taken| taken.0).flatten() {
            generation.drop_objects(&mut panics);
        }
        panics.resume();
    }
}
