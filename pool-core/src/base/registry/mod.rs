//! What applies to all pools of a scheduler: the rotation, the list of names, and the off switch.

pub(crate) mod expired;
pub(crate) mod list;

use std::fmt;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use super::dyn_scheduler::DynScheduler;
use super::lock::{Guard, SpinLock};
use super::pin::Pin;
use super::scheduler::Scheduler;
use super::stats::Stats;
use super::sync::const_fn;
use super::sync::unmodelled::{AtomicU8, AtomicUsize};
use expired::Expired;
use list::{Arrivals, List, Member};

const UNDECIDED: u8 = 0;
const ON: u8 = 1;
const OFF: u8 = 2;

/// The part of a registry that stores use.
pub(crate) struct Members {
    list: SpinLock<List>,
    arrivals: Arrivals,
    /// Decided before any pool's first put.
    pooling: AtomicU8,
    /// How many rotations there have been. It wraps, and orders nothing.
    rotations: AtomicUsize,
}

impl Members {
    /// Call it only in a pin or a rotation, and never in a get.
    pub(crate) fn lock(&self) -> Guard<'_, List> {
        let mut list = self.list.lock();
        self.arrivals.move_to(&mut list);
        list
    }

    /// Keeps others from the list, without waiting. Call it only in a pin.
    pub(crate) fn try_lock(&self) -> Option<impl Sized> {
        self.list.try_lock()
    }

    /// Adds `member` to the list, without waiting.
    ///
    /// # Safety
    ///
    /// As for [`List::add`], and it is called at most once for a member.
    pub(crate) unsafe fn join(&self, member: NonNull<dyn Member>) {
        // SAFETY: it stays valid until it is removed, and comes only once.
        unsafe { self.arrivals.push(member) }
    }

    /// The statistics of the pool that has these stores.
    pub(crate) fn stats<'a>(
        &self,
        pin: Pin<'_>,
        stores: impl Iterator<Item = &'a dyn Member>,
    ) -> Stats {
        sum(pin, &self.lock(), stores)
    }

    fn named_pools(&self, scheduler: &'static DynScheduler) -> Vec<(&'static str, Stats)> {
        let (mut stores, mut pools) = (Vec::new(), Vec::new());
        while let Err(needed) =
            scheduler.pinned(|it| self.list_named(it.pin(), &mut stores, &mut pools))
        {
            stores.reserve(2 * needed);
            pools.reserve(2 * needed);
        }
        pools
    }

    /// Adds each named pool to `pools`. A pin may not allocate, so if either vector is too short, it
    /// fails with the capacity that they need.
    fn list_named(
        &self,
        pin: Pin<'_>,
        stores: &mut Vec<NonNull<dyn Member>>,
        pools: &mut Vec<(&'static str, Stats)>,
    ) -> Result<(), usize> {
        let list = self.lock();
        let named = || list.iter().filter(|store| store.name().is_some());
        let needed = named().count();
        if needed > stores.capacity().min(pools.capacity()) {
            return Err(needed);
        }
        named().for_each(|store| stores.push(NonNull::from(store)));
        // SAFETY: each is in the list, which we have locked.
        let follow = |store: &NonNull<dyn Member>| unsafe { store.as_ref() };
        stores.sort_unstable_by_key(|store| follow(store).name());
        for pool in stores.chunk_by(|a, b| follow(a).name() == follow(b).name()) {
            let stats = sum(pin, &list, pool.iter().map(follow));
            pools.extend(follow(&pool[0]).name().map(|(name, _)| (name, stats)));
        }
        Ok(())
    }

    fn set_pooling(&self, scheduler: &'static DynScheduler, on: bool) {
        self.pooling.store(if on { ON } else { OFF }, Relaxed);
        if !on {
            scheduler.pinned(|_| self.lock().iter().for_each(Member::hide_table));
        }
    }

    #[inline(always)]
    pub(crate) fn is_pooling(&self) -> bool {
        self.pooling.load(Relaxed) != OFF
    }

    pub(crate) fn rotations(&self) -> usize {
        self.rotations.load(Relaxed)
    }
}

/// Under the list's lock, no counts are on their way from a shard to its pool's totals. So a reading
/// is never below an earlier one.
fn sum<'a>(pin: Pin<'_>, _locked: &List, stores: impl Iterator<Item = &'a dyn Member>) -> Stats {
    let mut total = None;
    for store in stores {
        store.add_to(pin, total.get_or_insert_with(|| store.shared_stats()));
    }
    let mut total = total.unwrap_or_default();
    // So far it counts every object that is alive.
    total.in_use = (total.in_use.wrapping_sub(total.idle) as isize).max(0) as usize;
    total
}

/// The pools of the [`Scheduler`] `S` that have taken an object since the rotation before last, or
/// have a name. Other pools cost a rotation nothing.
///
/// The type parameter keeps two schedulers from sharing one.
pub struct Registry<S> {
    members: Members,
    _scheduler: PhantomData<fn(S) -> S>,
}

impl<S> Registry<S> {
    const_fn! {
        /// An empty registry, for a `static`.
        #[must_use]
        pub fn new() -> Self {
            Self {
                members: Members {
                    list: SpinLock::new(List::EMPTY),
                    arrivals: Arrivals::new(),
                    pooling: AtomicU8::new(UNDECIDED),
                    rotations: AtomicUsize::new(0),
                },
                _scheduler: PhantomData,
            }
        }
    }

    /// Ages every pool: victims are detached, and primaries become victims.
    ///
    /// It swaps a few pointers for each pool in use, and touches no object. It also reads each shard of
    /// a pool that has a minimum, or has had no put since the last rotation. It allocates nothing and runs
    /// no user code. Drop the result once processors may pin again.
    ///
    /// # Safety
    ///
    /// Each pin of `S` must happen before or after this call, except one taken only to make it. So
    /// must each closure run by [`Exclusive::exclusively`](crate::Exclusive::exclusively).
    pub unsafe fn rotate(&self) -> Expired {
        self.members.rotations.fetch_add(1, Relaxed);
        // SAFETY: no pin and no `clear` overlaps this call.
        unsafe { self.members.lock().rotate() }
    }
}

impl<S: Scheduler> Registry<S> {
    /// For a pool's first use.
    pub(crate) fn members(&self) -> &Members {
        let pooling = &self.members.pooling;
        if pooling.load(Relaxed) == UNDECIDED {
            let default = if S::pooling_by_default() { ON } else { OFF };
            // If this fails, `set_pooling` has come in between, and wins.
            let _ = pooling.compare_exchange(UNDECIDED, default, Relaxed, Relaxed);
        }
        &self.members
    }

    /// Turns pooling on or off. While it is off, every pool drops what is put, and counts a refusal.
    /// Objects that are cached already are handed out or expire as usual.
    pub fn set_pooling(&self, on: bool) {
        self.members.set_pooling(DynScheduler::of::<S>(), on);
    }

    /// The name and the statistics of each live pool that [has a name](crate::Policy::name) and has been
    /// used, in order of name.
    #[must_use]
    pub fn named_pools(&self) -> Vec<(&'static str, Stats)> {
        self.members.named_pools(DynScheduler::of::<S>())
    }
}

impl<S> Default for Registry<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> fmt::Debug for Registry<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registry").finish_non_exhaustive()
    }
}
