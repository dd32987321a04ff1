//! The size classes of a buffer pool: which serves a request, and which keeps a buffer.

use std::sync::Arc;

use super::CapacityError;
use super::demand::Demand;
use super::growth::{Growth, TRIAL_EVERY, time_for_a_trial};
use crate::base::own::{Own, filled};
use crate::base::pin::pinned;
use crate::base::scheduler::Scheduler;
use crate::base::sync::rarely;
use crate::cache::Cache;
use crate::cache::Entry;
use crate::shard::ledger::{Event, Ledger, Limit};
use crate::store::{Settings, Store};

/// The capacity of the smallest class. Class `k` holds capacities from `SMALLEST << k` to below twice
/// that, so the last holds 1 GiB.
const SMALLEST: usize = 64;
const CLASSES: usize = 25;
/// Each class has a bin for buffers of its size, and [`CLASSES`] further on, one for those that its
/// leases grew.
pub(super) const BINS: usize = 2 * CLASSES;

/// A buffer that left its class is kept for its new one only if it is this small, and small beside the
/// limit. Such buffers together then take at most twice that.
const LARGEST_STRAY: usize = 2 << 20;
/// The bytes that `put` adds to a class that nobody has leased from.
const UNASKED_BYTES: usize = 512 << 10;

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
    /// The bin that the buffer came from, or stands in for. [`BINS`] if there is none, and for a trial
    /// [`TRIALS`] plus the class.
    bin: usize,
    /// Its capacity when it was leased.
    capacity: usize,
}

const TRIALS: usize = 2 * BINS;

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

#[inline(always)]
fn take<S: Scheduler>(cache: &Cache<Buffer, S>) -> Option<Buffer> {
    // SAFETY: it says whether it has filled the place.
    unsafe {
        filled(
            #[inline(always)]
            |out| cache.get(out),
        )
    }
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
    /// Apart from the bins, whose lines every lease reads.
    demand: [Demand; BINS],
}

impl<S: Scheduler> Settings for Classes<S> {
    fn ledger(&self) -> Arc<Ledger> {
        Arc::clone(&self.first().ledger)
    }
}

/// The settings of the first bin, which makes the ledger.
struct First(Limit, Option<&'static str>);

impl Settings for First {
    fn ledger(&self) -> Arc<Ledger> {
        Arc::new(Ledger::new(self.0, self.1))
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
            demand: [const { Demand::new() }; BINS],
        }
    }

    fn first(&self) -> &Store<Buffer, S> {
        (self.bins[0].cache.handle).get_or_init(&First(Limit::Bytes(self.limit), self.name))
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
            if let Some(buffer) = take(&self.bins[class].cache) {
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
        match take(&self.bins[grown].cache) {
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
            self.bins[0].cache.count(self, Event::Miss);
            return allocate(request, BINS);
        }
        let (grown, usual) = (class + CLASSES, self.bins[class].growth.is_usual());
        // While growth is usual only trials vote, as the leases that grow seldom start at this size.
        let origin = match (trial, usual) {
            (true, _) => TRIALS + class,
            (false, true) => grown,
            (false, false) => class,
        };
        let order = if usual {
            [grown, class]
        } else {
            [class, grown]
        };
        for bin in order {
            let cache = &self.bins[bin].cache;
            let used = bin == order[0] || cache.handle.get().is_some();
            // SAFETY: it says whether it has filled the place.
            match unsafe { filled(|out| used && cache.get_cold(self, out, false)) } {
                Some(mut buffer) => {
                    if bin == grown && origin != grown {
                        // A new buffer would do, but would leave this one to spare.
                        buffer.shrink_to(SMALLEST << class);
                    }
                    return Ok(leased(buffer, origin));
                }
                None => self.demand[bin].note_miss(),
            }
        }
        self.bins[0].cache.count(self, Event::Miss);
        allocate(SMALLEST << class, origin)
    }

    #[inline(always)]
    pub(super) fn put(&self, mut buffer: Own<'_, Buffer>, Origin { bin, capacity }: Origin) {
        buffer.clear();
        match self.bins.get(bin) {
            // There is nothing to learn from it.
            Some(Bin { cache, growth }) if buffer.capacity() == capacity && growth.is_unknown() => {
                if let Some(buffer) = cache.put(buffer, capacity, true) {
                    self.put_cold(buffer, bin);
                }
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
        let refused = match self.bin_for(capacity, origin) {
            Some(bin) => self.put_in(bin, buffer),
            None => Some(buffer),
        };
        if let Some(buffer) = refused {
            self.bins[0].cache.refuse(self, buffer);
        }
    }

    /// Learns from a returning buffer, and chooses the bin to keep it, if any.
    fn bin_for(&self, capacity: usize, origin: usize) -> Option<usize> {
        let (class, reached) = (origin % CLASSES, class_of(capacity));
        let (growth, grew_to) = (&self.bins[class].growth, reached.filter(|&it| it > class));
        match origin {
            ..CLASSES => growth.record(grew_to, 1),
            TRIALS.. => growth.record(grew_to, TRIAL_EVERY),
            _ => {}
        }
        let reached = reached.filter(|_| capacity <= self.limit)?;
        let was_leased = origin != BINS;
        if was_leased && reached == class {
            return Some(class);
        }
        if was_leased && grew_to.is_some() && growth.expects(reached) {
            return Some(class + CLASSES);
        }
        // One that no class could have served would only crowd out those that one can.
        if class_for(capacity) >= self.usable {
            return None;
        }
        // Nobody may ever ask for this size. A class in demand gets its buffers by its own misses.
        let wanted = if was_leased {
            capacity <= LARGEST_STRAY.min(self.limit / 32) && self.len(reached) == 0
        } else {
            self.demand[reached].exists() || self.len(reached) < UNASKED_BYTES.div_ceil(capacity)
        };
        wanted.then_some(reached)
    }

    /// If the pool is full, it evicts until there is room, from the largest class down.
    fn put_in<'v>(&self, bin: usize, buffer: Own<'v, Buffer>) -> Option<Own<'v, Buffer>> {
        let (cache, capacity) = (&self.bins[bin].cache, buffer.capacity());
        let put = |buffer| cache.put_cold(self, buffer, capacity, Entry::Any);
        let mut result = put(buffer);
        while result.is_some() && self.bins.iter().any(|bin| bin.cache.reclaim()) {
            result = result.and_then(put);
        }
        if result.is_none()
            || !self.first().members.is_pooling()
            || !self.demand[bin].note_refusal()
        {
            return result;
        }
        let others = (0..CLASSES)
            .rev()
            .flat_map(|class| [class + CLASSES, class]);
        for other in others.filter(|&other| other != bin) {
            let (other, demand) = (&self.bins[other].cache, &self.demand[other]);
            if other.handle.get().is_none() || demand.sits_out() {
                continue;
            }
            while other.evict(self) {
                demand.note_loss();
                result = result.and_then(put);
                if result.is_none() {
                    return result;
                }
            }
        }
        result
    }
}
