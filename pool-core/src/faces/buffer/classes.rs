//! The one implementation of both buffer pools: which bin serves a request, and which keeps a buffer.
//!
//! Each class has two *bins*, and each bin is a cache. One holds buffers of the class's size. The other
//! holds those that its leases grew through `&mut Vec`. All share one limit.

use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, hint, mem};

use super::CapacityError;
use super::memory::{allocate, clear, wipe};
use super::sizes::{CLASSES, bytes_of, class_for};
use crate::base::own::{Own, fill_by_call};
use crate::base::pin::pinned;
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::stats::Stats;
use crate::base::sync::unmodelled::{AtomicBool, AtomicUsize};
use crate::base::unwind::Panics;
use crate::cache::{Cache, Entry};
use crate::shard::ledger::{Event, Ledger, Limit};
use crate::store::Settings;
use crate::store::handle::Taken;

/// The bin of a class's grown buffers is [`CLASSES`] after its own.
const BINS: usize = 2 * CLASSES;
/// In place of a bin, for a buffer that was leased at a size which is not pooled.
const UNPOOLED: usize = BINS;
/// The bytes that `put` adds to a class that no lease has asked for.
const UNASKED_BYTES: usize = 512 << 10;

/// What a lease remembers for its way back.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    /// The bin that the buffer came from, or was made for.
    bin: usize,
    /// Its capacity when it was leased.
    capacity: usize,
}

impl Origin {
    /// A buffer that was not leased.
    pub(super) const FOREIGN: Self = Self {
        bin: UNPOOLED + 1,
        capacity: 0,
    };
}

/// Why a buffer is wanted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Lease,
    /// A lease whose elements may be zero bytes. A buffer that is new comes with the length asked for.
    Zeros,
    /// A lease has outgrown its buffer.
    Growth,
}

pub(super) type Leased<T> = Result<(Vec<T>, Origin), CapacityError>;
type Binned = Result<usize, CapacityError>;
type Place<T> = MaybeUninit<Vec<T>>;

pub(super) struct Classes<T: Send + 'static, S: Scheduler> {
    /// They share the ledger of the first.
    bins: [Cache<Vec<T>, S>; BINS],
    limit: usize,
    name: Option<&'static str>,
    pub(super) wipes: bool,
    pub(super) is_passive: bool,
    marks: [Marks; CLASSES],
    /// The bytes by which the grown buffers on lease exceed their classes.
    surplus: AtomicUsize,
}

/// What the pool has seen of one class. Threads may race on it, which does no harm.
struct Marks {
    /// Whether a lease has asked for it.
    asked: AtomicBool,
    /// Whether the limit has ever had no room for one of its buffers.
    refused: AtomicBool,
    /// The bytes that it must still drop before it looks for room again.
    backoff: AtomicUsize,
    /// The size of the last buffer that its bin of grown ones took. It stands for all that are there.
    grown_bytes: AtomicUsize,
}

/// The settings of the first bin, which makes the ledger.
struct First(usize, Option<&'static str>, bool);

impl Settings for First {
    fn ledger(&self) -> Arc<Ledger> {
        let ledger = Ledger::new(Limit::Bytes(self.0), self.1, self.2);
        // No class can evict what a shard keeps under its allowance, so hold half of those back.
        ledger.grant(self.0 / 8);
        Arc::new(ledger)
    }
}

impl<T: Send + 'static, S: Scheduler> Settings for Classes<T, S> {
    fn ledger(&self) -> Arc<Ledger> {
        let first = First(self.limit, self.name, self.is_passive);
        Arc::clone(&self.bins[0].handle.get_or_init(&first).ledger)
    }
}

