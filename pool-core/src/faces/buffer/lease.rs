//! Guards that give a buffer back to its pool.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::{fmt, io, mem};

use super::BufferPool;
use super::Origin;
use crate::base::own::Own;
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

macro_rules! buffer_lease {
    ($lease:ty, $pool:ty $(, $a:lifetime)?) => {
        impl<$($a,)? S: Scheduler> $lease {
            #[inline]
            pub(super) fn new(buffer: Vec<u8>, origin: Origin, pool: $pool) -> Self {
                Self { buffer: ManuallyDrop::new(buffer), origin, pool }
            }

            /// Keeps the buffer instead of giving it back. [`BufferPool::put`] takes it later.
            #[must_use]
            pub fn detach(mut lease: Self) -> Vec<u8> {
                mem::take(&mut *lease.buffer)
            }
        }

        impl<$($a,)? S: Scheduler> Drop for $lease {
            #[inline(always)]
            fn drop(&mut self) {
                // SAFETY: the lease is going, so the buffer is never used again.
                self.pool.classes.put(unsafe { Own::new(&mut self.buffer) }, self.origin);
            }
        }

        impl<$($a,)? S: Scheduler> Deref for $lease {
            type Target = Vec<u8>;

            #[inline]
            fn deref(&self) -> &Vec<u8> {
                &self.buffer
            }
        }

        impl<$($a,)? S: Scheduler> DerefMut for $lease {
            #[inline]
            fn deref_mut(&mut self) -> &mut Vec<u8> {
                &mut self.buffer
            }
        }

        impl<$($a,)? S: Scheduler> AsRef<[u8]> for $lease {
            #[inline]
            fn as_ref(&self) -> &[u8] {
                &self.buffer
            }
        }

        impl<$($a,)? S: Scheduler> AsMut<[u8]> for $lease {
            #[inline]
            fn as_mut(&mut self) -> &mut [u8] {
                &mut self.buffer
            }
        }

        /// Appends, growing the buffer if need be.
        impl<$($a,)? S: Scheduler> io::Write for $lease {
            #[inline]
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                self.buffer.write(bytes)
            }

            #[inline]
            fn write_vectored(&mut self, slices: &[io::IoSlice<'_>]) -> io::Result<usize> {
                self.buffer.write_vectored(slices)
            }

            #[inline]
            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }

        impl<$($a,)? S: Scheduler> fmt::Debug for $lease {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                Vec::fmt(&self.buffer, f)
            }
        }
    };
}

buffer_lease!(BufferLease<'a, S>, &'a BufferPool<S>, 'a);
buffer_lease!(OwnedBufferLease<S>, Arc<BufferPool<S>>);
