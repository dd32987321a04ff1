//! Carries on past panics in user code.

use std::any::Any;
use std::mem;
use std::panic::{self, AssertUnwindSafe};

/// Drops a panic's payload, whose destructor may panic in turn. One that keeps doing so is leaked.
pub(crate) fn discard(mut payload: Box<dyn Any + Send>) {
    for _ in 0..8 {
        match panic::catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            Ok(()) => return,
            Err(another) => payload = another,
        }
    }
    mem::forget(payload);
}

/// Runs `step`. Only the panic hook hears of a panic in it.
#[cfg(feature = "executor")]
pub(crate) fn contain(step: impl FnOnce()) {
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(step)) {
        discard(payload);
    }
}
