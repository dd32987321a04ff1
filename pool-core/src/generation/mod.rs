//! One generation of a pool: the primary, which takes puts, or the victim, which only empties.
//!
//! # Who gets a shard
//!
//! Go has a processor for each core, and ebbpool's runtime one for each thread. So that hundreds of
//! threads strand no more objects than Go would, only the first few processors that put get a private
//! slot. A later one is a *guest*: it pushes to a chain that all guests share, until it proves busy.
//! It then gets a shard with a chain alone, which it uses as cheaply and anyone can steal from.
//!
//! # Marks
//!
//! A shard's mark says that its chain may hold something, so a search skips the rest in whole words.
//! The few shards with a private slot set it with their first ring, and keep it. Any other owner sets
//! its mark after each push. A thief that keeps finding their chains empty *sweeps*: it clears their
//! marks, takes the heavy barrier and looks again. So a push either sees its mark gone and sets it, or
//! is seen by the second look.

pub(crate) mod shard;

use std::sync::atomic::Ordering::Relaxed;

use crate::Scheduler;
use crate::base::lock::SpinLock;
use crate::base::own::Own;
use crate::base::streak::Streak;
use crate::base::sync::{AtomicBool, AtomicUsize, Patience, rarely};
use crate::base::table::{Place, Table};
use crate::limit::Account;
use crate::queue::chain::{Chain, Full, Ring};
use crate::queue::slot::{Claim, Weight};
use shard::{Shard, Unbound};

/// Empty chains that cost a search too little to be worth a sweep.
const TOLERATED_WASTE: u32 = 2;

/// Which shards have a private slot, and for what.
#[derive(Clone, Copy)]
pub(crate) struct PrivateSlots {
    /// They go to this many processors, in order of their first put.
    pub(crate) count: usize,
    /// They take objects lighter than this.
    pub(crate) below: Weight,
}

pub(crate) struct Generation<T> {
    pub(crate) shards: Table<Shard<T>>,
    /// The number of shards.
    seated: AtomicUsize,
    /// The guests' chain. Its producer is whoever holds `pushing`, and never pops.
    guests: Chain<T>,
    pushing: SpinLock<()>,
    streak: Streak,
    /// Counts the empty chains that searches look at.
    sweep: Patience,
    /// Set in a victim by the first get that finds nothing in it.
    exhausted: AtomicBool,
}

impl<T> Generation<T> {
    pub(crate) fn new() -> Self {
        Self {
            shards: Table::new(),
            seated: AtomicUsize::new(0),
            guests: Chain::new(),
            pushing: SpinLock::new(()),
            streak: Streak::default(),
            sweep: Patience::new(),
            exhausted: AtomicBool::new(false),
        }
    }

    /// Counts a put by processor `id`, which has no shard. Returns whether it stays without one.
    pub(crate) fn is_guest(&self, id: usize, private: PrivateSlots) -> bool {
        self.seated.load(Relaxed) >= private.count && !self.streak.is_busy::<T>(id)
    }

    /// Moves `value` to the guests' chain, unless another guest is at it. Returns whether it did.
    pub(crate) fn push_as_guest(
        &self,
        value: &mut Option<Own<'_, T>>,
        weight: Weight,
        spare: &mut Option<Box<Ring<T>>>,
    ) -> Result<bool, Full> {
        let push = |_: &mut ()| {
            // SAFETY: the lock makes us the producer.
            let vacancy = unsafe { self.guests.producer() }.room(spare)?;
            Ok(value.take().map(|it| vacancy.fill(it, weight)).is_some())
        };
        self.pushing.try_with(push).unwrap_or(Ok(false))
    }

    /// # Safety
    ///
    /// The caller has pinned the processor of `place`, which is empty and in this generation.
    /// `account` must outlive the generation's use.
    pub(crate) unsafe fn add_shard(
        &self,
        place: Place<'_, Shard<T>>,
        shard: Unbound<T>,
        account: &Account,
        private: PrivateSlots,
    ) {
        let early = self.seated.fetch_add(1, Relaxed) < private.count;
        // SAFETY: the generation owns the shard and the mark, and the caller vouches for the account.
        let shard =
            unsafe { shard.bind(account, place.mark, if early { private.below } else { 0 }) };
        let inserted = place.insert(shard).is_ok();
        debug_assert!(inserted, "only a processor's holder adds its shard");
    }

