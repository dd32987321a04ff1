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
//! A shard starts with no allowance. It can earn an eighth of the limit if it both gets and puts, and
//! otherwise a 256th. So a pool that is little used, or whose limit is below eight objects, counts
//! exactly. A pool with no limit needs none of this: its shards have an endless
//! allowance, and their balances mean nothing.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::MAX_LIMIT;
use super::ledger::Ledger;
use crate::base::sync::AtomicUsize;
use crate::base::tuning::{MOST_ALLOWED_OBJECTS, TRIPS_PER_RAISE, TURNS_FOR_ALLOWANCE};
use crate::queue::slot::Weight;

/// A shard's balance and allowance. Only its owner writes them.
#[repr(C)]
pub(crate) struct Account {
    /// It is atomic for the statistics, which read it.
    balance: AtomicUsize,
    allowance: Cell<Weight>,
    /// The times that the owner has had to go to the ledger since it last tried for a raise.
    trips: Cell<u32>,
    /// The changes of direction among all its trips, up to [`TURNS_FOR_ALLOWANCE`]. It is even while
    /// the next one would be to borrow.
    turns: Cell<u8>,
    /// Whether it had all those turns when it last tried for a raise.
    has_earned: Cell<bool>,
}

/// Why an owner goes to the ledger.
#[derive(Clone, Copy)]
pub(crate) enum Trip {
    Borrow,
    Repay,
}

impl Account {
    pub(crate) fn new(is_limited: bool) -> Self {
        let allowance = if is_limited { 0 } else { MAX_LIMIT };
        Self {
            balance: AtomicUsize::new(allowance / 2),
            allowance: Cell::new(allowance),
            trips: Cell::new(0),
            turns: Cell::new(0),
            has_earned: Cell::new(false),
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

    /// Counts one use of the shared ledger. After each [`TRIPS_PER_RAISE`] uses it tries to double the
    /// allowance.
    #[inline]
    pub(crate) fn count_trip(&self, ledger: &Ledger, weight: Weight, trip: Trip) {
        let turns = self.turns.get();
        if turns % 2 == trip as u8 {
            self.turns.set(TURNS_FOR_ALLOWANCE.min(turns + 1));
        }
        self.trips.set(self.trips.get() + 1);
        if self.trips.get() == TRIPS_PER_RAISE {
            self.trips.set(0);
            self.raise(ledger, weight);
        }
    }

    /// Whether the shard has earned an allowance for this weight, and has not got one.
    #[inline]
    pub(crate) fn is_denied(&self, weight: Weight) -> bool {
        self.allowance() < weight && self.has_earned.get()
    }

    #[cold]
    fn raise(&self, ledger: &Ledger, weight: Weight) {
        self.has_earned.set(self.turns.get() == TURNS_FOR_ALLOWANCE);
        // A thread that only gets, or only puts, leaves its balance unused for as long as it rests.
        let divisor = if self.has_earned.get() { 8 } else { 256 };
        let (allowance, limit) = (self.allowance(), ledger.limit.credit().unwrap_or(0));
        let most = (limit / divisor).min(weight.saturating_mul(MOST_ALLOWED_OBJECTS));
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
