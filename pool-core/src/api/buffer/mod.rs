//! Buffers in size classes, under one byte limit.

mod bins;
mod block;
mod classes;
mod lease;
mod origin;
mod sizes;
mod vec_pool;
mod vectors;

use std::sync::Arc;
use std::{error, fmt, io};

use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::stats::Stats;
pub use lease::{BufferLease, OwnedBufferLease, OwnedVecLease, VecLease};
use origin::Origin;
pub use vec_pool::VecPool;
use vectors::Vectors;

/// A pool of byte buffers, asked for by minimum capacity.
///
/// A lease is empty, has at least the capacity asked for, and may grow. The idle buffers together never
/// exceed the pool's limit, and they expire as a [`Pool`](crate::Pool)'s objects do. Do not rely on a
/// buffer's exact capacity, nor on which buffers a full pool keeps.
///
/// # Current behaviour
///
/// Buffers are kept in *classes*, one for each doubling of size up to 1 GiB. A lease gets a buffer of its
/// class, enlarged if need be. If it grows through its own methods (`Write`, `BufMut`, `reserve` and
/// `extend_from_slice`), it swaps its buffer for a larger cached one. A buffer that grew through
/// `&mut Vec` serves its old class when that has no other, so a small request may get a large buffer.
/// Such leases together hold at most half the limit more than their classes. A small buffer replaces
/// the grown one once a collect has passed since it came back grown.
///
/// A full pool drops the buffer that comes back. If that size then misses, buffers that have lain unused
/// since make room for it.
///
/// # Secrets
///
/// Safe code never sees what a buffer held. To have the bytes erased, see [`wiping`](Self::wiping).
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
    vectors: Vectors<u8, S>,
}

impl<S: Scheduler> BufferPool<S> {
    /// An empty pool that caches at most `max_idle_bytes` of capacity, as
    /// [`Policy::max_idle_bytes`](crate::Policy::max_idle_bytes) does. Zero turns pooling off.
    ///
    /// Twice the capacity that leases hold at their peak is usually enough. A buffer that is larger than
    /// the limit is never cached.
    #[must_use]
    pub const fn new(max_idle_bytes: usize) -> Self {
        Self {
            vectors: Vectors::new(max_idle_bytes),
        }
    }

    /// The same as [`new`](Self::new) and then [`name`](Self::name).
    #[must_use]
    pub const fn with_name(max_idle_bytes: usize, name: &'static str) -> Self {
        Self::new(max_idle_bytes).name(name)
    }

    /// Has the pool zero the whole capacity of each buffer that comes back, in a way that the compiler
    /// cannot remove. That covers one which it then refuses, and one which a lease swaps as it grows.
    ///
    /// It cannot reach a buffer that is detached or replaced, or the block that a `Vec` frees when it grows
    /// or shrinks by itself, as in `push`, `resize`, `shrink_to` or `read_to_end(&mut lease)`. So call
    /// [`reserve`](BufferLease::reserve) first, or read with [`io::copy`].
    ///
    /// # Examples
    ///
    /// ```
    /// static SECRETS: ebbpool::BufferPool = ebbpool::BufferPool::new(1 << 20).wiping();
    ///
    /// SECRETS.lease(64)?.extend_from_slice(b"password"); // erased as the lease ends
    /// # Ok::<(), ebbpool::CapacityError>(())
    /// ```
    #[must_use]
    pub const fn wiping(mut self) -> Self {
        self.vectors.classes.wipes = true;
        self
    }

    /// Gives a pool that has not been used yet [a name](crate::Policy::name).
    ///
    /// # Examples
    ///
    /// ```standalone_crate
    /// static POOL: ebbpool::BufferPool = ebbpool::BufferPool::new(1 << 20).passive().name("codec");
    ///
    /// drop(POOL.lease(100));
    /// assert_eq!(ebbpool::named_pools(), [("codec", POOL.stats())]);
    /// ```
    #[must_use]
    pub const fn name(mut self, name: &'static str) -> Self {
        self.vectors.classes.bins.settings.options.name = Some(name);
        self
    }

    /// For a pool inside a library. See [`Policy::passive`](crate::Policy::passive).
    ///
    /// When such a pool replaces a grown buffer, it asks for no trim, so glibc may keep that memory resident.
    #[must_use]
    pub const fn passive(mut self) -> Self {
        self.vectors.classes.bins.settings.options.is_passive = true;
        self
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
        let leased = self.vectors.get(min_capacity)?;
        Ok(BufferLease::new(leased, self))
    }

    /// As [`lease`](Self::lease), but the buffer holds `len` zeros, ready to be read into. As with
    /// `vec![0; len]`, a new buffer takes memory only as its pages are written.
    ///
    /// A cached buffer is zeroed again, so this saves only the allocation. To save the zeroing too, keep
    /// full-length buffers in a plain [`Pool`](crate::Pool) with no reset.
    ///
    /// # Errors
    ///
    /// If that much cannot be allocated.
    #[inline]
    pub fn lease_zeroed(&self, len: usize) -> Result<BufferLease<'_, S>, CapacityError> {
        Ok(BufferLease::new(self.vectors.get_zeroed(len)?, self))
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
        let leased = self.vectors.get(min_capacity)?;
        Ok(OwnedBufferLease::new(leased, Arc::clone(self)))
    }

    /// Caches a buffer that was [detached](BufferLease::detach) or made elsewhere, in the class of its
    /// capacity. The pool may drop it instead: at present, if there is no room, or if nobody has leased
    /// that size and the pool has 512 KiB of such buffers already.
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
        self.vectors.put(buffer, Origin::FOREIGN);
    }

    /// Frees every cached buffer, as [`Pool::clear`](crate::Pool::clear) does.
    pub fn clear(&self)
    where
        S: Exclusive,
    {
        self.vectors.clear();
    }

    /// Reads the counters of all classes together, without stopping the world.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.vectors.classes.bins.stats()
    }
}

impl<S: Scheduler> fmt::Debug for BufferPool<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.vectors.classes.fmt("BufferPool", f)
    }
}

impl<S: Scheduler> std::panic::UnwindSafe for BufferPool<S> {}
impl<S: Scheduler> std::panic::RefUnwindSafe for BufferPool<S> {}

/// A buffer of the size asked for cannot be allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CapacityError {
    /// The capacity asked for, in bytes. It is `usize::MAX` if that overflows.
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
