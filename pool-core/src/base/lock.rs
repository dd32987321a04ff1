//! A lock for pins and rotations.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{AtomicBool, UnsafeCell, const_fn, yield_now};

/// It is taken only in a pin or while pins are paused, so a rotation has no rival, and a `fork()`
/// that waits for pins never copies it locked. A `Mutex` would not do: on some systems it allocates
/// when first locked.
pub(crate) struct SpinLock<T> {
    locked: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: Send> Sync for SpinLock<T> {}

impl<T> SpinLock<T> {
    const_fn! {
        pub(crate) fn new(value: T) -> Self {
            Self { locked: AtomicBool::new(false), value: UnsafeCell::new(value) }
        }
    }

    /// `f` must not unwind, or the lock stays held.
    pub(crate) fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        let mut f = Some(f);
        loop {
            match self.try_with(|value| f.take().map(|f| f(value))) {
                Some(Some(result)) => return result,
                _ => yield_now(),
            }
        }
    }

    /// As [`with`](Self::with), unless the lock is held.
    pub(crate) fn try_with<R>(&self, f: impl FnOnce(&mut T) -> R) -> Option<R> {
        // Acquire pairs with the release below.
        if (self.locked.compare_exchange(false, true, Acquire, Relaxed)).is_err() {
            return None;
        }
        // SAFETY: we hold the lock.
        let result = self.value.with_mut(|value| f(unsafe { &mut *value }));
        self.locked.store(false, Release);
        Some(result)
    }
}
