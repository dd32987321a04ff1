//! The caches of a buffer pool, and who gives way when their one limit is reached.
//!
//! A full pool drops the newcomer, and notes the time. If that size then misses, the drop was a
//! mistake, and the buffers that have lain unused since then give way to it. Time is the number of
//! such drops, so a pool with room only reads the clock.

use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::sizes::CLASSES;
use crate::base::own::Own;
use crate::base::pin::pinned;
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::stats::Stats;
use crate::cache::{Cache, Entry, Wanted};
use crate::shard::ledger::{Event, Ledger, Limit};
use crate::store::Settings;
use crate::store::handle::Taken;

/// Each class has a bin for buffers of its size. Its bin for buffers that grew through `&mut Vec`
/// comes [`CLASSES`] later.
pub(super) const BINS: usize = 2 * CLASSES;

/// A cached buffer: an empty `Vec`, with a time in place of its length.
struct Idle<T> {
    start: NonNull<T>,
    capacity: usize,
    /// The clock when it came back.
    since: u64,
}

// SAFETY: it owns its memory, which holds no element.
unsafe impl<T> Send for Idle<T> {}

impl<T> Idle<T> {
    #[inline(always)]
    fn new(empty: Vec<T>, since: u64) -> Self {
        let mut buffer = ManuallyDrop::new(empty);
        Self {
            // SAFETY: a `Vec`'s pointer is never null.
            start: unsafe { NonNull::new_unchecked(buffer.as_mut_ptr()) },
            capacity: buffer.capacity(),
            since,
        }
    }

    #[inline(always)]
    fn bytes(&self) -> usize {
        self.capacity * size_of::<T>()
    }

    #[inline(always)]
    fn into_vec(self) -> Vec<T> {
        let this = ManuallyDrop::new(self);
        // SAFETY: these are the parts of a `Vec`, which `this` gives up.
        unsafe { Vec::from_raw_parts(this.start.as_ptr(), 0, this.capacity) }
    }
}

impl<T> Drop for Idle<T> {
    fn drop(&mut self) {
        drop(Self { ..*self }.into_vec());
    }
}

/// Two readings of the clock for one bin. Threads may race on them, which does no harm.
struct Times {
    /// When the pool last dropped one of its buffers for lack of room.
    refused: AtomicU64,
    /// `refused`, as of its last miss. Buffers that came back before this give way to its own.
    regretted: AtomicU64,
}

pub(super) struct Bins<T: 'static, S: Scheduler> {
    /// They share the ledger of the first.
    caches: [Cache<Idle<T>, S>; BINS],
    pub(super) options: Options,
    times: [Times; BINS],
    clock: AtomicU64,
    /// The bin that is asked next to give way.
    hand: AtomicUsize,
}

pub(super) struct Options {
    pub(super) limit: usize,
    pub(super) name: Option<&'static str>,
    pub(super) is_passive: bool,
}

impl Settings for Options {
    fn ledger(&self) -> Arc<Ledger> {
        let ledger = Ledger::new(Limit::Bytes(self.limit), self.name, self.is_passive);
        // No class can evict what a shard keeps under its allowance, so all allowances get only a 16th.
        ledger.grant(self.limit / 4 - self.limit / 16);
        Arc::new(ledger)
    }
}

impl<T: 'static, S: Scheduler> Settings for Bins<T, S> {
    fn ledger(&self) -> Arc<Ledger> {
        Arc::clone(&self.caches[0].handle.get_or_init(&self.options).ledger)
    }
}

