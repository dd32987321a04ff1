//! Byte buffers in size classes, under one byte limit.

mod lease;

use std::sync::Arc;
use std::{error, fmt, io};

use crate::ledger::{Ledger, MAX_LIMIT};
use crate::store::{Entry, Handle, Store, Taken};
use crate::{Exclusive, Scheduler, Stats};
pub use lease::{BufferLease, OwnedBufferLease};

/// The capacity of the smallest class. Class `k` holds capacities from `SMALLEST << k` to below twice
/// that, so the last holds 1 GiB.
const SMALLEST: usize = 64;
const CLASSES: usize = 25;

/// The class that holds a buffer of this capacity.
#[inline]
fn class_of(capacity: usize) -> Option<usize> {
    let class = (capacity / SMALLEST).checked_ilog2()? as usize;
    (class < CLASSES).then_some(class)
}

/// A pool of byte buffers, asked for by minimum capacity.
///
/// Buffers are kept in power-of-two classes from 64 bytes to 1 GiB, and a request looks only in its
/// own. So it gets less than four times what it asked for (at least 64 bytes), and small requests
/// never keep a huge buffer alive. A buffer that grew goes back to its new class. It is always handed
/// out empty, so safe code cannot read what it held.
///
/// # Examples
///
/// ```
/// use ebbpool::BufferPool;
/// use std::io::Write;
///
/// static BUFFERS: BufferPool = BufferPool::new(64 << 20);
///
/// let mut buffer = BUFFERS.lease(1500)?;
/// assert!(buffer.is_empty() && buffer.capacity() >= 1500);
/// write!(buffer, "{} bytes", 1500)?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct BufferPool<S: Scheduler> {
    /// They share the ledger of the first.
    classes: [Handle<Vec<u8>, S>; CLASSES],
    limit: usize,
}

impl<S: Scheduler> BufferPool<S> {
    /// An empty pool that caches at most `max_idle_bytes` of capacity, as
    /// [`Policy::max_idle_bytes`](crate::Policy::max_idle_bytes) does. Zero turns pooling off.
    ///
    /// A buffer is pooled only if its capacity, rounded up to a power of two, is within the limit.
    #[must_use]
    pub const fn new(max_idle_bytes: usize) -> Self {
        Self {
            classes: [const { Handle::new() }; CLASSES],
            limit: if max_idle_bytes < MAX_LIMIT {
                max_idle_bytes
            } else {
                MAX_LIMIT
            },
        }
    }

    /// An empty buffer with room for at least `min_capacity` bytes. It goes back when dropped.
    ///
    /// # Errors
    ///
    /// If that much cannot be allocated.
    #[inline]
    pub fn lease(&self, min_capacity: usize) -> Result<BufferLease<'_, S>, CapacityError> {
        Ok(BufferLease::new(self.get(min_capacity)?, self))
    }

    /// As [`lease`](Self::lease), but the lease keeps the pool alive instead of borrowing it.
    ///
    /// # Errors
    ///
    /// If that much cannot be allocated.
    #[inline]
    pub fn lease_owned(
        self: &Arc<Self>,
        min_capacity: usize,
    ) -> Result<OwnedBufferLease<S>, CapacityError> {
        Ok(OwnedBufferLease::new(
            self.get(min_capacity)?,
            Arc::clone(self),
        ))
    }

    /// Frees every cached buffer, as [`Pool::clear`](crate::Pool::clear) does.
    pub fn clear(&self)
    where
        S: Exclusive,
    {
        // SAFETY: no pin or rotation overlaps the closure.
        let take = || self.classes.each_ref().map(|class| unsafe { class.take() });
        Taken::drop_all(S::exclusively(take));
    }

    /// Reads the counters of all classes together, without stopping the world.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let Some(first) = self.classes[0].get() else {
            return Stats::default();
        };
        Stats {
            idle: self
                .classes
                .iter()
                .filter_map(Handle::get)
                .map(Store::len)
                .sum(),
            idle_bytes: first.ledger.in_objects(),
            ..first.ledger.stats()
        }
    }

    fn first(&self) -> &Store<Vec<u8>, S> {
        self.classes[0].get_or_init(|| Arc::new(Ledger::new(self.limit)))
    }

    #[inline]
    fn store(&self, class: usize) -> &Store<Vec<u8>, S> {
        self.classes[class].get_or_init(|| Arc::clone(&self.first().ledger))
    }

    /// The class that serves a request. One above the limit would always be empty, so there is none.
    #[inline]
    fn class_for(&self, request: usize) -> Option<usize> {
        let rounded = request.max(SMALLEST).checked_next_power_of_two();
        rounded.filter(|&it| it <= self.limit).and_then(class_of)
    }

    #[inline]
    fn get(&self, min_capacity: usize) -> Result<Vec<u8>, CapacityError> {
        let class = self.class_for(min_capacity);
        let mut found = None;
        if let Some(class) = class {
            self.store(class).get_near(&mut found);
        }
        found.map_or_else(|| self.get_far(class, min_capacity), Ok)
    }

    #[inline(never)]
    fn get_far(&self, class: Option<usize>, requested: usize) -> Result<Vec<u8>, CapacityError> {
        let mut found = None;
        match class {
            Some(class) => self.store(class).get(&mut found),
            None => self.first().count_miss(),
        }
        let mut buffer = found.unwrap_or_default();
        let capacity = class.map_or(requested, |class| SMALLEST << class);
        let reserved = buffer.try_reserve_exact(capacity);
        reserved.map_err(|_| CapacityError { requested })?;
        Ok(buffer)
    }

    #[inline]
    fn put(&self, mut buffer: Vec<u8>) {
        buffer.clear();
        let capacity = buffer.capacity();
        let mut buffer = Some(buffer);
        // A buffer that no class could have served would only crowd out those that one can.
        let class = self.class_for(capacity).and(class_of(capacity));
        match class.map(|class| self.store(class)) {
            Some(store) => {
                store.put_near(&mut buffer, capacity);
                if buffer.is_some() {
                    Self::put_far(store, buffer, capacity);
                }
            }
            // A lease whose buffer was taken has nothing to give back.
            None if capacity == 0 => {}
            None => self.first().refuse(&mut buffer),
        }
    }

    #[cold]
    #[inline(never)]
    fn put_far(store: &Store<Vec<u8>, S>, mut buffer: Option<Vec<u8>>, capacity: usize) {
        store.put(&mut buffer, capacity, Entry::Any);
    }
}

impl<S: Scheduler> fmt::Debug for BufferPool<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufferPool")
            .field("max_idle_bytes", &self.limit)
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
