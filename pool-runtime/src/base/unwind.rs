//! Carries on past panics in user code.

use std::any::Any;
use std::mem;
use std::panic::{self, AssertUnwindSafe};

/// Runs `work`, and keeps its panic in `first` unless there is one already.
pub(crate) fn contain(first: &mut Option<Box<dyn Any + Send>>, work: impl FnOnce()) {
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(work)) {
        match first {
            None => *first = Some(payload),
            Some(_) => discard(payload),
        }
    }
}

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
