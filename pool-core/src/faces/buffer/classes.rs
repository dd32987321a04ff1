//! The one implementation of both buffer pools: which bin serves a request, and which keeps a buffer.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{fmt, mem};

use super::CapacityError;
use super::bins::{BINS, Bins, Options};
use super::memory::{allocate, clear, wipe};
use super::sizes::{CLASSES, SMALLEST, bytes_of, class_for, rounded};
use crate::base::scheduler::Scheduler;
use crate::base::unwind::Panics;
use crate::shard::ledger::{Event, Limit};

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
        capacity: usize::MAX,
    };
}

pub(super) type Leased<T> = Result<(Vec<T>, Origin), CapacityError>;

pub(super) struct Classes<T: Send + 'static, S: Scheduler> {
    pub(super) bins: Bins<T, S>,
    pub(super) wipes: bool,
    /// Whether a lease has asked for each class.
    asked: [AtomicBool; CLASSES],
    /// The bytes by which the grown buffers on lease exceed their classes.
    surplus: AtomicUsize,
}

impl<T: Send + 'static, S: Scheduler> Classes<T, S> {
    pub(super) const fn new(limit: usize, name: Option<&'static str>) -> Self {
        Self {
            bins: Bins::new(Options {
                limit: Limit::clamp(limit),
                name,
                is_passive: false,
            }),
            wipes: false,
            asked: [const { AtomicBool::new(false) }; CLASSES],
            surplus: AtomicUsize::new(0),
        }
    }

    /// The bytes of a buffer with room for `request` elements, and for at least one.
    #[inline(always)]
    fn bytes_for(request: usize) -> usize {
        request.max(1).saturating_mul(size_of::<T>())
    }

    /// The capacity of a new buffer for `request`, if buffers of that size are pooled.
    fn pooled_capacity(&self, request: usize) -> Option<usize> {
        let bytes =
            rounded(Self::bytes_for(request)).filter(|&it| it <= self.bins.options.limit)?;
        bytes.checked_div(size_of::<T>())
    }

    /// The bytes by which the buffer of a lease exceeded its class, if that counts as surplus.
    fn surplus_of(origin: Origin) -> usize {
        match origin.bin {
            CLASSES..BINS => origin.capacity * size_of::<T>() - bytes_of(origin.bin - CLASSES),
            _ => 0,
        }
    }

    /// If `zeroed` is set, zero bytes must be valid elements. A buffer that is new then comes with
    /// `request` of them. Any other is empty.
    #[inline(always)]
    pub(super) fn get(&self, request: usize, zeroed: bool) -> Leased<T> {
        let bytes = Self::bytes_for(request);
        let class = class_for(bytes);
        let hit = (class < CLASSES && bytes > 0).then(
            #[inline(always)]
            || self.bins.get(class, bytes),
        );
        let (buffer, bin) = match hit.flatten() {
            Some(buffer) => (buffer, class),
            None => self.get_cold(request, zeroed)?,
        };
        let capacity = buffer.capacity();
        Ok((buffer, Origin { bin, capacity }))
    }

    /// Returns a buffer, and the bin for its [`Origin`].
    #[cold]
    #[inline(never)]
    fn get_cold(&self, request: usize, zeroed: bool) -> Result<(Vec<T>, usize), CapacityError> {
        let Some(capacity) = self.pooled_capacity(request) else {
            return Ok((self.miss(request, request.max(1), zeroed)?, UNPOOLED));
        };
        let bytes = Self::bytes_for(request);
        let (class, grown) = (class_for(bytes), class_for(bytes) + CLASSES);
        if !self.asked[class].load(Relaxed) {
            self.asked[class].store(true, Relaxed);
        }
        if let Some((mut buffer, event)) = self.bins.get_cold(class, bytes) {
            if event == Event::Enlarged && buffer.try_reserve_exact(capacity).is_err() {
                self.bins.put_cold(class, buffer);
                return Err(CapacityError { requested: bytes });
            }
            return Ok((buffer, class));
        }
        if let Some((mut buffer, event)) = self.bins.get_cold(grown, bytes) {
            let surplus = buffer.capacity() * size_of::<T>() - bytes_of(class);
            let most = self.bins.options.limit / 2;
            let lend = |lent: usize| Some(lent + surplus).filter(|&it| it <= most);
            // Cutting it back after each collect keeps small leases from holding on to it for good.
            if event != Event::VictimHit
                && self.surplus.fetch_update(Relaxed, Relaxed, lend).is_ok()
            {
                return Ok((buffer, grown));
            }
            buffer.shrink_to(capacity);
            return Ok((buffer, class));
        }
        self.bins.note_miss(class);
        self.bins.note_miss(grown);
        Ok((self.miss(request, capacity, zeroed)?, class))
    }

    fn miss(&self, request: usize, capacity: usize, zeroed: bool) -> Result<Vec<T>, CapacityError> {
        let buffer = allocate::<T>(capacity, zeroed);
        // A buffer with no memory never comes back, so it is not in use.
        self.bins
            .count(match buffer.is_some() && size_of::<T>() > 0 {
                true => Event::Miss,
                false => Event::MissWithNothing,
            });
        let requested = request.saturating_mul(size_of::<T>());
        let mut buffer = buffer.ok_or(CapacityError { requested })?;
        if zeroed {
            // SAFETY: it has that capacity, and the caller of `get` says that zeros are elements.
            unsafe { buffer.set_len(request) };
        }
        Ok(buffer)
    }

    /// Moves a lease's elements to a buffer with room for `more`, and takes the old buffer back.
    #[cold]
    pub(super) fn grow(&self, buffer: &mut Vec<T>, origin: &mut Origin, more: usize) {
        let doubled = buffer.capacity().saturating_mul(2);
        let request = buffer.len().saturating_add(more).max(doubled);
        if !self.wipes && self.pooled_capacity(request).is_none() {
            let before = buffer.capacity();
            // The allocator may do this with no copy.
            buffer.reserve(more);
            let (bin, capacity) = (UNPOOLED, buffer.capacity());
            return self.end_lease(mem::replace(origin, Origin { bin, capacity }), before);
        }
        // `Vec` reports an impossible size in its usual way.
        let by_vec = |_| (Vec::with_capacity(request), Origin::FOREIGN);
        let (mut new, from) = self.get(request, false).unwrap_or_else(by_vec);
        new.append(buffer);
        self.put(mem::replace(buffer, new), mem::replace(origin, from));
    }

    /// Takes a lease's elements out for good. If they need under half of a grown buffer that the pool
    /// lent, they move to a smaller one, and the lease gives the grown one back.
    pub(super) fn detach(&self, buffer: &mut Vec<T>, origin: Origin) -> Vec<T> {
        if Self::surplus_of(origin) > 0 {
            let needed = (buffer.len()).max(bytes_of(origin.bin - CLASSES) / size_of::<T>());
            let smaller = (needed < buffer.capacity() / 2).then(|| allocate(needed, false));
            if let Some(mut smaller) = smaller.flatten() {
                self.bins.count_new();
                smaller.append(buffer);
                return smaller;
            }
        }
        mem::take(buffer)
    }

    #[inline(always)]
    pub(super) fn put(&self, mut buffer: Vec<T>, origin: Origin) {
        let mut panics = Panics::default();
        clear(&mut buffer, &mut panics);
        let Origin { bin, capacity } = origin;
        let left = if bin < CLASSES && buffer.capacity() == capacity && !self.wipes {
            self.bins.put(bin, buffer)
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
    fn put_cold(&self, mut buffer: Vec<T>, bin: usize, capacity: usize) {
        self.end_lease(Origin { bin, capacity }, buffer.capacity());
        if buffer.capacity() * size_of::<T>() == 0 {
            return;
        }
        if self.wipes {
            wipe(&mut buffer);
        }
        match self.bin_for(buffer.capacity(), bin) {
            Some(bin) => self.bins.put_cold(bin, buffer),
            None => self.bins.count(Event::Refusal),
        }
    }

    /// Settles the accounts of a lease whose buffer now has this `capacity`.
    fn end_lease(&self, origin: Origin, capacity: usize) {
        if let surplus @ 1.. = Self::surplus_of(origin) {
            self.surplus.fetch_sub(surplus, Relaxed);
        }
        if capacity > origin.capacity {
            self.bins.count(Event::Regrown);
        }
    }

    /// The bin to keep a buffer that comes back from the bin `origin`, if any.
    fn bin_for(&self, capacity: usize, origin: usize) -> Option<usize> {
        self.pooled_capacity(capacity)?;
        let bytes = capacity * size_of::<T>();
        let class = class_for(bytes);
        // It is possible that no lease will ever ask for this size, so keep only a few such buffers.
        let most = match (origin, origin % CLASSES) {
            _ if capacity < SMALLEST / size_of::<T>() => return None,
            (..BINS, leased) if class == leased => return Some(class),
            (..BINS, leased) if class > leased => return Some(leased + CLASSES),
            (..=UNPOOLED, _) => 1,
            _ => UNASKED_BYTES.div_ceil(bytes),
        };
        (self.asked[class].load(Relaxed) || self.bins.len(class) < most).then_some(class)
    }

    pub(super) fn fmt(&self, pool: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(pool)
            .field("name", &self.bins.options.name)
            .field("max_idle_bytes", &self.bins.options.limit)
            .finish_non_exhaustive()
    }
}
