//! The size classes of a buffer pool: which serves a request, and which keeps a buffer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::CapacityError;
use super::growth::{Growth, time_for_a_trial};
use crate::Scheduler;
use crate::base::own::Own;
use crate::base::sync::rarely;
use crate::cache::{Cache, Settings};
use crate::generation::shard::Entry;
use crate::limit::{Event, Ledger, Limit};
use crate::registry::Member;
use crate::store::{Store, pinned};

/// The capacity of the smallest class. Class `k` holds capacities from `SMALLEST << k` to below twice
/// that, so the last holds 1 GiB.
const SMALLEST: usize = 64;
const CLASSES: usize = 25;
/// Each class has a bin for buffers of its size, and [`CLASSES`] further on, one for those that its
/// leases grew.
pub(super) const BINS: usize = 2 * CLASSES;

type Buffer = Vec<u8>;

/// The class of a capacity that is at least the smallest. It may be beyond the last.
#[inline(always)]
fn class_of(capacity: usize) -> Option<usize> {
    Some((capacity / SMALLEST).checked_ilog2()? as usize)
}

/// The smallest class whose buffers all have room for `request`. It may be beyond the last.
#[inline(always)]
fn class_for(request: usize) -> usize {
    ((request.max(SMALLEST) - 1).ilog2() + 1 - SMALLEST.ilog2()) as usize
}

/// What a lease remembers for its way back.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    /// The bin that the buffer came from, or stands in for. [`BINS`] if there is none.
    bin: usize,
    /// Its capacity when it was leased.
    capacity: usize,
}

impl Origin {
    pub(super) const NONE: Self = Self {
        bin: BINS,
        capacity: 0,
    };
}

#[inline(always)]
fn leased(buffer: Buffer, bin: usize) -> (Buffer, Origin) {
    let capacity = buffer.capacity();
    (buffer, Origin { bin, capacity })
}

pub(super) struct Bin<S: Scheduler> {
    pub(super) cache: Cache<Buffer, S>,
    /// In a bin of grown buffers, it stays unknown.
    growth: Growth,
}

type Leased = Result<(Buffer, Origin), CapacityError>;

pub(super) struct Classes<S: Scheduler> {
    /// They share the ledger of the first.
    pub(super) bins: [Bin<S>; BINS],
    /// The number of classes within the limit. One above it would always be empty.
    usable: usize,
    pub(super) limit: usize,
    pub(super) name: Option<&'static str>,
    /// When each bin last missed, and the time before. Time is the count of all misses.
    missed_at: [[AtomicU64; 2]; BINS],
    misses: AtomicU64,
}

impl<S: Scheduler> Settings for Classes<S> {
    fn ledger(&self) -> Arc<Ledger> {
        Arc::clone(&self.first().ledger)
    }

    fn min_idle(&self) -> usize {
        0
    }
}

impl<S: Scheduler> Classes<S> {
    pub(super) const fn new(limit: usize, name: Option<&'static str>) -> Self {
        let limit = Limit::clamp(limit);
        let within = (usize::BITS - (limit / SMALLEST).leading_zeros()) as usize;
        Self {
            bins: [const {
                Bin {
                    cache: Cache::new(),
                    growth: Growth::new(),
                }
            }; BINS],
            usable: if within < CLASSES { within } else { CLASSES },
            limit,
            name,
            missed_at: [const { [const { AtomicU64::new(0) }; 2] }; BINS],
            misses: AtomicU64::new(0),
        }
    }

    fn first(&self) -> &Store<Buffer, S> {
        let ledger = || Arc::new(Ledger::new(Limit::Bytes(self.limit), self.name));
        self.bins[0].cache.handle.get_or_init(|| (ledger(), 0))
    }

    /// The number of buffers in a bin.
    pub(super) fn len(&self, bin: usize) -> usize {
        let store = self.bins[bin].cache.handle.get();
        store.map_or(0, |store| pinned::<S, _>(|pin| store.len(pin)))
    }

    #[inline(always)]
    pub(super) fn get(&self, request: usize) -> Leased {
        let class = class_for(request);
        // A class beyond the limit has an empty bin.
        if class < CLASSES && !self.bins[class].growth.is_usual() {
            if let Some(buffer) = self.bins[class].cache.get() {
                return Ok(leased(buffer, class));
            }
        }
        rarely();
        let (buffer, origin) = self.get_growing(request)?;
        Ok((
            Own::with(
                buffer,
                #[inline(always)]
                |it| it.into_inner(),
            ),
            origin,
        ))
    }

    #[inline(never)]
    fn get_growing(&self, request: usize) -> Leased {
        let class = class_for(request);
        if class >= CLASSES || !self.bins[class].growth.is_usual() {
            return self.get_cold(request, false);
        }
        if time_for_a_trial() {
            return self.get_cold(request, true);
        }
        let grown = class + CLASSES;
        match self.bins[grown].cache.get() {
            Some(buffer) => Ok(leased(buffer, grown)),
            None => self.get_cold(request, false),
        }
    }

