//! Binds a processor to the current thread, from first use until the thread exits.

use std::cell::Cell;
use std::ptr;

use super::{Processor, WORLD, barrier, fork};
use crate::base::listener::Listener;
use crate::base::sync::{modelled_local, modelled_static};

/// Called on each thread before its first pin, and again before its first in a child of `fork()`.
pub(crate) static ON_NEW_THREAD: Listener<fn()> = Listener::new();

modelled_static! {
    /// Stands for no processor. It never has a permit, and nobody reads its flag, so a brief pin need
    /// not test for it.
    PLACEHOLDER: Processor = Processor::new(usize::MAX)
}

// Only `EXIT` has a destructor, so the others still work inside other thread-local destructors.
// But on a target without native thread-locals, such as Android, an exiting thread may find them reset.
modelled_local! {
    /// The processor that this thread holds. It is a pointer because Rust 1.85 lets no constant hold a
    /// reference to a static that can change.
    HELD: Cell<*const Processor> = Cell::new(ptr::from_ref::<Processor>(&PLACEHOLDER))
}
thread_local! {
    /// Set once `EXIT` is gone. The thread then holds a processor only while it is pinned.
    static EXITING: Cell<bool> = const { Cell::new(false) };
    /// Set on the one thread of a new child of `fork()`, until it has been set up again.
    static FORKED: Cell<bool> = const { Cell::new(false) };
    static EXIT: Exit = const { Exit(Cell::new(None)) };
}

/// Keeps a copy of `HELD`, in case that is reset first.
struct Exit(Cell<Option<&'static Processor>>);

impl Drop for Exit {
    fn drop(&mut self) {
        EXITING.set(true);
        if let Some(processor) = self.0.get() {
            hold(processor);
        }
        detach();
    }
}

/// The processor that this thread holds, if any.
#[inline]
pub(crate) fn held() -> Option<&'static Processor> {
    Some(held_or_placeholder()).filter(|it| it.id() != usize::MAX)
}

#[inline(always)]
pub(super) fn held_or_placeholder() -> &'static Processor {
    // SAFETY: the first value, and each that `hold` stores, is a `&'static Processor`.
    unsafe { &*HELD.get() }
}

fn hold(processor: &'static Processor) {
    HELD.set(processor);
}

/// This thread's processor, taken now if need be. Call [`detach_if_exiting`] when done with it.
#[inline]
pub(crate) fn attach() -> &'static Processor {
    match held() {
        Some(processor) if !FORKED.get() => processor,
        _ => set_up(),
    }
}

#[cold]
fn set_up() -> &'static Processor {
    // These steps allocate, and an allocator may itself use a pool. So `HELD` is read after them.
    fork::guard();
    FORKED.set(false);
    barrier::decide();
    if let Some(listener) = ON_NEW_THREAD.get() {
        listener();
    }
    let copy = EXIT.try_with(|exit| exit.0.get()).unwrap_or_else(|_| {
        EXITING.set(true);
        None
    });
    let processor = held().or(copy).unwrap_or_else(|| {
        let taken = WORLD.processors.take();
        (held().inspect(|_| WORLD.processors.give_up(taken))).unwrap_or(taken)
    });
    hold(processor);
    // Only an exiting thread gives its processor up, so the copy never goes stale.
    if !EXITING.get() {
        EXIT.with(|exit| exit.0.set(Some(processor)));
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
        hold(&PLACEHOLDER);
        WORLD.processors.give_up(processor);
    }
}

/// In a new child of `fork()`: sends the next pin through [`attach`].
pub(super) fn after_fork() {
    FORKED.set(true);
    held_or_placeholder().revoke();
}

pub(crate) fn is_pinned() -> bool {
    held().is_some_and(Processor::is_pinned)
}

pub(crate) fn is_holding_up_a_collect() -> bool {
    held().is_some_and(|own| WORLD.is_stopper(own) || (own.is_pinned() && WORLD.is_stopping()))
}

/// Waits while the world is stopped.
#[cfg(feature = "executor")]
#[inline]
pub(crate) fn safepoint() {
    if WORLD.is_stopping() {
        drop(super::pin::proc_pin());
    }
}

#[cfg(all(test, not(ebbpool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_thread_whose_locals_are_reset_keeps_its_processor_and_frees_it() {
        let reset_twice = || {
            let id = attach().id();
            hold(&PLACEHOLDER);
            assert_eq!(attach().id(), id);
            hold(&PLACEHOLDER);
            id
        };
        let ids = (0..1000).map(|_| std::thread::spawn(reset_twice).join().unwrap());
        // Other tests hold a few.
        assert!(ids.max() < Some(500));
    }
}
