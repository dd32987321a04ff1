//! A shard's share of its pool's limit, which spares most gets and puts the shared [`Ledger`].
//!
//! Each shard holds some spare credit, its *balance*. A get from the chain adds the object's weight
//! to it, and a put pays from it. A get from the private slot leaves the credit in the slot, ready
//! for the next put.
//!
//! No other thread can take either kind back. So each shard may hold only up to its *allowance*,
//! and all allowances add up to at most a quarter of the limit. The other three quarters are there
//! for any thread's puts.
//!
//! An inlined get does not check the cap. The cold steps see to it that the balance, the private
//! slot and the objects in the window weigh at most the allowance together. The inlined steps only
//! move weight between those three.
//!
//! A shard starts with no allowance, and earns one by using the ledger. So a pool that is little used,
//! or whose limit is below eight objects, counts exactly. A pool with no limit needs none of this: its
//! shards have an endless allowance, and their balances mean nothing.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::MAX_LIMIT;
use super::ledger::Ledger;
use crate::base::sync::AtomicUsize;
use crate::base::tuning::{MOST_ALLOWED_OBJECTS, TRIPS_PER_RAISE, TURNS_FOR_ALLOWANCE};
use crate::queue::slot::Weight;

/// One shard's allowance is at most the limit divided by this...
const BOTH_WAYS_DIVISOR: usize = 8;
/// ...or by this, if its owner only gets or only puts. Such a thread never uses the balance that it has left.
const ONE_WAY_DIVISOR: usize = 256;

/// A shard's balance and allowance. Only its owner writes them.
#[repr(C)]
pub(crate) struct Account {
    /// It is atomic for the statistics, which read it.
    balance: AtomicUsize,
    allowance: Cell<Weight>,
    /// The times that the owner has had to go to the ledger since it last tried for a raise.
    trips: Cell<u32>,
    last_trip: Cell<Trip>,
    /// The times that a trip has differed from the one before. A long run of one kind starts it again.
    turns: Cell<u8>,
    /// Whether it had enough turns when it last tried for a raise.
    goes_both_ways: Cell<bool>,
    /// About how much credit has moved since the last turn.
    moved: Cell<Weight>,
}

/// Why an owner goes to the ledger.
#[derive(Clone, Copy, PartialEq)]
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
            last_trip: Cell::new(Trip::Repay),
            goes_both_ways: Cell::new(false),
            moved: Cell::new(0),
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
        if !ledger.is_limited() {
            return;
        }
        if self.last_trip.replace(trip) != trip {
            self.turns.set(self.turns.get().saturating_add(1));
            self.moved.set(0);
        }
        self.moved.set(
            self.moved
                .get()
                .saturating_add(weight.max(self.allowance() / 2)),
        );
        // No burst of gets or of puts is that long, so the owner now does only one of the two.
        if self.moved.get() / 2 > ledger.total() {
            self.start_over(ledger);
        }
        self.trips.set(self.trips.get() + 1);
        if self.trips.get() == TRIPS_PER_RAISE {
            self.trips.set(0);
            self.raise(ledger, weight);
        }
    }

    #[cold]
    fn start_over(&self, ledger: &Ledger) {
        self.turns.set(0);
        self.moved.set(0);
        self.goes_both_ways.set(false);
        let kept = self.allowance().min(ledger.total() / ONE_WAY_DIVISOR);
        ledger.end_grant(self.allowance.replace(kept) - kept);
    }

    /// Whether the owner both gets and puts, but its allowance is below `weight`.
    #[inline]
    pub(crate) fn is_denied(&self, weight: Weight) -> bool {
        self.allowance() < weight && self.goes_both_ways.get()
    }

    #[cold]
    fn raise(&self, ledger: &Ledger, weight: Weight) {
        self.goes_both_ways
            .set(self.turns.get() >= TURNS_FOR_ALLOWANCE);
        let mut divisor = ONE_WAY_DIVISOR;
        if self.goes_both_ways.get() {
            divisor = BOTH_WAYS_DIVISOR;
            // The next such raise takes at least one new turn.
            self.turns.set(TURNS_FOR_ALLOWANCE - 1);
        }
        let allowance = self.allowance();
        let most = (ledger.total() / divisor).min(weight.saturating_mul(MOST_ALLOWED_OBJECTS));
        if weight <= most && allowance < most {
            let raised = (2 * allowance).clamp(weight, most);
            if ledger.grant(raised - allowance) {
                self.allowance.set(raised);
            }
        }
    }

    /// Hands the balance and the allowance to the ledger.
    pub(crate) fn settle(&self, ledger: &Ledger) {
        ledger.release(self.balance.swap(0, Relaxed));
        ledger.end_grant(self.allowance.take());
    }
}
