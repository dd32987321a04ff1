//! The caches of a buffer pool, and who gives way when their one limit is reached.
//!
//! A full pool drops the newcomer, and notes the time. If that size then misses, the drop was a
//! mistake, and the buffers that have lain unused since then give way to it. Time is the number of
//! such drops, so a pool with room only reads the clock.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::block::Block;
use super::sizes::CLASSES;
use crate::base::counts::Event;
use crate::base::dyn_scheduler::{DynScheduler, Exclusively};
use crate::base::scheduler::Scheduler;
use crate::base::stats::Stats;
use crate::base::sync::unmodelled::{AtomicU64, AtomicUsize};
use crate::base::unwind;
use crate::cache::{self, Cache, Reach, Wanted, Whose};
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::queue::slot::Weight;
use crate::store::common::{Common, Options, Settings};
use crate::store::handle::Handle;

/// Each class has a bin for buffers of its size. Its bin for buffers that grew through `&mut Vec`
/// comes [`CLASSES`] later.
pub(super) const BINS: usize = 2 * CLASSES;
/// The hand stops twice at each bin: at other threads' buffers, and at this thread's. So a busy buffer on
/// one side does not hide the stale ones on the other.
const STOPS: usize = 2 * BINS;

/// No other class can evict what a shard keeps under its allowance, so allowances get little of the limit.
const ALLOWANCE_DIVISOR: usize = 16;

/// A cached [`Block`]. It leaves out the alignment, which is that of the pool's elements.
#[derive(Clone, Copy)]
pub(super) struct Idle {
    pub(super) start: NonNull<u8>,
    pub(super) bytes: usize,
    /// The clock when it came back.
    pub(super) since: u64,
}

impl Idle {
    /// That of a pool of `T`s, where dropping an `Idle` frees its block.
    #[inline(always)]
    pub(super) const fn shape<T: 'static>() -> &'static Shape {
        #[repr(transparent)]
        struct Owning<T>(Idle, PhantomData<T>);

        // SAFETY: it owns its block, which holds no element.
        unsafe impl<T> Send for Owning<T> {}

        impl<T> Drop for Owning<T> {
            fn drop(&mut self) {
                // SAFETY: it owns a block that is aligned for `T`s.
                drop(unsafe { Block::from_raw(self.0.start, self.0.bytes, align_of::<T>()) });
            }
        }

        Shape::of::<Owning<T>>()
    }
}

/// Two readings of the clock for one bin. Threads may race on them, which does no harm.
struct Times {
    /// When the pool last dropped one of its buffers for lack of room.
    refused: AtomicU64,
    /// The time of the last such drop that a miss has followed. Other bins' buffers that came back before
    /// then give way to this bin's.
    regretted: AtomicU64,
}

/// Each block that it is given has the alignment of `element`.
pub(super) struct Bins {
    /// Their stores share the [`Common`] of the first.
    pub(super) handles: [Handle; BINS],
    pub(super) settings: Settings,
    pub(super) element: Layout,
    /// The cold steps, on the pool's scheduler.
    get_cold: unsafe fn(Cache<'_>, Place<'_>, Wanted) -> Option<Event>,
    put_cold: unsafe fn(Cache<'_>, &mut Option<Object<'_>>, Weight, Reach),
    times: [Times; BINS],
    clock: AtomicU64,
    /// The stop at which the next search for room begins.
    hand: AtomicUsize,
    /// For each stop, when the last buffer that was looked at there and kept had come back. Only a later
    /// regret looks there again. To put a buffer back restarts its expiry, so that must not recur.
    kept: [AtomicU64; STOPS],
}

/// The cold get on `S`. As a closure in `Bins::new`, it would be compiled for each element type too.
///
/// # Safety
///
/// `S` is the cache's scheduler.
unsafe fn get_cold<S: Scheduler>(
    cache: Cache<'_>,
    out: Place<'_>,
    wanted: Wanted,
) -> Option<Event> {
    // SAFETY: the caller's promise.
    unsafe { cache.get::<S>(out, wanted) }
}

