//! A shard's share of its pool's limit, which spares most gets and puts the shared [`Ledger`].
//!
//! Each shard holds some spare credit, its *balance*. A get from the chain adds the object's weight
//! to it, and a put pays from it. A get from the private slot leaves the credit in the slot, ready
//! for the next put.
//!
//! No other thread can take either kind back. So each shard may hold only up to its *allowance*,
//! and all allowances add up to at most a quarter of the limit. A pool therefore refuses an object
//! only if accepting it would make the pool more than three quarters full.
//!
//! An inlined get does not check the cap. The cold steps see to it that the balance, the private
//! slot and the objects in the window weigh at most the allowance together. The inlined steps only
//! move weight between those three.
//!
//! A shard starts with no allowance, so a pool that is little used, or whose limit is below eight
//! objects, counts exactly. A pool with no limit needs none of this: its shards have an endless
//! allowance, and their balances mean nothing.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::ledger::{Event, Ledger, MAX_LIMIT};
use crate::base::sync::{AtomicU64, AtomicUsize, TRIPS_PER_RAISE, rarely};
use crate::queue::slot::Weight;

/// The most objects that an allowance covers. A larger one would save next to nothing.
const MOST_OBJECTS: usize = 256;

/// Only the shard's owner writes it.
pub(super) struct Credit {
    /// The objects that inlined gets took from the chain. Each is a hit, and earns at least 1.
    hits: AtomicU64,
    /// The balance minus `hits`, wrapping. Counting a hit thus adds 1 to the balance, which saves a
    /// store in each get of an object that weighs 1.
    rest: AtomicUsize,
    allowance: Cell<Weight>,
    /// The times that the owner has had to go to the ledger.
    trips: Cell<u64>,
}

impl Credit {
    pub(super) fn new(ledger: &Ledger) -> Self {
        let allowance = if ledger.is_limited() { 0 } else { MAX_LIMIT };
        Self {
            hits: AtomicU64::new(0),
            rest: AtomicUsize::new(allowance / 2),
            allowance: Cell::new(allowance),
            trips: Cell::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn balance(&self) -> Weight {
        self.rest.load(Relaxed).wrapping_add(self.hits() as usize)
    }

    #[inline(always)]
    pub(super) fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    /// Changes the balance by `amount`, which wraps to lower it.
    #[inline(always)]
    pub(super) fn add(&self, amount: usize) {
        (self.rest).store(self.rest.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub(super) fn allowance(&self) -> Weight {
        self.allowance.get()
    }

    /// Counts a hit, and adds the object's weight to the balance.
    #[inline(always)]
    pub(super) fn earn(&self, weight: Weight) {
        self.hits.store(self.hits() + 1, Relaxed);
        if weight != 1 {
            rarely();
            self.add(weight - 1);
        }
    }

    /// Pays from the balance, if that is enough.
    #[inline(always)]
    pub(super) fn spend(&self, weight: Weight) -> bool {
        let rest = self.rest.load(Relaxed);
        let is_enough = rest.wrapping_add(self.hits() as usize) >= weight;
        if is_enough {
            self.rest.store(rest.wrapping_sub(weight), Relaxed);
        }
        is_enough
    }

    /// Pays `weight` from `kept`, the credit in the private slot, plus the balance. What is left
    /// becomes the new balance. Returns `false`, and changes nothing, if the two are not enough.
    #[inline(always)]
    pub(super) fn trade(&self, kept: Weight, weight: Weight) -> bool {
        let is_enough = self.balance() + kept >= weight;
        if is_enough {
            self.add(kept.wrapping_sub(weight));
        }
        is_enough
    }

    /// Pays from the balance, and borrows what that lacks. Returns `false` if the pool is full.
    #[inline]
    pub(super) fn pay(&self, ledger: &Ledger, weight: Weight) -> bool {
        let paid = self.balance().min(weight);
        (paid == weight || ledger.borrow(weight - paid)) && self.spend(paid)
    }

    /// Raises the balance to `cap`, if the ledger has that much.
    pub(super) fn top_up(&self, ledger: &Ledger, cap: Weight) {
        let short = cap.saturating_sub(self.balance());
        if short > 0 && ledger.borrow(short) {
            self.add(short);
        }
    }

    /// If the balance is above `cap`, lowers it to half of that, but leaves enough for a put of `weight` if
    /// the cap does. Returns whether it was above.
    #[inline]
    pub(super) fn trim(&self, ledger: &Ledger, cap: Weight, weight: Weight) -> bool {
        let balance = self.balance();
        if balance > cap {
            let left = weight.clamp(cap / 2, cap);
            ledger.release(balance - left);
            self.add(left.wrapping_sub(balance));
        }
        balance > cap
    }

    /// Counts one use of the shared ledger. After each `TRIPS_PER_RAISE` uses it tries to double
    /// the allowance, up to an eighth of the limit or `MOST_OBJECTS` objects of this weight.
    #[inline]
    pub(super) fn count_trip(&self, ledger: &Ledger, weight: Weight) {
        self.trips.set(self.trips.get() + 1);
        if self.trips.get().checked_rem(TRIPS_PER_RAISE) == Some(0) {
            self.raise(ledger, weight);
        }
    }

    /// Whether the shard has had time to earn an allowance for this weight, and has not got one.
    #[inline]
    pub(super) fn is_denied(&self, weight: Weight) -> bool {
        self.allowance() < weight && self.trips.get() >= TRIPS_PER_RAISE
    }

    #[cold]
    fn raise(&self, ledger: &Ledger, weight: Weight) {
        let (allowance, limit) = (self.allowance(), ledger.limit.credit().unwrap_or(0));
        let most = (limit / 8).min(weight.saturating_mul(MOST_OBJECTS));
        if weight <= most && allowance < most {
            let raised = (2 * allowance).clamp(weight, most);
            if ledger.grant(raised - allowance) {
                self.allowance.set(raised);
            }
        }
    }

    /// Hands the balance, the allowance and the hits to the ledger.
    pub(super) fn close(&self, ledger: &Ledger) {
        ledger.release(self.balance());
        ledger.end_grant(self.allowance.take());
        ledger.count(Event::OwnHit, self.hits.swap(0, Relaxed));
        self.rest.store(0, Relaxed);
    }
}
