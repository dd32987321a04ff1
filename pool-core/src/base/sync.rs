//! The primitives and sizes of the modelled code: the real ones, or loom's and tiny ones.

#[cfg(not(all(test, ebbpool_loom)))]
mod imp {
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence,
    };
    pub(crate) use std::thread::yield_now;
    pub(crate) use std::thread_local;

    /// Slots in a chain's first dequeue.
    pub(crate) const FIRST_DEQUEUE: usize = 8;
    /// Processors in one block of a table.
    pub(crate) const BLOCK: usize = 16;
    /// The operations that must first pay for a heavy barrier. See [`Patience`](super::Patience).
    pub(crate) const FIRST_PATIENCE: u32 = 256;

    /// Stands between two `SeqCst` loads, which need nothing more.
    #[inline(always)]
    pub(crate) fn between_seq_cst_loads() {}

    /// Waits a little for user code on another thread.
    pub(crate) fn nap() {
        std::thread::sleep(std::time::Duration::from_micros(200));
    }

    /// A function that is `const` unless loom's constructors forbid it.
    macro_rules! const_fn {
        ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => { $(#[$meta])* $vis const fn $($rest)* };
    }
    pub(crate) use const_fn;

    pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        #[inline(always)]
        pub(crate) const fn new(value: T) -> Self {
            Self(std::cell::UnsafeCell::new(value))
        }

        #[inline(always)]
        pub(crate) fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
            f(self.0.get())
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
    pub(crate) use loom::thread::{yield_now, yield_now as nap};

    pub(crate) const FIRST_DEQUEUE: usize = 2;
    pub(crate) const BLOCK: usize = 2;
    pub(crate) const FIRST_PATIENCE: u32 = 1;

    /// loom takes `SeqCst` accesses for acquire and release, but does order `SeqCst` fences.
    pub(crate) fn between_seq_cst_loads() {
        fence(std::sync::atomic::Ordering::SeqCst);
    }

    macro_rules! const_fn {
        ($($item:tt)*) => { $($item)* };
    }

    macro_rules! per_thread {
        ($(#[$meta:meta])* static $name:ident: $ty:ty = const { $init:expr };) => {
            loom::thread_local!($(#[$meta])* static $name: $ty = $init);
        };
    }
    pub(crate) use {const_fn, per_thread as thread_local};
}

use std::sync::atomic::Ordering::Relaxed;

pub(crate) use imp::*;

/// Keeps a value off its neighbours' cache lines.
#[repr(align(64))]
pub(crate) struct Line<T>(pub(crate) T);

/// Tells the optimiser that the branch which calls it is rare.
#[cold]
#[inline]
pub(crate) fn rarely() {}

/// Rations a step that leads to a heavy barrier. The step is due after a number of cheap operations
/// that doubles each time, up to a number beside which a barrier costs nothing.
///
/// Threads that race on it only make it a little lax.
pub(crate) struct Patience {
    count: AtomicU32,
    due: AtomicU32,
}

impl Patience {
    const MOST: u32 = 1 << 16;

    pub(crate) fn new() -> Self {
        Self {
            count: AtomicU32::new(0),
            due: AtomicU32::new(FIRST_PATIENCE),
        }
    }

    /// Counts `operations`, and returns whether the step is due.
    #[inline]
    pub(crate) fn runs_out(&self, operations: u32) -> bool {
        let count = self.count.load(Relaxed).saturating_add(operations);
        let due = self.due.load(Relaxed);
        if count >= due {
            self.due.store((due * 2).min(Self::MOST), Relaxed);
        }
        self.count
            .store(if count < due { count } else { 0 }, Relaxed);
        count >= due
    }

    #[inline]
    pub(crate) fn start_over(&self) {
        self.count.store(0, Relaxed);
    }
}
