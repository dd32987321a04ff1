//! Byte buffers in size classes, under one byte limit.

mod classes;
mod demand;
mod growth;
mod lease;

use std::sync::Arc;
use std::{error, fmt, io};

use crate::base::own::Own;
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::stats::Stats;
use crate::cache::Cache;
use crate::store::handle::Taken;
use classes::{Classes, Origin};
pub use lease::{BufferLease, OwnedBufferLease};

/// A pool of byte buffers, asked for by minimum capacity.
///
/// Buffers are kept in power-of-two classes from 64 bytes to 1 GiB, and a request looks only in its
/// own. So it gets less than four times what it asked for (at least 64 bytes), and small requests
/// never keep a huge buffer alive.
///
/// You need not know the size in advance. While over a third of a class's leases grow, it hands out buffers
/// that have grown already, and it forgets that when they stop. A buffer never shows what it held.
///
/// # Examples
///
/// ```
/// use ebbpool::BufferPool;
/// use std::io::{Read, Write};
///
/// static BUFFERS: BufferPool = BufferPool::new(64 << 20);
///
/// # let mut socket = &b"ping"[..];
/// let mut request = BUFFERS.lease_zeroed(1500)?; // to read into, it needs a length
/// let received = socket.read(&mut request)?;
/// request.truncate(received);
/// assert_eq!(*request, b"ping");
///
/// let mut response = BUFFERS.lease(1500)?; // to write to, it starts empty
/// write!(response, "{received} bytes")?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct BufferPool<S: Scheduler> {
    classes: Classes<S>,
}

impl<S: Scheduler> BufferPool<S> {
    /// An empty pool that caches at most `max_idle_bytes` of capacity, as
    /// [`Policy::max_idle_bytes`](crate::Policy::max_idle_bytes) does. Zero turns pooling off.
    ///
    /// A request is pooled only if its size, rounded up to a power of two, is within the limit. When
    /// the pool is full, buffers of sizes that are not in demand make room for those that are.
    #[must_use]
    pub const fn new(max_idle_bytes: usize) -> Self {
        Self {
            classes: Classes::new(max_idle_bytes, None),
        }
    }

    /// As [`new`](Self::new), for a pool with [a name](crate::Policy::name).
    #[must_use]
    pub const fn with_name(max_idle_bytes: usize, name: &'static str) -> Self {
        Self {
            classes: Classes::new(max_idle_bytes, Some(name)),
        }
    }

    /// An empty buffer with room for at least `min_capacity` bytes. It goes back when dropped.
    ///
    /// Its length is zero, so a `read` into it reads nothing: use
    /// [`lease_zeroed`](Self::lease_zeroed) for that.
    ///
    /// # Errors
    ///
    /// If that much cannot be allocated.
    #[inline(always)]
    pub fn lease(&self, min_capacity: usize) -> Result<BufferLease<'_, S>, CapacityError> {
        let (buffer, origin) = self.classes.get(min_capacity)?;
        Ok(BufferLease::new(buffer, origin, self))
    }

    /// As [`lease`](Self::lease), but the buffer holds `len` zeros, ready to be read into.
    ///
    /// # Errors
    ///
    /// If that much cannot be allocated.
    #[inline]
    pub fn lease_zeroed(&self, len: usize) -> Result<BufferLease<'_, S>, CapacityError> {
        let mut lease = self.lease(len)?;
        lease.resize(len, 0);
        Ok(lease)
    }

    /// As [`lease`](Self::lease), but the lease keeps the pool alive instead of borrowing it. That has
    /// [a cost](crate::Pool::lease_owned) when threads share the pool.
    ///
    /// # Errors
    ///
    /// If that much cannot be allocated.
    #[inline]
    pub fn lease_owned(
        self: &Arc<Self>,
        min_capacity: usize,
    ) -> Result<OwnedBufferLease<S>, CapacityError> {
        let (buffer, origin) = self.classes.get(min_capacity)?;
        Ok(OwnedBufferLease::new(buffer, origin, Arc::clone(self)))
    }

    /// Caches a buffer that was [detached](BufferLease::detach) or made elsewhere, in the class of its
    /// capacity. It is dropped if there is no room, or if nobody has leased that size and the pool has
    /// some such buffers already.
    ///
    /// The pool cannot tell what size it was leased at, so the next lease gains nothing if it has grown.
    /// Keep a buffer that grows in its lease if you can.
    ///
    /// # Examples
    ///
    /// ```
    /// use ebbpool::{BufferLease, BufferPool};
    ///
    /// let pool = BufferPool::new(1 << 20);
    /// let buffer: Vec<u8> = BufferLease::detach(pool.lease(4096)?);
    /// pool.put(buffer);
    /// assert_eq!(pool.stats().idle_bytes, 4096);
    /// # Ok::<(), ebbpool::CapacityError>(())
    /// ```
    #[inline]
    pub fn put(&self, buffer: Vec<u8>) {
        Own::with(buffer, |buffer| self.classes.put(buffer, Origin::NONE));
    }

    /// Frees every cached buffer, as [`Pool::clear`](crate::Pool::clear) does.
    pub fn clear(&self)
    where
        S: Exclusive,
    {
        // SAFETY: no pin or rotation overlaps the closure.
        let take = || (self.classes.bins.each_ref()).map(|bin| unsafe { bin.cache.handle.take() });
        Taken::drop_all(S::exclusively(take).into_iter().flatten());
    }

    /// Reads the counters of all classes together, without stopping the world.
    #[must_use]
    pub fn stats(&self) -> Stats {
        Cache::stats(self.classes.bins.iter().map(|bin| &bin.cache))
    }
}

impl<S: Scheduler> fmt::Debug for BufferPool<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufferPool")
            .field("name", &self.classes.name)
            .field("max_idle_bytes", &self.classes.limit)
            .finish_non_exhaustive()
    }
}

impl<S: Scheduler> std::panic::UnwindSafe for BufferPool<S> {}
impl<S: Scheduler> std::panic::RefUnwindSafe for BufferPool<S> {}

/// A buffer of the size asked for cannot be allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CapacityError {
    /// The capacity asked for, in bytes.
    pub requested: usize,
}

impl fmt::Display for CapacityError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot allocate a buffer of {} bytes", self.requested)
    }
}

impl error::Error for CapacityError {}

impl From<CapacityError> for io::Error {
    fn from(error: CapacityError) -> Self {
        Self::new(io::ErrorKind::OutOfMemory, error)
    }
}
