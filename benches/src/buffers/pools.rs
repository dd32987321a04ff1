//! The pools that a load can run on.

use std::io::{self, Read};
use std::mem;
use std::sync::Mutex;

use ebbpool::{BufferLease, BufferPool, runtime};
use zeropool::ZeroPool;

use super::loads::Growth;

/// A pool of byte buffers.
pub trait Buffers: Sync {
    /// Gives its buffer back when dropped.
    type Lease<'a>: Send
    where
        Self: 'a;

    /// Takes a buffer with room for `size` bytes.
    fn lease(&self, size: usize) -> Self::Lease<'_>;

    /// The bytes that the buffer has room for.
    fn capacity(lease: &Self::Lease<'_>) -> usize;

    /// Grows the buffer as writing one byte more than its capacity would.
    fn outgrow(lease: &mut Self::Lease<'_>, growth: Growth);

    /// Writes to the buffer until it has `length` bytes, for which it has room.
    fn fill(lease: &mut Self::Lease<'_>, length: usize);

    /// Takes the buffer away from the pool, with `length` bytes in it.
    fn detach(lease: Self::Lease<'_>, length: usize) -> Vec<u8>;

    /// Ages the idle buffers, in a pool that does so.
    fn collect(&self) {}
}

impl Buffers for BufferPool {
    type Lease<'a> = BufferLease<'a>;

    fn lease(&self, size: usize) -> BufferLease<'_> {
        BufferPool::lease(self, size).unwrap()
    }

    fn capacity(lease: &BufferLease<'_>) -> usize {
        lease.capacity()
    }

    fn outgrow(lease: &mut BufferLease<'_>, growth: Growth) {
        let size = lease.capacity() + 1 - lease.len();
        match growth {
            Growth::Lease => lease.reserve(size),
            Growth::Vec => Vec::reserve(lease, size),
        }
    }

    fn fill(lease: &mut BufferLease<'_>, length: usize) {
        lease.resize(length, 1);
    }

    fn detach(mut lease: BufferLease<'_>, length: usize) -> Vec<u8> {
        lease.resize(length, 0);
        BufferLease::detach(lease)
    }

    fn collect(&self) {
        runtime::collect();
    }
}

/// A `Mutex<Vec<Vec<u8>>>` that drops a buffer which would take it over its limit.
#[derive(Debug)]
pub struct LockedVec {
    limit: usize,
    idle: Mutex<Idle>,
}

#[derive(Debug, Default)]
struct Idle {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl LockedVec {
    /// With a limit of 0, this stands for having no pool.
    pub fn new(limit: usize) -> Self {
        let idle = Mutex::default();
        Self { limit, idle }
    }
}

/// A buffer from a [`LockedVec`].
#[derive(Debug)]
pub struct LockedLease<'a> {
    buffer: Vec<u8>,
    pool: &'a LockedVec,
}

impl Drop for LockedLease<'_> {
    fn drop(&mut self) {
        let mut idle = self.pool.idle.lock().unwrap();
        let size = self.buffer.capacity();
        if size > 0 && idle.bytes + size <= self.pool.limit {
            idle.bytes += size;
            self.buffer.clear();
            idle.buffers.push(mem::take(&mut self.buffer));
        }
    }
}

impl Buffers for LockedVec {
    type Lease<'a> = LockedLease<'a>;

    fn lease(&self, size: usize) -> LockedLease<'_> {
        let mut idle = self.idle.lock().unwrap();
        let mut buffer = idle.buffers.pop().unwrap_or_default();
        idle.bytes -= buffer.capacity();
        buffer.reserve_exact(size);
        LockedLease { buffer, pool: self }
    }

    fn capacity(lease: &LockedLease<'_>) -> usize {
        lease.buffer.capacity()
    }

    fn outgrow(lease: &mut LockedLease<'_>, _: Growth) {
        let buffer = &mut lease.buffer;
        buffer.reserve(buffer.capacity() + 1 - buffer.len());
    }

    fn fill(lease: &mut LockedLease<'_>, length: usize) {
        lease.buffer.resize(length, 1);
    }

    fn detach(mut lease: LockedLease<'_>, _: usize) -> Vec<u8> {
        mem::take(&mut lease.buffer)
    }
}

impl Buffers for ZeroPool {
    type Lease<'a> = zeropool::Buf<'a>;

    fn lease(&self, size: usize) -> zeropool::Buf<'_> {
        self.alloc(size)
    }

    fn capacity(lease: &zeropool::Buf<'_>) -> usize {
        lease.capacity()
    }

    /// Writing is its only way to grow.
    fn outgrow(lease: &mut zeropool::Buf<'_>, _: Growth) {
        Self::fill(lease, lease.capacity() + 1);
    }

    fn fill(lease: &mut zeropool::Buf<'_>, length: usize) {
        let more = length.saturating_sub(lease.len());
        io::copy(&mut io::repeat(1).take(more as u64), lease).unwrap();
    }

    fn detach(lease: zeropool::Buf<'_>, _: usize) -> Vec<u8> {
        lease.into_vec()
    }
}
