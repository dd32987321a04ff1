//! One processor's part of a ledger.

use std::sync::atomic::Ordering::Relaxed;

use crate::Scheduler;
use crate::base::sync::{AtomicIsize, AtomicU64, rarely};
use crate::queue::slot::Weight;

/// How a get or a put ended.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    OwnHit,
    Steal,
    VictimHit,
    Miss,
    Refusal,
}

/// A count of each [`Event`].
pub(super) type Counts = [AtomicU64; 5];

/// The balance is `credit - seized`; both wrap.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Account {
    /// Written only by the processor's holder, while pinned. So are the counts.
    credit: AtomicIsize,
    pub(super) counts: Counts,
    /// Written only by the one reclaimer.
    seized: AtomicIsize,
    /// The reclaimer's note of how much it has just seized.
    seizing: AtomicIsize,
}

/// For the processor's holder.
impl Account {
    #[inline(always)]
    pub(crate) fn count(&self, event: Event) {
        let count = &self.counts[event as usize];
        count.store(count.load(Relaxed) + 1, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn earn(&self, weight: Weight) {
        let credit = self.credit.load(Relaxed).wrapping_add_unsigned(weight);
        self.credit.store(credit, Relaxed);
    }

    /// Returns whether the balance covered it.
    #[inline(always)]
    pub(crate) fn spend<S: Scheduler>(&self, weight: Weight) -> bool {
        let before = self.credit.load(Relaxed);
        let after = before.wrapping_sub_unsigned(weight);
        self.credit.store(after, Relaxed);
        S::light_barrier(); // Pairs with the heavy barrier in `Ledger::reclaim`.
        if after.wrapping_sub(self.seized.load(Relaxed)) < 0 {
            rarely();
            self.credit.store(before, Relaxed);
            return false;
        }
        true
    }
}

/// For the reclaimer.
impl Account {
    pub(super) fn balance(&self) -> isize {
        let credit = self.credit.load(Relaxed);
        credit.wrapping_sub(self.seized.load(Relaxed))
    }

    /// Lays claim to the balance. Returns whether there was any.
    pub(super) fn seize(&self) -> bool {
        let balance = self.balance();
        if balance > 0 {
            self.seizing.store(balance, Relaxed);
            self.add_to_seized(balance);
        }
        balance > 0
    }

    /// Returns what was seized, less what the owner spent before it could know. Unless the heavy
    /// barrier has `ordered` the two, that may be all of it.
    pub(super) fn settle(&self, ordered: bool) -> Weight {
        let seizing = self.seizing.load(Relaxed);
        if seizing == 0 {
            return 0;
        }
        self.seizing.store(0, Relaxed);
        let spent = if ordered { -self.balance() } else { seizing };
        let spent = spent.clamp(0, seizing);
        self.add_to_seized(-spent);
        (seizing - spent).unsigned_abs()
    }

    fn add_to_seized(&self, amount: isize) {
        let seized = self.seized.load(Relaxed).wrapping_add(amount);
        self.seized.store(seized, Relaxed);
    }
}
