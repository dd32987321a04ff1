//! What the shards of a pool share: its limit, and the counts that no shard holds.
//!
//! A limit is a fixed amount of *credit*. Each unit is in exactly one place: free in the ledger, in
//! a shard's [balance](super::credit), attached to a cached object, or kept by a private slot or
//! shelf whose object a get has taken. An object is cached only after its credit is paid, and keeps
//! that credit until it is claimed. So the limit is never exceeded.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::base::stats::Stats;
use crate::base::sync::{AtomicU64, AtomicUsize};
use crate::queue::slot::{MAX_WEIGHT, Weight};

/// The largest limit. No cached object is heavier, so no sum of the two overflows.
pub(crate) const MAX_LIMIT: usize = MAX_WEIGHT;

/// What a pool may hold. No number is above [`MAX_LIMIT`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Limit {
    None,
    Objects(usize),
    Bytes(usize),
}

impl Limit {
    pub(crate) const fn clamp(number: usize) -> usize {
        if number < MAX_LIMIT {
            number
        } else {
            MAX_LIMIT
        }
    }

    #[inline]
    pub(crate) const fn credit(self) -> Option<Weight> {
        match self {
            Self::None => None,
            Self::Objects(credit) | Self::Bytes(credit) => Some(credit),
        }
    }
}

/// How a get or a put ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Event {
    OwnHit,
    Steal,
    VictimHit,
    /// A get found no cached object, and hands out a new one.
    Miss,
    /// A get found no cached object, and hands out nothing.
    MissWithNothing,
    /// A get found an object that is too small, and hands it out enlarged. That is a miss too.
    Enlarged,
    Refusal,
    /// A buffer came back larger than it left.
    Regrown,
}

/// A count of each [`Event`].
#[derive(Default)]
pub(crate) struct Counts([AtomicU64; 8]);

impl Counts {
    #[inline(always)]
    pub(super) fn get(&self, event: Event) -> u64 {
        self.0[event as usize].load(Relaxed)
    }

    /// For counts that only one thread writes.
    #[inline(always)]
    pub(super) fn add_alone(&self, event: Event) {
        self.0[event as usize].store(self.get(event) + 1, Relaxed);
    }

    pub(super) fn add_to(&self, stats: &mut Stats) {
        let (steals, victim_hits) = (self.get(Event::Steal), self.get(Event::VictimHit));
        let (made, refusals) = (self.get(Event::Miss), self.get(Event::Refusal));
        stats.hits += self.get(Event::OwnHit) + steals + victim_hits;
        stats.steals += steals;
        stats.victim_hits += victim_hits;
        stats.misses += made + self.get(Event::MissWithNothing) + self.get(Event::Enlarged);
        stats.regrown += self.get(Event::Regrown);
        stats.refusals += refusals;
        stats.in_use = (stats.in_use).wrapping_add(made.wrapping_sub(refusals) as usize);
    }
}

pub(crate) struct Ledger {
    pub(crate) limit: Limit,
    /// The pool's name, under which its statistics are listed.
    pub(crate) name: Option<&'static str>,
    pub(crate) is_passive: bool,
    /// Credit that no shard or object has. Releases pair with the acquire in `borrow`, so an object
    /// has been claimed before the next one takes its place.
    free: AtomicUsize,
    /// What is left of the quarter of the limit from which shards get their allowances.
    allowances: AtomicUsize,
    /// The counts of threads that have no shard, and of shards that are no longer in use.
    counts: Counts,
    expiries: AtomicU64,
    /// The objects made other than by a miss, less those that were cleared. It wraps.
    added: AtomicUsize,
}

impl Ledger {
    pub(crate) fn new(limit: Limit, name: Option<&'static str>, is_passive: bool) -> Self {
        let credit = limit.credit().unwrap_or(0);
        Self {
            limit,
            name,
            is_passive,
            free: AtomicUsize::new(credit),
            allowances: AtomicUsize::new(credit / 4),
            counts: Counts::default(),
            expiries: AtomicU64::new(0),
            added: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub(crate) fn is_limited(&self) -> bool {
        self.limit.credit().is_some()
    }

    /// Takes `amount` of the free credit, if there is that much.
    #[inline]
    pub(crate) fn borrow(&self, amount: Weight) -> bool {
        let less = |free: usize| free.checked_sub(amount);
        !self.is_limited() || self.free.fetch_update(Acquire, Relaxed, less).is_ok()
    }

    #[inline]
    pub(crate) fn release(&self, amount: Weight) {
        if self.is_limited() {
            self.free.fetch_add(amount, Release);
        }
    }

    /// Takes `amount` of what is left for allowances, if there is that much.
    pub(crate) fn grant(&self, amount: Weight) -> bool {
        let less = |left: usize| left.checked_sub(amount);
        self.allowances.fetch_update(Relaxed, Relaxed, less).is_ok()
    }

    pub(super) fn end_grant(&self, amount: Weight) {
        self.allowances.fetch_add(amount, Relaxed);
    }

    #[inline]
    pub(crate) fn count(&self, event: Event, times: u64) {
        self.counts.0[event as usize].fetch_add(times, Relaxed);
    }

    pub(crate) fn count_expiry(&self) {
        self.expiries.fetch_add(1, Relaxed);
    }

    /// Counts objects that the pool made other than in a miss, or that it cleared.
    pub(crate) fn count_added(&self, objects: isize) {
        self.added.fetch_add(objects as usize, Relaxed);
    }

    /// Moves `counts` here. Nobody may be adding to them.
    pub(super) fn absorb(&self, counts: &Counts) {
        for (total, count) in self.counts.0.iter().zip(&counts.0) {
            if let count @ 1.. = count.swap(0, Relaxed) {
                total.fetch_add(count, Relaxed);
            }
        }
    }

    /// The statistics without those of the shards, whose balances are still part of `idle_bytes`.
    /// `in_use` still includes the idle objects, and wraps.
    pub(crate) fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.counts.add_to(&mut stats);
        stats.expiries = self.expiries.load(Relaxed);
        let added = self
            .added
            .load(Relaxed)
            .wrapping_sub(stats.expiries as usize);
        stats.in_use = stats.in_use.wrapping_add(added);
        if let Limit::Bytes(limit) = self.limit {
            stats.idle_bytes = limit - self.free.load(Relaxed);
        }
        stats
    }
}
