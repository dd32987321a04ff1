//! The scheduler's pins, as a proof that functions can ask for.
//!
//! No closure given to these functions runs user code, pins again, allocates or frees.

use std::marker::PhantomData;

use super::scheduler::Scheduler;

/// Proof that this thread has pinned a processor. It cannot outlive the pin.
#[derive(Clone, Copy)]
pub(crate) struct Pin<'pin> {
    id: usize,
    _scope: PhantomData<&'pin ()>,
}

impl Pin<'_> {
    #[inline(always)]
    pub(crate) fn id(self) -> usize {
        self.id
    }
}

#[inline(always)]
pub(crate) fn pinned<S: Scheduler, R>(f: impl FnOnce(Pin<'_>) -> R) -> R {
    let _scope = PhantomData;
    // SAFETY: this crate's closures keep the rule at the top of the module.
    unsafe {
        S::pinned(
            #[inline(always)]
            |id| f(Pin { id, _scope }),
        )
    }
}

/// As [`pinned`], but free not to call `f`.
#[inline(always)]
pub(crate) fn try_pinned<S: Scheduler>(f: impl FnOnce(Pin<'_>)) {
    let _scope = PhantomData;
    // SAFETY: as in `pinned`.
    unsafe {
        S::try_pinned(
            #[inline(always)]
            |id| f(Pin { id, _scope }),
        );
    }
}
