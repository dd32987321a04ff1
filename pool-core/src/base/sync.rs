//! The primitives and sizes of the modelled code: the real ones, or those of loom or of the random
//! schedules, with tiny sizes.

#[cfg(not(all(test, any(ebbpool_loom, ebbpool_schedules))))]
mod imp {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};
    pub(crate) use std::thread::yield_now;
    pub(crate) use std::thread_local;

    /// Slots in a chain's first ring.
    pub(crate) const FIRST_RING: usize = 8;
    /// The slow operations that come before a first handshake.
    pub(crate) const FIRST_PATIENCE: u32 = 256;
    /// The steals in a row after which a thief takes batches. Until then, its order is Go's.
    pub(crate) const RUN_BEFORE_BATCHES: usize = 256;
    /// The run of a guest's visits whose extra cost is about that of setting up a shard.
    pub(crate) const RUN_BEFORE_SHARD: usize = 256;
    /// A batch is copied twice, so its slots take at most this many bytes. Large objects get no batches.
    pub(crate) const BATCH_BYTES: usize = 2048;
    /// A shard's trips to the ledger for each doubling of its allowance.
    pub(crate) const TRIPS_PER_RAISE: u64 = 64;
    /// The times that a visitor looks at the owner's pin, straight after a heavy barrier.
    pub(crate) const POLLS: u32 = 64;

    /// Waits a little for another thread.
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
    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};
    pub(crate) use loom::thread::{yield_now, yield_now as nap};

    pub(crate) const FIRST_RING: usize = 4;
    pub(crate) const FIRST_PATIENCE: u32 = 1;
    pub(crate) const RUN_BEFORE_BATCHES: usize = 0;
    pub(crate) const RUN_BEFORE_SHARD: usize = 256;
    pub(crate) const BATCH_BYTES: usize = 2 * size_of::<(AtomicUsize, UnsafeCell<usize>)>();
    pub(crate) const TRIPS_PER_RAISE: u64 = 1;
    pub(crate) const POLLS: u32 = 1;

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

#[cfg(all(test, ebbpool_schedules))]
#[path = "../tests/schedules/shim.rs"]
mod imp;

pub(crate) use imp::*;

/// Atomics that the random schedules see, but loom does not. They have `const` constructors and the
/// standard layout in every build.
pub(crate) mod unmodelled {
    #[cfg(all(test, ebbpool_schedules))]
    pub(crate) use super::imp::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};
    #[cfg(not(all(test, ebbpool_schedules)))]
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};
}

/// Tells the optimiser that the branch which calls it is rare.
#[cold]
#[inline]
pub(crate) fn rarely() {}
