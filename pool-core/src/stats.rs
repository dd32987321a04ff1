//! A pool's counters, as users read them.

/// A reading of a pool's counters. See [`Pool::stats`](crate::Pool::stats).
///
/// It is exact while the pool is at rest. In use, each processor is read at a slightly different
/// moment. Hits in a processor's own shard are not counted, which keeps them free of the cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Gets that found no cached object.
    pub misses: u64,
    /// Gets served from another processor's primary chain.
    pub steals: u64,
    /// Gets served from the victim generation, which the next collect would have dropped.
    pub victim_hits: u64,
    /// Objects that the filter or the limit turned away.
    pub refusals: u64,
    /// Objects that collects dropped.
    pub expiries: u64,
    /// Objects cached now, in both generations.
    pub idle: usize,
    /// Their total size, in a pool with a byte limit. Zero in any other.
    pub idle_bytes: usize,
}
