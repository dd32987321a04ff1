//! Which pair of barriers is in force, and the switch from fences to `membarrier`.
//!
//! A light barrier on one thread and a successful heavy one on another order memory as two `SeqCst`
//! fences would. A process may begin with a fence on both sides, and switch once while it runs.
//!
//! # Proof
//!
//! | A thread, before it drops its fences | Heavy barrier |
//! |---|---|
//! | A1: load the mode, and find `Membarrier` | H1: fence |
//! | A2: fence | H2: load the mode; if it is `Membarrier`, make the system call |
//!
//! 1. A light barrier that is a fence pairs with H1 in any mode.
//! 2. One that is no fence pairs with the system call, if H2 makes it.
//! 3. If H2 does not, it read an older mode than A1 did, so H1 comes before A2. All that follows A2
//!    then sees what came before H1, as if each later light barrier were a fence.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::base::sync::{AtomicU8, compiler_fence, const_fn, fence, fence_all_threads};

/// A mode only moves down this list, and each of the last two is final.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Nothing has pinned, and `set_barrier` may still choose.
    Undecided,
    /// Fences serve until the process is registered for `membarrier`.
    Pending,
    Membarrier,
    Fence,
}

pub(super) struct AtomicMode(AtomicU8);

impl AtomicMode {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(AtomicU8::new(Mode::Undecided as u8))
        }
    }

    #[inline]
    pub(super) fn get(&self) -> Mode {
        // Acquire pairs with `change`: the registration comes before any use.
        match self.0.load(Acquire) {
            0 => Mode::Undecided,
            1 => Mode::Pending,
            2 => Mode::Membarrier,
            _ => Mode::Fence,
        }
    }

    /// Returns whether the mode was `from`. It takes no lock, which a fork could leave held.
    pub(super) fn change(&self, from: Mode, to: Mode) -> bool {
        (self.0)
            .compare_exchange(from as u8, to as u8, Release, Relaxed)
            .is_ok()
    }

    /// A1 and A2. Returns whether this thread's light barriers need no fence from now on.
    #[inline]
    pub(super) fn adopt(&self) -> bool {
        let fence_free = self.get() == Mode::Membarrier;
        if fence_free {
            fence(SeqCst);
        }
        fence_free
    }

    /// The rare side. If it returns `false`, nothing is ordered.
    #[must_use]
    pub(super) fn heavy(&self) -> bool {
        fence(SeqCst); // H1
        let done = self.get() != Mode::Membarrier || fence_all_threads(); // H2
        fence(SeqCst);
        done
    }
}

/// The frequent side. `fence_free` is what [`AtomicMode::adopt`] has told this thread.
#[inline(always)]
pub(super) fn light(fence_free: bool) {
    if !fence_free {
        rarely();
        fence(SeqCst);
    }
    compiler_fence(SeqCst);
}

/// Tells the optimiser that the branch which calls it is rare.
#[cold]
#[inline(always)]
pub(super) fn rarely() {}