impl<T: Send + 'static, S: Scheduler> Classes<T, S> {
    pub(super) const fn new(limit: usize, name: Option<&'static str>) -> Self {
        Self {
            bins: [const { Cache::new() }; BINS],
            limit: Limit::clamp(limit),
            name,
            wipes: false,
            is_passive: false,
            marks: [const {
                Marks {
                    asked: AtomicBool::new(false),
                    refused: AtomicBool::new(false),
                    backoff: AtomicUsize::new(0),
                    grown_bytes: AtomicUsize::new(0),
                }
            }; CLASSES],
            surplus: AtomicUsize::new(0),
        }
    }

    /// The elements that a buffer of `class` has room for.
    fn capacity_of(class: usize) -> usize {
        bytes_of(class) / size_of::<T>().max(1)
    }

    /// The class of a request. It may be beyond the last.
    #[inline(always)]
    fn class_of_request(request: usize) -> usize {
        class_for(request.max(1).saturating_mul(size_of::<T>()))
    }

    /// Whether buffers of `class` can be cached at all.
    fn has(&self, class: usize) -> bool {
        class < CLASSES && size_of::<T>() > 0 && bytes_of(class) <= self.limit
    }

    /// The class whose requests a buffer of this capacity can serve with least to spare.
    fn class_of_buffer(capacity: usize) -> Option<usize> {
        let above = class_for(capacity * size_of::<T>()).min(CLASSES - 1);
        let class = (0..=above).rfind(|&class| Self::capacity_of(class) <= capacity)?;
        // Large elements give several classes the same capacity, and requests use the first.
        Some(class_for(Self::capacity_of(class) * size_of::<T>()))
    }

    /// The largest size to which growth is pooled.
    fn most_growth(&self) -> usize {
        self.limit / 16
    }

    /// Whether a lease that grows into `class` is served from it.
    fn pools(&self, class: usize) -> bool {
        self.has(class)
            && (bytes_of(class) <= self.most_growth() || self.marks[class].asked.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn get(&self, request: usize, purpose: Purpose) -> Leased<T> {
        let (mut bin, mut place) = (Self::class_of_request(request), MaybeUninit::uninit());
        if bin >= CLASSES || !self.bins[bin].get(&mut place) {
            bin = fill_by_call(&mut place, |out| self.get_cold(request, purpose, out))?;
        }
        // SAFETY: one step or the other has filled it.
        let buffer = unsafe { place.assume_init() };
        let capacity = buffer.capacity();
        // SAFETY: a `Vec` never allocates more than `isize::MAX` bytes. `put` empties each buffer
        // before it is cached, and `miss` sets a length only for `Purpose::Zeros`. These hints
        // spare each caller two tests.
        unsafe {
            hint::assert_unchecked(size_of::<T>() == 0 || capacity <= isize::MAX as usize);
            hint::assert_unchecked(purpose == Purpose::Zeros || buffer.is_empty());
        }
        Ok((buffer, Origin { bin, capacity }))
    }

    /// Fills `out`, and returns the bin for its [`Origin`].
    #[cold]
    #[inline(never)]
    fn get_cold(&self, request: usize, purpose: Purpose, out: &mut Place<T>) -> Binned {
        let class = Self::class_of_request(request);
        if self.has(class) && purpose != Purpose::Growth && !self.marks[class].asked.load(Relaxed) {
            self.marks[class].asked.store(true, Relaxed);
        }
        if !self.pools(class) {
            out.write(self.miss(request, request.max(1), purpose)?);
            return Ok(UNPOOLED);
        }
        if self.bins[class].get_cold(self, out, None).is_some() {
            return Ok(class);
        }
        let grown = &self.bins[class + CLASSES];
        let Some(hit) = grown
            .handle
            .get()
            .and_then(|_| grown.get_cold(self, out, None))
        else {
            out.write(self.miss(request, Self::capacity_of(class), purpose)?);
            return Ok(class);
        };
        // SAFETY: a hit fills the place.
        let buffer = unsafe { out.assume_init_mut() };
        let surplus = Self::surplus_of(buffer.capacity(), class);
        let lend = |lent: usize| Some(lent + surplus).filter(|&it| it <= self.limit / 8);
        // Cutting it back after each collect keeps small leases from holding on to it for good.
        if hit != Event::VictimHit && self.surplus.fetch_update(Relaxed, Relaxed, lend).is_ok() {
            return Ok(class + CLASSES);
        }
        buffer.shrink_to(Self::capacity_of(class));
        Ok(class)
    }

    fn surplus_of(capacity: usize, class: usize) -> usize {
        (capacity - Self::capacity_of(class)) * size_of::<T>()
    }

    fn miss(
        &self,
        request: usize,
        capacity: usize,
        purpose: Purpose,
    ) -> Result<Vec<T>, CapacityError> {
        let buffer = allocate::<T>(capacity, purpose == Purpose::Zeros);
        // A buffer with no memory never comes back, so it is not in use.
        let is_real = buffer.is_some() && size_of::<T>() > 0;
        let event = if is_real {
            Event::Miss
        } else {
            Event::MissWithNothing
        };
        self.bins[0].count(self, event);
        let requested = request.saturating_mul(size_of::<T>());
        let mut buffer = buffer.ok_or(CapacityError { requested })?;
        if purpose == Purpose::Zeros {
            // SAFETY: it has that capacity, and the purpose says that zeros are elements.
            unsafe { buffer.set_len(request) };
        }
        Ok(buffer)
    }

    /// Moves a lease's elements to a buffer with room for `more`, and takes the old buffer back.
    #[cold]
    pub(super) fn grow(&self, buffer: &mut Vec<T>, origin: &mut Origin, more: usize) {
        let request = buffer
            .len()
            .saturating_add(more)
            .max(buffer.capacity().saturating_mul(2));
        if !self.wipes && !self.pools(Self::class_of_request(request)) {
            // The allocator may do this with no copy.
            return buffer.reserve(more);
        }
        // `Vec` reports an impossible size in its usual way.
        let by_vec = |_| (Vec::with_capacity(request), Origin::FOREIGN);
        let (mut new, from) = self.get(request, Purpose::Growth).unwrap_or_else(by_vec);
        new.append(buffer);
        let (old, origin) = (mem::replace(buffer, new), mem::replace(origin, from));
        Own::with(old, |old| self.put(old, origin));
    }

    #[inline(always)]
    pub(super) fn put(&self, mut buffer: Own<'_, Vec<T>>, origin: Origin) {
        let mut panics = Panics::default();
        clear(&mut buffer, &mut panics);
        let Origin { bin, capacity } = origin;
        let left = if bin < CLASSES && buffer.capacity() == capacity && !self.wipes {
            self.bins[bin].put(buffer, capacity * size_of::<T>(), true)
        } else {
            Some(buffer)
        };
        if let Some(buffer) = left {
            self.put_cold(buffer, bin, capacity);
        }
        panics.resume();
    }

    #[cold]
    #[inline(never)]
    fn put_cold(&self, mut buffer: Own<'_, Vec<T>>, origin: usize, leased_capacity: usize) {
        // Stop counting this lease's surplus, unless the buffer came back smaller. In that case the
        // user may have swapped the large buffer out and kept it, so it stays counted, as after
        // `detach`.
        if (CLASSES..BINS).contains(&origin) && buffer.capacity() >= leased_capacity {
            (self.surplus).fetch_sub(Self::surplus_of(leased_capacity, origin - CLASSES), Relaxed);
        }
        if buffer.capacity() * size_of::<T>() == 0 {
            return;
        }
        if self.wipes {
            wipe(&mut buffer);
        }
        let refused = match self.bin_for(buffer.capacity(), origin) {
            Some(bin) => self.put_in(bin, buffer),
            None => Some(buffer),
        };
        if let Some(buffer) = refused {
            self.bins[0].refuse(self, buffer);
        }
    }

    /// The bin to keep a returning buffer, if any.
    fn bin_for(&self, capacity: usize, origin: usize) -> Option<usize> {
        let (bytes, class) = (capacity * size_of::<T>(), Self::class_of_buffer(capacity)?);
        match (origin < BINS).then_some(origin % CLASSES) {
            Some(leased) if class == leased => return Some(class),
            Some(leased) if class > leased && bytes <= self.most_growth() => {
                // No more than this could be lent at once.
                let has_room = self.held(leased + CLASSES) < self.limit / 8;
                has_room.then(|| self.marks[leased].grown_bytes.store(bytes, Relaxed))?;
                return Some(leased + CLASSES);
            }
            _ => {}
        }
        // It is possible that no lease will ever ask for this size, so keep only a few such
        // buffers.
        let most = if origin == Origin::FOREIGN.bin {
            UNASKED_BYTES.div_ceil(bytes)
        } else {
            usize::from(bytes <= self.most_growth())
        };
        let is_wanted = self.marks[class].asked.load(Relaxed) || self.len(class) < most;
        (self.has(class_for(bytes)) && is_wanted).then_some(class)
    }

    fn len(&self, bin: usize) -> usize {
        let store = self.bins[bin].handle.get();
        store.map_or(0, |store| pinned::<S, _>(|pin| store.len(pin)))
    }

    /// About how many bytes lie in `bin`.
    fn held(&self, bin: usize) -> usize {
        let grown = bin
            .checked_sub(CLASSES)
            .map(|class| self.marks[class].grown_bytes.load(Relaxed));
        self.len(bin)
            .saturating_mul(grown.unwrap_or_else(|| bytes_of(bin)))
    }

    /// Caches `buffer`, making room if the pool is full. It hands the buffer back if that fails.
    fn put_in<'v>(&self, bin: usize, buffer: Own<'v, Vec<T>>) -> Option<Own<'v, Vec<T>>> {
        let (cache, bytes) = (&self.bins[bin], buffer.capacity() * size_of::<T>());
        let put = |buffer| cache.put_cold(self, buffer, bytes, Entry::Any);
        let mut buffer = put(buffer)?;
        let Marks {
            refused, backoff, ..
        } = &self.marks[bin % CLASSES];
        // Looking for room visits every shard of every class, which costs far more than a small buffer.
        let less = |left: usize| left.checked_sub(bytes);
        let is_pooling = cache.handle.get().is_some_and(|it| it.members.is_pooling());
        if !is_pooling || backoff.fetch_update(Relaxed, Relaxed, less).is_ok() {
            return Some(buffer);
        }
        while self.bins.iter().any(Cache::reclaim) {
            buffer = put(buffer)?;
        }
        // A size that has not met a full pool before evicts nothing, as it may never come again.
        if refused.swap(true, Relaxed) {
            let all = (0..BINS).map(|bin| (self.held(bin), bin));
            let (most, fullest) = all.max().unwrap_or_default();
            let is_fair = most.saturating_sub(bytes) >= self.held(bin).saturating_add(bytes);
            while is_fair && self.bins[fullest].evict(self) {
                buffer = put(buffer)?;
            }
            backoff.store(self.limit / 64, Relaxed);
        }
        Some(buffer)
    }

    pub(super) fn clear(&self)
    where
        S: Exclusive,
    {
        // SAFETY: no pin or rotation overlaps the closure.
        let take = || self.bins.each_ref().map(|bin| unsafe { bin.handle.take() });
        Taken::drop_all(S::exclusively(take).into_iter().flatten());
    }

    pub(super) fn stats(&self) -> Stats {
        Cache::stats(&self.bins)
    }

    pub(super) fn fmt(&self, pool: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(pool)
            .field("name", &self.name)
            .field("max_idle_bytes", &self.limit)
            .finish_non_exhaustive()
    }
}
