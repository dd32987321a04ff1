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

use super::MAX_LIMIT;
use super::ledger::Ledger;
use crate::base::sync::AtomicUsize;
use crate::base::tuning::{MOST_ALLOWED_OBJECTS, TRIPS_PER_RAISE};
use crate::queue::slot::Weight;

/// A shard's balance and allowance. Only its owner writes them.
#[repr(C)]
pub(crate) struct Account {
    /// It is atomic for the statistics, which read it.
    balance: AtomicUsize,
    allowance: Cell<Weight>,
    /// The times that the owner has had to go to the ledger.
    trips: Cell<u64>,
}

impl Account {
    pub(crate) fn new(is_limited: bool) -> Self {
        let allowance = if is_limited { 0 } else { MAX_LIMIT };
        Self {
            balance: AtomicUsize::new(allowance / 2),
            allowance: Cell::new(allowance),
            trips: Cell::new(0),
        }
    }

    #[inline(always)]
    pub(crate) fn balance(&self) -> Weight {
        self.balance.load(Relaxed)
    }

    /// Changes the balance by `amount`, which wraps to lower it.
    #[inline(always)]
    pub(crate) fn add(&self, amount: usize) {
        (self.balance).store(self.balance().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub(crate) fn allowance(&self) -> Weight {
        self.allowance.get()
    }

    /// Pays from the balance, if that is enough.
    #[inline(always)]
    pub(crate) fn spend(&self, weight: Weight) -> bool {
        self.trade(0, weight)
    }

    /// Pays `weight` from `kept`, the credit in the private slot, plus the balance. What is left
    /// becomes the new balance. Returns `false`, and changes nothing, if the two are not enough.
    #[inline(always)]
    pub(crate) fn trade(&self, kept: Weight, weight: Weight) -> bool {
        let Some(left) = self.balance().wrapping_add(kept).checked_sub(weight) else {
            return false;
        };
        self.balance.store(left, Relaxed);
        true
    }

    /// Pays from the balance, and borrows what that lacks. Returns `false` if the pool is full.
    #[inline]
    pub(crate) fn pay(&self, ledger: &Ledger, weight: Weight) -> bool {
        let paid = self.balance().min(weight);
        (paid == weight || ledger.borrow(weight - paid)) && self.spend(paid)
    }

    /// Raises the balance to `cap`, if the ledger has that much.
    pub(crate) fn top_up(&self, ledger: &Ledger, cap: Weight) {
        let short = cap.saturating_sub(self.balance());
        if short > 0 && ledger.borrow(short) {
            self.add(short);
        }
    }

    /// If the balance is above `cap`, lowers it to half of that, but leaves enough for a put of `weight` if
    /// the cap does. Returns whether it was above.
    #[inline]
    pub(crate) fn trim(&self, ledger: &Ledger, cap: Weight, weight: Weight) -> bool {
        let balance = self.balance();
        if balance > cap {
            let left = weight.clamp(cap / 2, cap);
            ledger.release(balance - left);
            self.add(left.wrapping_sub(balance));
        }
        balance > cap
    }

    /// Counts one use of the shared ledger. After each `TRIPS_PER_RAISE` uses it tries to double
    /// the allowance, up to an eighth of the limit or `MOST_ALLOWED_OBJECTS` objects of this weight.
    #[inline]
    pub(crate) fn count_trip(&self, ledger: &Ledger, weight: Weight) {
        self.trips.set(self.trips.get() + 1);
        if self.trips.get().checked_rem(TRIPS_PER_RAISE) == Some(0) {
            self.raise(ledger, weight);
        }
    }

    /// Whether the shard has had time to earn an allowance for this weight, and has not got one.
    #[inline]
    pub(crate) fn is_denied(&self, weight: Weight) -> bool {
        self.allowance() < weight && self.trips.get() >= TRIPS_PER_RAISE
    }

    #[cold]
    fn raise(&self, ledger: &Ledger, weight: Weight) {
        let (allowance, limit) = (self.allowance(), ledger.limit.credit().unwrap_or(0));
        let most = (limit / 8).min(weight.saturating_mul(MOST_ALLOWED_OBJECTS));
        if weight <= most && allowance < most {
            let raised = (2 * allowance).clamp(weight, most);
            if ledger.grant(raised - allowance) {
                self.allowance.set(raised);
            }
        }
    }

    /// Hands the balance and the allowance to the ledger.
    pub(crate) fn close(&self, ledger: &Ledger) {
        ledger.release(self.balance.swap(0, Relaxed));
        ledger.end_grant(self.allowance.take());
    }
}
