//! The pair of barriers that a piece of code runs under, chosen statically.
//!
//! Three protocols have the same shape: an owner stores, takes the light barrier and loads, while
//! another processor stores, takes the heavy barrier and loads. At least one sees the other's store.
//! They are the dequeue's bias, the generation's marks and the ledger's credit.

use std::marker::PhantomData;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

use crate::Scheduler;

pub(crate) trait Barriers {
    fn light();
    /// Returns whether it worked.
    fn heavy() -> bool;
}

impl<S: Scheduler> Barriers for S {
    #[inline(always)]
    fn light() {
        S::light_barrier();
    }

    fn heavy() -> bool {
        S::heavy_barrier()
    }
}

/// The barriers inside `S::try_pinned`.
pub(crate) struct Fast<S>(PhantomData<S>);

impl<S: Scheduler> Barriers for Fast<S> {
    #[inline(always)]
    fn light() {
        if S::FENCE_FREE {
            compiler_fence(SeqCst);
        } else {
            S::light_barrier();
        }
    }

    fn heavy() -> bool {
        S::heavy_barrier()
    }
}
