//! The primitives of the modelled protocols: the standard library's, or loom's in the models.

#[cfg(not(all(test, ebbpool_loom)))]
mod imp {
    pub(crate) use std::hint::spin_loop;
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU64, AtomicUsize, compiler_fence, fence,
    };
    pub(crate) use std::sync::{Condvar, Mutex, MutexGuard};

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
    pub(crate) use {const_fn, modelled_static};
}

#[cfg(all(test, ebbpool_loom))]
mod imp {
    pub(crate) use loom::hint::spin_loop;
    // A compiler fence paired with membarrier acts as a full fence, and is modelled as one.
    pub(crate) use loom::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU64, AtomicUsize, fence, fence as compiler_fence,
    };
    pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard};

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
    pub(crate) use {const_fn, modelled_static};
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