impl<T: 'static, S: Scheduler> Bins<T, S> {
    pub(super) const fn new(options: Options) -> Self {
        Self {
            caches: [const { Cache::new() }; BINS],
            options,
            times: [const {
                Times {
                    refused: AtomicU64::new(0),
                    regretted: AtomicU64::new(0),
                }
            }; BINS],
            clock: AtomicU64::new(0),
            hand: AtomicUsize::new(0),
        }
    }

    /// The inlined get, of a buffer with at least `bytes`, which is not zero.
    #[inline(always)]
    pub(super) fn get(&self, bin: usize, bytes: usize) -> Option<Vec<T>> {
        let mut idle = MaybeUninit::uninit();
        // SAFETY: a hit fills the place.
        (self.caches[bin].get(&mut idle, bytes)).then(|| unsafe { idle.assume_init() }.into_vec())
    }

    /// Takes any buffer of `bin`, and says how that counted. It counts no miss if there is none.
    pub(super) fn get_cold(&self, bin: usize, least: usize) -> Option<(Vec<T>, Event)> {
        let (cache, mut idle) = (&self.caches[bin], MaybeUninit::uninit());
        cache.handle.get()?;
        let event = cache.get_cold(self, &mut idle, Wanted { least, miss: None })?;
        // SAFETY: a hit fills the place.
        Some((unsafe { idle.assume_init() }.into_vec(), event))
    }

    /// Notes that a lease found nothing in `bin`.
    pub(super) fn note_miss(&self, bin: usize) {
        let Times { refused, regretted } = &self.times[bin];
        if regretted.load(Relaxed) != refused.load(Relaxed) {
            regretted.store(refused.load(Relaxed), Relaxed);
        }
    }

    /// The inlined put. It hands the buffer back unless the room is at hand.
    #[inline(always)]
    pub(super) fn put(&self, bin: usize, empty: Vec<T>) -> Option<Vec<T>> {
        let idle = Idle::new(empty, self.clock.load(Relaxed));
        let bytes = idle.bytes();
        Own::with(
            idle,
            #[inline(always)]
            |idle| Some(self.caches[bin].put(idle, bytes, true)?.take().into_vec()),
        )
    }

    /// Caches a buffer, and makes room for it if it has earned that. Otherwise it drops the buffer.
    pub(super) fn put_cold(&self, bin: usize, empty: Vec<T>) {
        let mut idle = Idle::new(empty, self.clock.load(Relaxed));
        while let Err(refused) = self.try_put(bin, idle, Entry::Any) {
            let is_pooling =
                (self.caches[bin].handle.get()).is_some_and(|it| it.members.is_pooling());
            if !is_pooling || !(self.caches.iter().any(Cache::reclaim) || self.evict_for(bin)) {
                let now = self.clock.fetch_add(1, Relaxed) + 1;
                self.times[bin].refused.store(now, Relaxed);
                return self.count(Event::Refusal);
            }
            idle = refused;
        }
    }

    fn try_put(&self, bin: usize, idle: Idle<T>, entry: Entry) -> Result<(), Idle<T>> {
        let bytes = idle.bytes();
        let put = |idle: Own<'_, _>| {
            self.caches[bin]
                .put_cold(self, idle, bytes, entry)
                .map(Own::take)
        };
        Own::with(idle, put).map_or(Ok(()), Err)
    }

    /// Looks at the oldest buffer of the next bin that has any, and drops it if it gives way to `bin`.
    /// If it may stay, the hand moves on.
    fn evict_for(&self, bin: usize) -> bool {
        let (regretted, hand) = (
            self.times[bin].regretted.load(Relaxed),
            self.hand.load(Relaxed),
        );
        let mut others = (hand..hand + BINS)
            .map(|it| it % BINS)
            .filter(|&it| it != bin);
        let oldest = |other: usize| Some((other, self.caches[other].take_oldest()?));
        let Some((other, (idle, is_victim))) =
            (regretted > 0).then(|| others.find_map(oldest)).flatten()
        else {
            return false;
        };
        // To put back a buffer of the victim generation would keep it from expiring.
        let gives_way = is_victim || idle.since < regretted;
        self.hand.store(other + usize::from(!gives_way), Relaxed);
        if gives_way || self.try_put(other, idle, Entry::Shared).is_err() {
            self.count(Event::Refusal);
        }
        gives_way
    }

    pub(super) fn count(&self, event: Event) {
        self.caches[0].count(self, event);
    }

    /// Counts a buffer that was made other than in a miss.
    pub(super) fn count_new(&self) {
        self.ledger().count_added(1);
    }

    /// The number of buffers in `bin`.
    pub(super) fn len(&self, bin: usize) -> usize {
        let store = self.caches[bin].handle.get();
        store.map_or(0, |store| pinned::<S, _>(|pin| store.len(pin)))
    }

    pub(super) fn clear(&self)
    where
        S: Exclusive,
    {
        // SAFETY: no pin or rotation overlaps the closure.
        let take = || self.caches.each_ref().map(|it| unsafe { it.handle.take() });
        Taken::drop_all(S::exclusively(take).into_iter().flatten());
    }

    pub(super) fn stats(&self) -> Stats {
        Cache::stats(&self.caches)
    }
}
