//! Keeps the runtime working in a child of `fork()`, where every other thread has vanished.
//!
//! The gate is held across the fork, so that it never cuts through a pool operation. The child then
//! frees the other threads' processors, and replaces each lock that one of them may have held.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use crate::world::WORLD;
use crate::{barrier, current, hooks, os, pacer};

static INSTALLED: AtomicBool = AtomicBool::new(false);
static GENERATION: AtomicUsize = AtomicUsize::new(0);
/// Set from the fork until the child first pins.
static FRESH_CHILD: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Set between `prepare` and the handler after it. Threads that race in `install` each register
    /// the handlers, and this makes the repeats do nothing.
    static FORKING: Cell<bool> = const { Cell::new(false) };
}

/// Goes up in each child of `fork()`.
#[inline]
pub(crate) fn generation() -> usize {
    // Acquire pairs with `install`.
    if !INSTALLED.load(Acquire) {
        install();
    }
    GENERATION.load(Relaxed)
}

#[cold]
fn install() {
    os::atfork::register(prepare, parent, child);
    INSTALLED.store(true, Release);
}

extern "C" fn prepare() {
    if !FORKING.replace(true) {
        // A fork cannot be refused. Without the barrier, waiting for the pins is the best we can do.
        let _ = WORLD.hold();
    }
}

extern "C" fn parent() {
    if FORKING.replace(false) {
        WORLD.end_hold();
    }
}

/// Only stores and system calls: another library's allocator may still be locked.
extern "C" fn child() {
    if FORKING.replace(false) {
        GENERATION.fetch_add(1, Relaxed);
        barrier::after_fork();
        WORLD.after_fork(current::held());
        current::after_fork();
        FRESH_CHILD.store(true, Relaxed);
    }
}

/// On the child's first pin, restarts the pacer: a child that only calls `exec` gets no thread.
pub(crate) fn resume_child() {
    // The fork may have cut short a cycle that had disarmed the pacer and would have armed it again.
    if FRESH_CHILD.swap(false, Relaxed) && hooks::any() {
        pacer::arm();
    }
}

/// A lazily built value that a child of `fork()` builds afresh. It takes no lock.
pub(crate) struct PerProcess<T> {
    current: AtomicPtr<Instance<T>>,
    /// Any thread may build, share or drop the value.
    _owns: PhantomData<std::sync::Arc<T>>,
}

struct Instance<T> {
    generation: usize,
    value: T,
    /// The parent's instance: never dropped, as a vanished thread may have left it half changed.
    _inherited: *mut Instance<T>,
}

impl<T> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self {
            current: AtomicPtr::new(ptr::null_mut()),
            _owns: PhantomData,
        }
    }

    /// Threads may race to call `init`. One value wins and the others are dropped.
    #[inline]
    pub(crate) fn get_or_init(&self, init: impl FnOnce() -> T) -> &T {
        let generation = generation();
        // Acquire pairs with the exchange in `replace`.
        let seen = self.current.load(Acquire);
        // SAFETY: a published instance is freed only when `self` is dropped.
        match unsafe { seen.as_ref() } {
            Some(instance) if instance.generation == generation => &instance.value,
            _ => self.replace(seen, generation, init()),
        }
    }

    #[cold]
    fn replace(&self, seen: *mut Instance<T>, generation: usize, value: T) -> &T {
        let new = Box::into_raw(Box::new(Instance {
            generation,
            value,
            _inherited: seen,
        }));
        let winner = match self.current.compare_exchange(seen, new, AcqRel, Acquire) {
            Ok(_) => new,
            Err(winner) => {
                // SAFETY: `new` came from a `Box` just now, and nobody else has seen it.
                drop(unsafe { Box::from_raw(new) });
                winner
            }
        };
        // SAFETY: the winner is published, so it is not null and lives as long as `self`.
        unsafe { &(*winner).value }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let instance = *self.current.get_mut();
        // SAFETY: it is null or a published instance, which nobody has freed.
        if unsafe { instance.as_ref() }.is_some_and(|it| it.generation == generation()) {
            // SAFETY: it came from a `Box`, and `&mut self` shows that no borrow of it remains.
            drop(unsafe { Box::from_raw(instance) });
        }
    }
}