/// The cold put on `S`.
///
/// # Safety
///
/// `S` is the cache's scheduler.
unsafe fn put_cold<S: Scheduler>(
    cache: Cache<'_>,
    value: &mut Option<Object<'_>>,
    weight: Weight,
    reach: Reach,
) {
    // SAFETY: the caller's promise.
    unsafe { cache.put::<S>(value, weight, reach) }
}

impl Bins {
    pub(super) const fn new<T: 'static, S: Scheduler>(options: Options) -> Self {
        let (scheduler, shape) = (DynScheduler::of::<S>(), Idle::shape::<T>());
        Self {
            handles: [const { Handle::new() }; BINS],
            settings: Settings {
                scheduler,
                shape,
                options,
            },
            element: Layout::new::<T>(),
            get_cold: get_cold::<S>,
            put_cold: put_cold::<S>,
            times: [const {
                Times {
                    refused: AtomicU64::new(0),
                    regretted: AtomicU64::new(0),
                }
            }; BINS],
            clock: AtomicU64::new(0),
            hand: AtomicUsize::new(0),
            kept: [const { AtomicU64::new(0) }; STOPS],
        }
    }

    #[inline(always)]
    pub(super) fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    fn first(&self) -> Cache<'_> {
        Cache::open(&self.handles[0], || {
            Common::new(&self.settings, ALLOWANCE_DIVISOR)
        })
    }

    fn cache(&self, bin: usize) -> Cache<'_> {
        Cache::open(&self.handles[bin], || {
            Arc::clone(&self.first().store.common)
        })
    }

    /// Has `fill` take a buffer from `bin`. Returns that, the time when it came back, and the result of `fill`.
    ///
    /// # Safety
    ///
    /// `fill` returns `Some` only if it has moved an object of that cache to the place.
    #[inline(always)]
    unsafe fn take<R>(
        &self,
        bin: usize,
        fill: impl FnOnce(Cache<'_>, Place<'_>) -> Option<R>,
    ) -> Option<(Block, u64, R)> {
        let (cache, mut idle) = (
            Cache::of(&self.handles[bin])?,
            MaybeUninit::<Idle>::uninit(),
        );
        // SAFETY: the caches hold `Idle`s of this shape.
        let result = fill(cache, unsafe { Place::new(&mut idle, self.settings.shape) })?;
        // SAFETY: it is filled, with a block that the cache has given up.
        unsafe {
            let Idle {
                start,
                bytes,
                since,
            } = idle.assume_init();
            Some((
                Block::from_raw(start, bytes, self.element.align()),
                since,
                result,
            ))
        }
    }

    /// Takes any buffer of `bin`, and says how that counted. It counts no miss if there is none.
    pub(super) fn get(&self, bin: usize, least: usize) -> Option<(Block, Event)> {
        let wanted = Wanted { least, miss: None };
        // SAFETY: the cache is ours, and a hit fills the place.
        let (block, _, event) =
            unsafe { self.take(bin, |cache, out| (self.get_cold)(cache, out, wanted)) }?;
        Some((block, event))
    }

    /// Notes that a lease found nothing in `bin`.
    pub(super) fn note_miss(&self, bin: usize) {
        let Times { refused, regretted } = &self.times[bin];
        if regretted.load(Relaxed) != refused.load(Relaxed) {
            regretted.store(refused.load(Relaxed), Relaxed);
        }
    }

    /// Caches a buffer, and makes room for it if its size has earned that. Otherwise it drops the buffer.
    pub(super) fn put(&self, bin: usize, mut block: Block) {
        while let Err(refused) = self.try_put(bin, block, self.now(), Reach::Owner) {
            let reclaim = || {
                self.handles
                    .iter()
                    .filter_map(Cache::of)
                    .any(Cache::reclaim)
            };
            if !self.first().store.members.is_pooling() || !(reclaim() || self.evict_for(bin)) {
                let now = self.clock.fetch_add(1, Relaxed) + 1;
                self.times[bin].refused.store(now, Relaxed);
                return self.count(Event::Refusal);
            }
            block = refused;
        }
    }

    fn try_put(&self, bin: usize, block: Block, since: u64, reach: Reach) -> Result<(), Block> {
        assert_eq!(block.align(), self.element.align());
        let (cache, bytes, start) = (self.cache(bin), block.bytes(), block.into_raw());
        let mut idle = Idle {
            start,
            bytes,
            since,
        };
        // SAFETY: it owns a block that is aligned for the pool's elements, and is not used again.
        let mut left =
            Some(unsafe { Object::new(NonNull::from(&mut idle).cast(), self.settings.shape) });
        // SAFETY: the cache is ours.
        unsafe { (self.put_cold)(cache, &mut left, bytes, reach) };
        match left.map(Object::into_raw) {
            None => Ok(()),
            // SAFETY: the object that owned the block has given it up.
            Some(_) => Err(unsafe { Block::from_raw(start, bytes, self.element.align()) }),
        }
    }

    /// Looks at the oldest buffer of the next stop that has any, and drops it if it gives way to `bin`.
    /// If it may stay, it goes back to this thread's shard, and the hand moves on.
    fn evict_for(&self, bin: usize) -> bool {
        let (regretted, hand) = (
            self.times[bin].regretted.load(Relaxed),
            self.hand.load(Relaxed),
        );
        if regretted == 0 {
            return false;
        }
        for stop in (hand..hand + STOPS)
            .map(|stop| stop % STOPS)
            .filter(|&stop| stop / 2 != bin && self.kept[stop].load(Relaxed) < regretted)
        {
            let (other, whose) = (stop / 2, [Whose::Others, Whose::Own][stop % 2]);
            let fill =
                |cache: Cache<'_>, out: Place<'_>| cache.take_oldest(whose, out).then_some(());
            // SAFETY: `take_oldest` fills the place if it finds an object.
            let Some((block, since, ())) = (unsafe { self.take(other, fill) }) else {
                continue;
            };
            let gives_way = since < regretted;
            if !gives_way {
                self.kept[stop].store(since, Relaxed);
            }
            self.hand.store(stop + usize::from(!gives_way), Relaxed);
            if gives_way || self.try_put(other, block, since, Reach::Everyone).is_err() {
                self.count(Event::Refusal);
            }
            return gives_way;
        }
        false
    }

    pub(super) fn count(&self, event: Event) {
        self.first().count(event);
    }

    /// The number of rotations so far, or 0 before the pool's first use.
    #[inline]
    pub(super) fn rotations(&self) -> usize {
        Cache::of(&self.handles[0]).map_or(0, |first| first.store.members.rotations())
    }

    /// The same, but it waits for a stopped world to restart, and so counts the rotation that is under way.
    pub(super) fn rotations_after_any_stop(&self) -> usize {
        self.settings.scheduler.pinned(|_| self.rotations())
    }

    /// Lets the scheduler return the memory of a buffer that was freed because of its age.
    pub(super) fn note_freed(&self) {
        // A panic would leave the lease half begun or half ended.
        unwind::contain(|| self.settings.note_dropped(false));
    }

    /// Counts a buffer that was made other than in a miss.
    pub(super) fn count_new(&self) {
        self.first().store.common.totals.count_added(1);
    }

    /// The number of buffers in `bin`.
    pub(super) fn len(&self, bin: usize) -> usize {
        Cache::of(&self.handles[bin]).map_or(0, Cache::len)
    }

    /// # Safety
    ///
    /// `exclusively` is that of the pool's scheduler.
    pub(super) unsafe fn clear(&self, exclusively: Exclusively) {
        // SAFETY: all the handles run on that scheduler.
        cache::drop_all(unsafe { cache::take_all(&self.handles, exclusively) });
    }

    pub(super) fn stats(&self) -> Stats {
        cache::stats(&self.handles)
    }
}