    #[cold]
    #[inline(never)]
    fn get_cold(&self, request: usize, trial: bool) -> Leased {
        let class = class_for(request);
        let allocate = |capacity, bin| {
            let mut buffer = Vec::new();
            let reserved = buffer.try_reserve_exact(capacity);
            reserved.map_err(|_| CapacityError { requested: request })?;
            Ok(leased(buffer, bin))
        };
        if class >= self.usable {
            self.first().count(Event::Miss);
            return allocate(request, BINS);
        }
        let grown = self.bins[class]
            .growth
            .is_usual()
            .then_some(class + CLASSES);
        for bin in grown.into_iter().chain([class]) {
            if let Some(mut buffer) = self.bins[bin].cache.get_cold(self, bin == class) {
                if !trial || bin == class {
                    return Ok(leased(buffer, bin));
                }
                // A new buffer would do for the trial, but would leave a grown one to spare.
                buffer.shrink_to(SMALLEST << class);
                return Ok(leased(buffer, class));
            }
            let [last, before] = &self.missed_at[bin];
            let now = self.misses.fetch_add(1, Relaxed) + 1;
            before.store(last.swap(now, Relaxed), Relaxed);
        }
        allocate(SMALLEST << class, class)
    }

    #[inline(always)]
    pub(super) fn put(&self, mut buffer: Own<'_, Buffer>, Origin { bin, capacity }: Origin) {
        buffer.clear();
        match self.bins.get(bin) {
            // There is nothing to learn from it.
            Some(Bin { cache, growth }) if buffer.capacity() == capacity && growth.is_unknown() => {
                cache.put(buffer, capacity, |it| self.put_cold(it, bin));
            }
            _ => self.put_cold(buffer, bin),
        }
    }

    #[cold]
    #[inline(never)]
    fn put_cold(&self, buffer: Own<'_, Buffer>, origin: usize) {
        let capacity = buffer.capacity();
        // A lease whose buffer was taken has nothing to give back.
        if capacity == 0 {
            return;
        }
        let reached = class_of(capacity);
        if origin < CLASSES {
            (self.bins[origin].growth).record(reached.filter(|&reached| reached > origin));
        }
        let leased = (origin < BINS).then_some(origin % CLASSES);
        let bin = match (leased, reached) {
            _ if capacity > self.limit => None,
            (Some(class), Some(reached))
                if reached > class && self.bins[class].growth.expects(reached) =>
            {
                Some(class + CLASSES)
            }
            (Some(class), Some(reached)) if reached == class => Some(class),
            // One that no class could have served would only crowd out those that one can.
            _ if class_for(capacity) >= self.usable => None,
            // Nobody may ever ask for this size, so one of it is enough. A class in demand gets more
            // by its own misses.
            (Some(_), reached) => reached.filter(|&reached| self.len(reached) == 0),
            (None, reached) => reached,
        };
        let refused = match bin {
            Some(bin) => self.put_in(bin, buffer).err(),
            None => Some(buffer),
        };
        if let Some(buffer) = refused {
            self.first().refuse(buffer);
        }
    }

    fn put_in<'v>(&self, bin: usize, buffer: Own<'v, Buffer>) -> Result<(), Own<'v, Buffer>> {
        let capacity = buffer.capacity();
        let put = |buffer| {
            self.bins[bin]
                .cache
                .put_cold(self, buffer, capacity, Entry::Any)
        };
        put(buffer).or_else(|buffer| match self.evict_for(bin, capacity) {
            0 => Err(buffer),
            _ => put(buffer),
        })
    }

    /// Drops cold buffers until `bytes` are free or none is left, and returns the bytes freed.
    ///
    /// A bin is cold beside `hot` if that has missed twice since it last did. So one rare request evicts
    /// nothing, and two bins that both keep missing do not rob each other. A bin in use that is robbed
    /// misses, and the next choice is a colder one.
    fn evict_for(&self, hot: usize, bytes: usize) -> usize {
        let last_miss = |bin: usize| self.missed_at[bin][0].load(Relaxed);
        let mut bins: [_; BINS] = std::array::from_fn(|bin| (last_miss(bin), bin));
        bins.sort_unstable();
        let since = self.missed_at[hot][1].load(Relaxed);
        let cold = bins.iter().filter(|&&(at, bin)| at < since && bin != hot);
        let mut freed = 0;
        for store in cold.filter_map(|&(_, bin)| self.bins[bin].cache.handle.get()) {
            while let Some(weight) = (freed < bytes).then(|| store.evict()).flatten() {
                freed += weight;
            }
        }
        freed
    }
}
