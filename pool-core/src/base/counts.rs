//! The counters behind [`Stats`].

use std::sync::atomic::Ordering::Relaxed;

use super::stats::Stats;
use super::sync::{AtomicU64, AtomicUsize};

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
pub(crate) struct Counts([AtomicU64; Event::Regrown as usize + 1]);

impl Counts {
    #[inline(always)]
    pub(crate) fn get(&self, event: Event) -> u64 {
        self.0[event as usize].load(Relaxed)
    }

    /// For counts that only one thread writes.
    #[inline(always)]
    pub(crate) fn add_alone(&self, event: Event) {
        self.0[event as usize].store(self.get(event).wrapping_add(1), Relaxed);
    }

    pub(crate) fn add_to(&self, stats: &mut Stats) {
        let (steals, victim_hits) = (self.get(Event::Steal), self.get(Event::VictimHit));
        let (made, refusals) = (self.get(Event::Miss), self.get(Event::Refusal));
        stats.hits += self.get(Event::OwnHit) + steals + victim_hits;
        stats.steals += steals;
        stats.victim_hits += victim_hits;
        stats.misses += made + self.get(Event::MissWithNothing) + self.get(Event::Enlarged);
        stats.refusals += refusals;
        stats.regrown += self.get(Event::Regrown);
        stats.in_use = (stats.in_use).wrapping_add(made.wrapping_sub(refusals) as usize);
    }
}

/// The counts of a pool that no shard holds. Any thread adds to them.
#[derive(Default)]
pub(crate) struct Totals {
    /// Those of threads that have no shard, and of shards that are no longer in use.
    counts: Counts,
    expiries: AtomicU64,
    /// The objects made other than by a miss, less those that were cleared. It wraps.
    added: AtomicUsize,
}

impl Totals {
    pub(crate) fn count(&self, event: Event) {
        self.counts.0[event as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_expiry(&self) {
        self.expiries.fetch_add(1, Relaxed);
    }

    /// Counts objects that the pool made other than in a miss, or that it cleared.
    pub(crate) fn count_added(&self, objects: isize) {
        self.added.fetch_add(objects as usize, Relaxed);
    }

    /// Moves `counts` here. Nobody may be adding to them.
    pub(crate) fn absorb(&self, counts: &Counts) {
        for (total, count) in self.counts.0.iter().zip(&counts.0) {
            if let count @ 1.. = count.swap(0, Relaxed) {
                total.fetch_add(count, Relaxed);
            }
        }
    }

    /// `in_use` still includes the idle objects, and wraps.
    pub(crate) fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.counts.add_to(&mut stats);
        stats.expiries = self.expiries.load(Relaxed);
        let added = (self.added.load(Relaxed)).wrapping_sub(stats.expiries as usize);
        stats.in_use = stats.in_use.wrapping_add(added);
        stats
    }
}
