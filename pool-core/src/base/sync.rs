//! The primitives of the modelled code: the real ones, loom's, or those of the random schedules.

#[cfg(not(all(test, any(ebbpool_loom, ebbpool_schedules))))]
mod imp {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};
    pub(crate) use std::thread::yield_now;
    pub(crate) use std::thread_local;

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
