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
use crate::cache::{self, Cache, Reach, Wanted};
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::store::common::{Common, Options, Settings};
use crate::store::handle::Handle;

/// Each class has a bin for buffers of its size. Its bin for buffers that grew through `&mut Vec`
/// comes [`CLASSES`] later.
pub(super) const BINS: usize = 2 * CLASSES;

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
    /// `refused`, as of its last miss. Buffers that came back before this give way to its own.
    regretted: AtomicU64,
}

/// Each block that it is given has the alignment of `element`.
pub(super) struct Bins {
    /// Their stores share the [`Common`] of the first.
    pub(super) handles: [Handle; BINS],
    pub(super) settings: Settings,
    pub(super) element: Layout,
    times: [Times; BINS],
    clock: AtomicU64,
    /// The bin that is asked next to give way.
    hand: AtomicUsize,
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

    #[inline(always)]
    pub(super) fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    fn first(&self) -> Cache<'_> {
        Cache::open(&self.handles[0], || {
            Common::new(self.settings, ALLOWANCE_DIVISOR)
        })
    }

    fn cache(&self, bin: usize) -> Cache<'_> {
        Cache::open(&self.handles[bin], || {
            Arc::clone(&self.first().store.common)
        })
    }

    /// The block that `fill` takes from `bin`, when it came back, and what `fill` says of it.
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
        // SAFETY: a hit fills the place.
        let (block, _, event) = unsafe { self.take(bin, |cache, out| cache.get(out, wanted)) }?;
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
        let (cache, bytes, start) = (self.cache(bin), block.bytes(), block.into_raw());
        let mut idle = Idle {
            start,
            bytes,
            since,
        };
        // SAFETY: it owns a block that is aligned for the pool's elements, and is not used again.
        let mut left =
            Some(unsafe { Object::new(NonNull::from(&mut idle).cast(), self.settings.shape) });
        cache.put(&mut left, bytes, reach);
        match left.map(Object::into_raw) {
            None => Ok(()),
            // SAFETY: the object that owned the block has given it up.
            Some(_) => Err(unsafe { Block::from_raw(start, bytes, self.element.align()) }),
        }
    }

    /// Looks at the oldest buffer of the next bin that has any, and drops it if it gives way to `bin`.
    /// If it may stay, the hand moves on.
    fn evict_for(&self, bin: usize) -> bool {
        let (regretted, hand) = (
            self.times[bin].regretted.load(Relaxed),
            self.hand.load(Relaxed),
        );
        if regretted == 0 {
            return false;
        }
        let mut others = (hand..hand + BINS)
            .map(|it| it % BINS)
            .filter(|&it| it != bin);
        // SAFETY: `take_oldest` fills the place if it finds an object.
        let oldest =
            |other| Some(other).zip(unsafe { self.take(other, |it, out| it.take_oldest(out)) });
        let Some((other, (block, since, is_victim))) = others.find_map(oldest) else {
            return false;
        };
        // To put back a buffer of the victim generation would keep it from expiring.
        let gives_way = is_victim || since < regretted;
        self.hand.store(other + usize::from(!gives_way), Relaxed);
        if gives_way || self.try_put(other, block, since, Reach::Everyone).is_err() {
            self.count(Event::Refusal);
        }
        gives_way
    }

    pub(super) fn count(&self, event: Event) {
        self.first().count(event);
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
        // SAFETY: it is that of the pool's scheduler.
        unsafe { cache::clear(&self.handles, exclusively) };
    }

    pub(super) fn stats(&self) -> Stats {
        cache::stats(&self.handles)
    }
}
