//! Guards that give an object back to its pool.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Pool;
use super::moving::Moving;
use crate::base::scheduler::Scheduler;

/// An object that goes back to its pool when dropped. See [`Pool::lease`].
///
/// It holds no pin, so it may live across `.await` and be dropped on another thread.
///
/// Like a `Box`, it has those of these traits that its object has: `io::Read`, `io::Write`,
/// `fmt::Write`, the comparisons, `Hash`, and `BufMut` with the `bytes` feature. A lease of a `Vec` is
/// `AsRef` of its slice. A method of those traits comes before the object's own method of the same name,
/// with no warning. Write `(*lease).method()` to call the object's. Through a `&mut Lease`, `eq`, `cmp`
/// and `as_ref` may need one more star, as in `(**lease).eq(..)`.
#[must_use = "the object goes back when this is dropped"]
pub struct Lease<'a, T: Send + 'static, S: Scheduler, F = fn() -> T> {
    value: ManuallyDrop<T>,
    pool: &'a Pool<T, S, F>,
}

impl<'a, T: Send + 'static, S: Scheduler, F> Lease<'a, T, S, F> {
    #[inline(always)]
    pub(crate) fn new(value: T, pool: &'a Pool<T, S, F>) -> Self {
        let value = ManuallyDrop::new(value);
        Self { value, pool }
    }

    /// Keeps the object instead of giving it back.
    ///
    /// It is not a method, so that it hides none of `T`'s.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(String::new);
    /// let text: String = ebbpool::Lease::detach(pool.lease());
    /// assert_eq!(pool.stats().idle, 0);
    /// ```
    #[inline]
    #[must_use]
    pub fn detach(lease: Self) -> T {
        let mut lease = ManuallyDrop::new(lease);
        // SAFETY: the lease is never used or dropped again.
        unsafe { ManuallyDrop::take(&mut lease.value) }
    }

    /// Drops the object instead of giving it back, as after an error that has left it broken.
    ///
    /// That counts as a [refusal](crate::Stats::refusals). Unlike a detached object, it no longer counts
    /// as [in use](crate::Stats::in_use).
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(String::new);
    /// ebbpool::Lease::discard(pool.lease());
    /// let stats = pool.stats();
    /// assert_eq!((stats.idle, stats.in_use, stats.refusals), (0, 0, 1));
    /// ```
    pub fn discard(lease: Self) {
        lease.pool.discard(Self::detach(lease));
    }
}

/// A [`Lease`] that keeps its pool alive. See [`Pool::lease_owned`].
#[must_use = "the object goes back when this is dropped"]
pub struct OwnedLease<T: Send + 'static, S: Scheduler, F = fn() -> T> {
    value: ManuallyDrop<T>,
    pool: Arc<Pool<T, S, F>>,
}

impl<T: Send + 'static, S: Scheduler, F> OwnedLease<T, S, F> {
    #[inline]
    pub(crate) fn new(value: T, pool: Arc<Pool<T, S, F>>) -> Self {
        let value = ManuallyDrop::new(value);
        Self { value, pool }
    }

    /// Keeps the object instead of giving it back.
    #[inline]
    #[must_use]
    pub fn detach(lease: Self) -> T {
        let mut lease = ManuallyDrop::new(lease);
        // SAFETY: the lease is never used or dropped again, so each field is moved out once.
        let (value, pool) = unsafe {
            (
                ManuallyDrop::take(&mut lease.value),
                (&raw const lease.pool).read(),
            )
        };
        drop(pool);
        value
    }

    /// Drops the object instead of giving it back, as [`Lease::discard`] does.
    pub fn discard(lease: Self) {
        Arc::clone(&lease.pool).discard(Self::detach(lease));
    }
}

macro_rules! lease_traits {
    ($lease:ty) => {
        impl<T: Send + 'static, S: Scheduler, F> Drop for $lease {
            #[inline(always)]
            fn drop(&mut self) {
                // SAFETY: the lease is going, so the value is never used again.
                let value = unsafe { Moving::new(&mut self.value) };
                if let Some(reset) = self.pool.inner.end_lease(value) {
                    self.pool.inner.cache_reset(reset);
                }
            }
        }

        impl<T: Send + 'static, S: Scheduler, F> Deref for $lease {
            type Target = T;

            #[inline(always)]
            fn deref(&self) -> &T {
                &self.value
            }
        }

        impl<T: Send + 'static, S: Scheduler, F> DerefMut for $lease {
            #[inline(always)]
            fn deref_mut(&mut self) -> &mut T {
                &mut self.value
            }
        }

        impl<T: fmt::Debug + Send + 'static, S: Scheduler, F> fmt::Debug for $lease {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }

        impl<T: fmt::Display + Send + 'static, S: Scheduler, F> fmt::Display for $lease {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}

lease_traits!(Lease<'_, T, S, F>);
lease_traits!(OwnedLease<T, S, F>);
