//! Guards that give a buffer back to its pool.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::{fmt, io};

use super::origin::Origin;
use super::{BufferPool, VecPool};
use crate::base::scheduler::Scheduler;

/// A `Vec<u8>` that goes back to its pool when dropped. See [`BufferPool::lease`].
///
/// A lease from a `static` pool can back a `bytes::Bytes`, through `Bytes::from_owner`.
#[must_use = "the buffer goes back when this is dropped"]
pub struct BufferLease<'a, S: Scheduler> {
    buffer: ManuallyDrop<Vec<u8>>,
    origin: Origin,
    pool: &'a BufferPool<S>,
}

/// A [`BufferLease`] that keeps its pool alive. See [`BufferPool::lease_owned`].
#[must_use = "the buffer goes back when this is dropped"]
pub struct OwnedBufferLease<S: Scheduler> {
    buffer: ManuallyDrop<Vec<u8>>,
    origin: Origin,
    pool: Arc<BufferPool<S>>,
}

/// A `Vec<T>` that is emptied and goes back to its pool when dropped. See [`VecPool::lease`].
#[must_use = "the buffer goes back when this is dropped"]
pub struct VecLease<'a, T: Send + 'static, S: Scheduler> {
    buffer: ManuallyDrop<Vec<T>>,
    origin: Origin,
    pool: &'a VecPool<T, S>,
}

/// A [`VecLease`] that keeps its pool alive. See [`VecPool::lease_owned`].
#[must_use = "the buffer goes back when this is dropped"]
pub struct OwnedVecLease<T: Send + 'static, S: Scheduler> {
    buffer: ManuallyDrop<Vec<T>>,
    origin: Origin,
    pool: Arc<VecPool<T, S>>,
}

macro_rules! lease {
    ([$($generics:tt)*] $lease:ty, $pool:ty, $element:ty) => {
        impl<$($generics)*> $lease {
            #[inline]
            pub(super) fn new((buffer, origin): (Vec<$element>, Origin), pool: $pool) -> Self {
                Self { buffer: ManuallyDrop::new(buffer), origin, pool }
            }

            /// Keeps the buffer instead of giving it back. The pool's `put` takes it later.
            ///
            /// The result has the lease's elements, and at least the capacity that the lease first asked
            /// for, unless you have shrunk it. Its address and its spare capacity may differ: a buffer
            /// that an earlier lease grew stays with the pool if the elements need under half of it.
            #[must_use]
            pub fn detach(mut lease: Self) -> Vec<$element> {
                let Self { buffer, origin, pool } = &mut lease;
                pool.vectors.detach(buffer, *origin)
            }

            /// Frees the buffer instead of giving it back, and counts a refusal. A wiping pool erases it first.
            pub fn discard(mut lease: Self) {
                lease.origin.discard();
            }

            /// As [`Vec::reserve`], but a larger buffer comes from the pool, and the old one goes back.
            #[inline]
            pub fn reserve(&mut self, additional: usize) {
                if self.buffer.capacity() - self.buffer.len() < additional {
                    self.pool.vectors.grow(&mut self.buffer, &mut self.origin, additional);
                }
            }

            /// As [`Vec::extend_from_slice`], but it grows as [`reserve`](Self::reserve) does.
            #[inline]
            pub fn extend_from_slice(&mut self, other: &[$element])
            where
                $element: Clone,
            {
                self.reserve(other.len());
                self.buffer.extend_from_slice(other);
            }
        }

        impl<$($generics)*> Drop for $lease {
            #[inline(always)]
            fn drop(&mut self) {
                // SAFETY: the lease is going, so the buffer is never used again.
                let buffer = unsafe { ManuallyDrop::take(&mut self.buffer) };
                self.pool.vectors.put(buffer, self.origin);
            }
        }

        impl<$($generics)*> Deref for $lease {
            type Target = Vec<$element>;

            #[inline]
            fn deref(&self) -> &Vec<$element> {
                &self.buffer
            }
        }

        impl<$($generics)*> DerefMut for $lease {
            #[inline]
            fn deref_mut(&mut self) -> &mut Vec<$element> {
                &mut self.buffer
            }
        }

        impl<$($generics)*> AsRef<[$element]> for $lease {
            #[inline]
            fn as_ref(&self) -> &[$element] {
                &self.buffer
            }
        }

        impl<$($generics)*> AsMut<[$element]> for $lease {
            #[inline]
            fn as_mut(&mut self) -> &mut [$element] {
                &mut self.buffer
            }
        }

        impl<$($generics)*> fmt::Debug for $lease
        where
            $element: fmt::Debug,
        {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                Vec::fmt(&self.buffer, f)
            }
        }
    };
}

macro_rules! write_bytes {
    ($lease:ty) => {
        /// Appends, and grows as [`reserve`](Self::reserve) does.
        impl<S: Scheduler> io::Write for $lease {
            #[inline]
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                self.extend_from_slice(bytes);
                Ok(bytes.len())
            }

            #[inline]
            fn write_vectored(&mut self, slices: &[io::IoSlice<'_>]) -> io::Result<usize> {
                self.reserve(slices.iter().map(|slice| slice.len()).sum());
                self.buffer.write_vectored(slices)
            }

            #[inline]
            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
    };
}

lease!(['a, S: Scheduler] BufferLease<'a, S>, &'a BufferPool<S>, u8);
lease!([S: Scheduler] OwnedBufferLease<S>, Arc<BufferPool<S>>, u8);
lease!(['a, T: Send + 'static, S: Scheduler] VecLease<'a, T, S>, &'a VecPool<T, S>, T);
lease!([T: Send + 'static, S: Scheduler] OwnedVecLease<T, S>, Arc<VecPool<T, S>>, T);
write_bytes!(BufferLease<'_, S>);
write_bytes!(OwnedBufferLease<S>);
