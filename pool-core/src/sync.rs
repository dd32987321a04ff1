//! The primitives and sizes of the modelled code: the real ones, or loom's and tiny ones.

#[cfg(not(all(test, ebbpool_loom)))]
mod imp {
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence,
    };

    /// Slots in a chain's first dequeue.
    pub(crate) const FIRST_DEQUEUE: usize = 8;
    /// Processors in the part of a table that takes no extra load to reach.
    pub(crate) const NEAR: usize = 64;
    /// Undisturbed pops after which an owner first biases a dequeue.
    pub(crate) const FIRST_PATIENCE: u32 = 1024;

    /// Stands between two `SeqCst` loads, which need nothing more.
    #[inline(always)]
    pub(crate) fn between_seq_cst_loads() {}

    pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        #[inline(always)]
        pub(crate) fn new(value: T) -> Self {
            Self(std::cell::UnsafeCell::new(value))
        }

        #[inline(always)]
        pub(crate) fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
            f(self.0.get())
        }
    }
}

#[cfg(all(test, ebbpool_loom))]
mod imp {
    pub(crate) use loom::cell::UnsafeCell;
    pub(crate) use loom::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence,
    };

    pub(crate) const FIRST_DEQUEUE: usize = 2;
    pub(crate) const NEAR: usize = 2;
    pub(crate) const FIRST_PATIENCE: u32 = 1;

    /// loom takes `SeqCst` accesses for acquire and release, but does order `SeqCst` fences.
    pub(crate) fn between_seq_cst_loads() {
        fence(std::sync::atomic::Ordering::SeqCst);
    }
}

pub(crate) use imp::*;

/// Keeps a value off its neighbours' cache lines.
#[repr(align(64))]
pub(crate) struct Line<T>(pub(crate) T);

/// Tells the optimiser that the branch which calls it is rare.
#[cold]
#[inline(always)]
pub(crate) fn rarely() {}