    /// Claims from the tail of a chain: each other processor's after `id`, and then the guests'.
    ///
    /// # Safety
    ///
    /// Every owner takes the light barrier of `S`.
    #[inline(always)]
    pub(crate) unsafe fn steal<S: Scheduler>(&self, id: usize) -> Option<Claim<'_, T>> {
        let Some(next) = self.shards.marked_after(id) else {
            return self.steal_from_guests();
        };
        // SAFETY: the caller's promise.
        let claim = unsafe { next.shared.pop_tail(S::heavy_barrier) };
        // SAFETY: as above.
        claim.or_else(|| unsafe { self.search::<S>(id.wrapping_add(1)) })
    }

    /// As [`steal`](Self::steal), from the processor `from` on and with none left out.
    ///
    /// # Safety
    ///
    /// As for `steal`.
    #[inline(never)]
    pub(crate) unsafe fn search<S: Scheduler>(&self, from: usize) -> Option<Claim<'_, T>> {
        let mut wasted = 0;
        let claim = self.shards.find_marked(
            from,
            #[inline(always)]
            |shard| {
                if shard.shared.looks_empty() {
                    wasted += u32::from(shard.is_swept());
                    return None;
                }
                rarely();
                // SAFETY: the caller's promise.
                unsafe { shard.shared.pop_tail(S::heavy_barrier) }
            },
        );
        if wasted > TOLERATED_WASTE && self.sweep.runs_out(wasted) {
            self.sweep::<S>();
        }
        claim.or_else(|| self.steal_from_guests())
    }

    #[inline(always)]
    fn steal_from_guests(&self) -> Option<Claim<'_, T>> {
        // SAFETY: no guest pops, so there is nothing for a barrier to order.
        unsafe { self.guests.pop_tail(|| true) }
    }

    /// Sends each owner's pops through the cold step, until it has earned its bias again.
    pub(crate) fn revoke_biases(&self) {
        self.shards.iter().for_each(|it| it.shared.revoke_bias());
    }

    /// Clears the marks of empty chains.
    #[cold]
    pub(crate) fn sweep<S: Scheduler>(&self) {
        let shards = || self.shards.iter().filter(|shard| shard.is_swept());
        for shard in shards() {
            if shard.mark().is_set() && shard.shared.is_empty() {
                shard.mark().clear();
            }
        }
        let ordered = S::heavy_barrier(); // Pairs with the light barrier in `Owner::put`.
        for shard in shards() {
            if !ordered || !shard.shared.is_empty() {
                shard.mark().set();
            }
        }
    }

    /// Claims from a victim: the private slot of `id`, else each chain's tail, starting with its own.
    ///
    /// # Safety
    ///
    /// The caller has pinned processor `id`. Every push and pop at a head happens before this call.
    #[inline(always)]
    pub(crate) unsafe fn salvage(&self, id: usize) -> Option<Claim<'_, T>> {
        if self.exhausted.load(Relaxed) {
            return None;
        }
        // SAFETY: the caller's pin makes it the owner.
        let private =
            (self.shards.get(id)).and_then(|own| unsafe { own.owner() }.claim(|_| None, |it| it));
        // SAFETY: the caller's promise.
        let claim = private.or_else(|| unsafe { self.salvage_shared(id) });
        if claim.is_none() {
            self.exhausted.store(true, Relaxed);
        }
        claim
    }

    /// As [`steal`](Self::steal), from a generation that is no longer the primary.
    ///
    /// # Safety
    ///
    /// Every push and pop at a head happens before this call.
    #[inline(never)]
    pub(crate) unsafe fn salvage_shared(&self, from: usize) -> Option<Claim<'_, T>> {
        let claim = self.shards.find_marked(from, |shard| {
            // SAFETY: no owner pops any more, so there is nothing for a barrier to order.
            let claim = unsafe { shard.shared.pop_tail(|| true) };
            if claim.is_none() {
                shard.mark().clear();
            }
            claim
        });
        claim.or_else(|| self.steal_from_guests())
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(Shard::len).sum::<usize>() + self.guests.len()
    }

    /// Hands a claim on every object to `sink`, and frees the shards and rings.
    pub(crate) fn drain(self, mut sink: impl FnMut(Claim<'_, T>)) {
        for shard in self.shards.iter() {
            // SAFETY: we own the generation, so nobody else is using it.
            let (private, shared) =
                unsafe { (shard.owner().claim(|_| None, |it| it), shard.shared.drain()) };
            private.into_iter().chain(shared).for_each(&mut sink);
        }
        // SAFETY: as above.
        unsafe { self.guests.drain() }.for_each(sink);
    }
}
