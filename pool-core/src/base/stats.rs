//! A pool's counters, as users read them.

/// A reading of a pool's counters. See [`Pool::stats`](crate::Pool::stats).
///
/// It is exact while the pool is at rest. In use, each processor is read at a slightly different
/// moment. The hit rate is `hits / (hits + misses)`.
///
/// With the `serde` feature it can be serialized and read back. A missing field is read as zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(default))]
#[non_exhaustive]
pub struct Stats {
    /// Gets served with a cached object, steals and victim hits included. It also counts a grown buffer
    /// that a get [cut back](crate::BufferPool#current-behaviour).
    pub hits: u64,
    /// Gets that found no cached object, or only a buffer that had to be enlarged.
    pub misses: u64,
    /// Gets served from a primary chain that is not the processor's own.
    pub steals: u64,
    /// Gets served with an object that had been idle since before the last collect.
    pub victim_hits: u64,
    /// Objects that were turned away or evicted: by the filter, the limit or the off switch, as a
    /// buffer that no lease is likely to want, or by a lease's `discard`.
    pub refusals: u64,
    /// Objects that collects dropped.
    pub expiries: u64,
    /// Objects cached now.
    pub idle: usize,
    /// Their total size, in a pool with a byte limit. Zero in any other.
    pub idle_bytes: usize,
    /// Objects handed out and not yet returned. If it keeps rising, something leaks them.
    ///
    /// An object that is detached counts until it is put back. If it is dropped instead, it counts for good,
    /// so use `discard` to throw one away. An object that a constructor or a policy's function lost by
    /// panicking also counts for good. Putting one that the pool never handed out takes one off for good,
    /// though the figure never reads below zero. It reads high while a collect is dropping the pool's objects.
    pub in_use: usize,
    /// Leases of a buffer pool that came back larger than they left, because the `Vec` reallocated
    /// itself, as in `push` or `read_to_end`. Each allocated at least once, even if it was a hit.
    /// Zero in any other pool.
    pub regrown: u64,
}
