//! Binds a processor to the current thread, from first use until the thread exits.

use std::cell::Cell;

use super::barrier::{self, Barrier};
use super::{Processor, WORLD, World, fork};
use crate::base::listener::Listener;

/// Called on each thread before its first pin, and again before its first in a child of `fork()`.
pub(crate) static ON_NEW_THREAD: Listener<fn()> = Listener::new();

// Only `EXIT` has a destructor, so the others still work inside other thread-local destructors.
thread_local! {
    /// The processor that this thread holds.
    static HELD: Cell<Option<&'static Processor>> = const { Cell::new(None) };
    /// `HELD` again, if a brief pin needs neither a fence nor any other extra step. The copy of its
    /// index saves a dependent load.
    static FAST: Cell<Option<(&'static Processor, usize)>> = const { Cell::new(None) };
    /// Set once `EXIT` is gone. The thread then holds a processor only while it is pinned.
    static EXITING: Cell<bool> = const { Cell::new(false) };
    /// Set on the one thread of a new child of `fork()`, until it has been set up again.
    static FORKED: Cell<bool> = const { Cell::new(false) };
    static EXIT: Exit = const { Exit };
}

struct Exit;

impl Drop for Exit {
    fn drop(&mut self) {
        EXITING.set(true);
        FAST.set(None);
        detach_if_exiting();
    }
}

/// The processor that this thread holds, if any.
#[inline]
pub(crate) fn held() -> Option<&'static Processor> {
    HELD.get()
}

/// This thread's processor, taken now if need be. Call [`detach_if_exiting`] when done with it.
#[inline]
pub(crate) fn attach() -> &'static Processor {
    match HELD.get() {
        Some(processor) if !FORKED.get() => processor,
        _ => set_up(),
    }
}

#[cold]
fn set_up() -> &'static Processor {
    // These steps allocate, and an allocator may itself use a pool. So `HELD` is read after them.
    FORKED.set(false);
    let barrier = barrier::in_use();
    fork::install();
    if let Some(listener) = ON_NEW_THREAD.get() {
        listener();
    }
    if EXIT.try_with(|_| ()).is_err() {
        EXITING.set(true);
    }
    let processor = HELD.get().unwrap_or_else(|| {
        let taken = WORLD.processors.take();
        (HELD.get().inspect(|_| WORLD.processors.give_up(taken))).unwrap_or(taken)
    });
    HELD.set(Some(processor));
    if barrier == Barrier::Membarrier && !EXITING.get() {
        FAST.set(Some((processor, processor.id())));
    }
    processor
}

/// On an exiting thread, gives the processor up as soon as nothing relies on it.
#[inline]
pub(crate) fn detach_if_exiting() {
    if EXITING.get() {
        detach();
    }
}

#[cold]
fn detach() {
    if let Some(processor) = held().filter(|p| !p.is_pinned() && !WORLD.is_stopper(p)) {
        HELD.set(None);
        WORLD.processors.give_up(processor);
    }
}

/// In a new child of `fork()`: sends the next pin through [`attach`].
pub(crate) fn after_fork() {
    FORKED.set(true);
    FAST.set(None);
}

pub(crate) fn is_pinned() -> bool {
    held().is_some_and(Processor::is_pinned)
}

/// Waits while the world is stopped.
#[cfg(feature = "executor")]
#[inline]
pub(crate) fn safepoint() {
    if WORLD.is_stopping() {
        drop(super::pin::proc_pin());
    }
}

/// Ends a brief pin, on unwinding too.
struct Brief(&'static Processor);

impl Drop for Brief {
    #[inline(always)]
    fn drop(&mut self) {
        World::leave(self.0);
    }
}

/// Runs `f` in a brief pin if that takes no fence, no set-up and no waiting. Otherwise does nothing.
#[inline(always)]
pub(crate) fn try_briefly(f: impl FnOnce(usize)) {
    if let Some((processor, id)) = FAST.get() {
        let _pin = Brief(processor);
        if let Some(id) = WORLD.try_enter(processor, id) {
            f(id);
        }
    }
}

/// Runs `f` in a brief pin. See [`embed::pinned`](crate::embed::pinned) for what `f` may do.
#[inline(always)]
pub(crate) fn briefly<R>(f: impl FnOnce(usize) -> R) -> R {
    let fast = FAST
        .get()
        .and_then(|(it, id)| WORLD.try_enter(it, id).and(Some(it)));
    let pin = Brief(fast.unwrap_or_else(enter));
    let result = f(pin.0.id());
    drop(pin);
    if fast.is_none() {
        detach_if_exiting();
    }
    result
}

/// Starts a brief pin in any state. A failed `try_enter` may have left the flag set.
#[cold]
fn enter() -> &'static Processor {
    let processor = attach();
    WORLD.enter(processor);
    processor
}
