//! The primitives of the modelled protocols: the standard library's, or loom's in the models.

#[cfg(not(all(test, ebbpool_loom)))]
mod imp {
    pub(crate) use std::hint::spin_loop;
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize, compiler_fence, fence,
    };
    pub(crate) use std::sync::{Condvar, Mutex, MutexGuard};
    pub(crate) use std::thread::sleep;

    pub(crate) use crate::base::os::membarrier::fence_all_threads;

    /// Processors in one block of the table.
    pub(crate) const BLOCK: usize = 64;
    /// Rounds of spinning before a wait sleeps: a few microseconds, which is a usual pause.
    pub(crate) const SPINS: usize = 64;

    /// A function that is `const` unless loom's constructors forbid it.
    macro_rules! const_fn {
        ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => { $(#[$meta])* $vis const fn $($rest)* };
    }

    /// A static of a modelled type. The models build their own instances.
    macro_rules! modelled_static {
        ($(#[$meta:meta])* $vis:vis $name:ident: $ty:ty = $init:expr) => {
            $(#[$meta])* $vis static $name: $ty = $init;
        };
    }

    /// A thread-local whose first value refers to such a static.
    macro_rules! modelled_local {
        ($(#[$meta:meta])* $name:ident: $ty:ty = $init:expr) => {
            thread_local!($(#[$meta])* static $name: $ty = const { $init });
        };
    }
    pub(crate) use {const_fn, modelled_local, modelled_static};
}

#[cfg(all(test, ebbpool_loom))]
mod imp {
    use std::sync::atomic::Ordering::{self, AcqRel, SeqCst};

    pub(crate) use loom::hint::spin_loop;
    pub(crate) use loom::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize, fence,
    };
    pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard};

    loom::lazy_static! {
        /// A compiler fence and `membarrier` each change this, so they are ordered with one another,
        /// while a compiler fence and a `SeqCst` fence are not.
        static ref INTERRUPTS: AtomicUsize = AtomicUsize::new(0);
    }

    pub(crate) fn compiler_fence(_: Ordering) {
        INTERRUPTS.fetch_add(1, AcqRel);
    }

    pub(crate) fn fence_all_threads() -> bool {
        compiler_fence(SeqCst);
        true
    }

    pub(crate) fn sleep(_: std::time::Duration) {
        loom::thread::yield_now();
    }

    pub(crate) const BLOCK: usize = 2;
    pub(crate) const SPINS: usize = 0;

    macro_rules! const_fn {
        ($($item:tt)*) => { $($item)* };
    }

    macro_rules! modelled_static {
        ($(#[$meta:meta])* $vis:vis $name:ident: $ty:ty = $init:expr) => {
            $(#[$meta])* $vis static $name: std::sync::LazyLock<$ty> =
                std::sync::LazyLock::new(|| $init);
        };
    }

    macro_rules! modelled_local {
        ($(#[$meta:meta])* $name:ident: $ty:ty = $init:expr) => {
            thread_local!($(#[$meta])* static $name: $ty = $init);
        };
    }
    pub(crate) use {const_fn, modelled_local, modelled_static};
}

use std::sync::PoisonError;

pub(crate) use imp::*;

/// Locks `mutex`, ignoring poison: no user code runs under the library's locks.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], for a mutex that no model uses.
pub(crate) fn lock_std<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
