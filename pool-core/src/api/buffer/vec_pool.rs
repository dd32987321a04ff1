//! Vectors of any element type in size classes, under one byte limit.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::CapacityError;
use super::lease::{OwnedVecLease, VecLease};
use super::origin::Origin;
use super::vectors::Vectors;
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::stats::Stats;

/// A pool of `Vec<T>`, asked for by minimum capacity.
///
/// It keeps the rules of a [`BufferPool`](crate::BufferPool). Capacities are in elements, while classes
/// and the limit are in bytes. A vector of zero-sized elements has no memory, and so is never cached.
///
/// A vector's elements are dropped as it comes back, on that thread and outside any pin. If some of
/// their destructors panic, the rest still run, the vector is cached, and the first panic is resumed.
///
/// # Examples
///
/// ```
/// use ebbpool::VecPool;
///
/// static SERIES: VecPool<(i64, f64)> = VecPool::new(16 << 20);
///
/// let mut samples = SERIES.lease(20)?;
/// samples.push((1_700_000_000, 0.5));
/// drop(samples);
/// assert!(SERIES.lease(20)?.is_empty());
/// # Ok::<(), ebbpool::CapacityError>(())
/// ```
pub struct VecPool<T: Send + 'static, S: Scheduler> {
    pub(super) vectors: Vectors<T, S>,
}

impl<T: Send + 'static, S: Scheduler> VecPool<T, S> {
    /// An empty pool that caches at most `max_idle_bytes` of capacity. Zero turns pooling off.
    #[must_use]
    pub const fn new(max_idle_bytes: usize) -> Self {
        let vectors = Vectors::new(max_idle_bytes);
        Self { vectors }
    }

    /// The same as [`new`](Self::new) and then [`name`](Self::name).
    #[must_use]
    pub const fn with_name(max_idle_bytes: usize, name: &'static str) -> Self {
        Self::new(max_idle_bytes).name(name)
    }

    /// Gives a pool that has not been used yet [a name](crate::Policy::name).
    ///
    /// # Examples
    ///
    /// ```standalone_crate
    /// static POOL: ebbpool::VecPool<u32> = ebbpool::VecPool::new(1 << 20).passive().name("codec");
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
    #[must_use]
    pub const fn passive(mut self) -> Self {
        self.vectors.classes.bins.settings.options.is_passive = true;
        self
    }

    /// An empty vector with room for at least `min_capacity` elements. It goes back when dropped.
    ///
    /// # Errors
    ///
    /// If that much cannot be allocated, or its size in bytes overflows.
    #[inline(always)]
    pub fn lease(&self, min_capacity: usize) -> Result<VecLease<'_, T, S>, CapacityError> {
        let leased = self.vectors.get(min_capacity)?;
        Ok(VecLease::new(leased, self))
    }

    /// As [`lease`](Self::lease), but the lease keeps the pool alive instead of borrowing it. That has
    /// [a cost](crate::Pool::lease_owned) when threads share the pool.
    ///
    /// # Errors
    ///
    /// As for `lease`.
    #[inline]
    pub fn lease_owned(
        self: &Arc<Self>,
        min_capacity: usize,
    ) -> Result<OwnedVecLease<T, S>, CapacityError> {
        let leased = self.vectors.get(min_capacity)?;
        Ok(OwnedVecLease::new(leased, Arc::clone(self)))
    }

    /// Empties and caches a vector that was detached or made elsewhere, as
    /// [`BufferPool::put`](crate::BufferPool::put) does.
    #[inline]
    pub fn put(&self, vector: Vec<T>) {
        self.vectors.put(vector, Origin::FOREIGN);
    }

    /// Frees every cached vector, as [`Pool::clear`](crate::Pool::clear) does.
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

impl<T: Send + 'static, S: Scheduler> fmt::Debug for VecPool<T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.vectors.classes.fmt("VecPool", f)
    }
}

impl<T: Send + 'static, S: Scheduler> UnwindSafe for VecPool<T, S> {}
impl<T: Send + 'static, S: Scheduler> RefUnwindSafe for VecPool<T, S> {}
