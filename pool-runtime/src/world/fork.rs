//! Keeps the world working in a child of `fork()`, where every other thread has vanished.
//!
//! The gate is held across the fork, so that it never cuts through a pool operation. The child then
//! frees the other threads' processors.

use std::cell::Cell;

use super::{WORLD, barrier, current};
use crate::base::os::atfork::Handlers;

thread_local! {
    /// Set between `prepare` and the handler after it, so that repeated handlers do nothing.
    static FORKING: Cell<bool> = const { Cell::new(false) };
}

/// Call it before any state that a fork must repair comes to be.
pub(crate) fn install() {
    static HANDLERS: Handlers = Handlers::new(Some(prepare), Some(parent), child);

    WORLD.prepare();
    HANDLERS.install();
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
        barrier::after_fork();
        WORLD.after_fork(current::held());
        current::after_fork();
    }
}
