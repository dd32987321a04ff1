//! A pool's counters and its limit, kept per processor so that steady use writes no shared line.
//!
//! The limit is a fixed amount of *credit*. Each unit is in one place: free, in a processor's
//! account, or in a cached object. A put moves credit into its object first, so the limit is never
//! exceeded. A get from one's own shard moves it to one's own account, for the next put. Anything
//! else that removes an object frees its credit.
//!
//! Credit can lie idle in one account while another processor has none. That one then *reclaims* it:
//!
//! | Owner, spending | Reclaimer |
//! |---|---|
//! | lower `credit` | raise `seized` |
//! | light barrier | heavy barrier |
//! | load `seized`; undo if the balance is negative | load `credit`; undo as much as the balance is negative |
//!
//! One of them sees the other's store, so no credit is used twice.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::Stats;
use crate::barriers::Barriers;
use crate::slot::{WEIGHTLESS, Weight};
use crate::sync::{AtomicBool, AtomicIsize, AtomicU64, AtomicUsize, Line};
use crate::table::{Segment, Table};
use crate::throttle::{self, Throttle};

/// The largest limit. With weights of at most one more, no balance overflows.
pub(crate) const MAX_LIMIT: usize = isize::MAX as usize / 2;

/// A count that only the processor's holder adds to.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.get() + amount, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

/// One processor's part of a ledger. The balance is `credit - seized`; both wrap.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Account {
    /// Written only by the processor's holder, while pinned.
    credit: AtomicIsize,
    /// Written only by the one reclaimer.
    seized: AtomicIsize,
    /// The reclaimer's note of how much it has just seized.
    seizing: AtomicIsize,
    pub(crate) misses: Counter,
    pub(crate) steals: Counter,
    pub(crate) victim_hits: Counter,
    pub(crate) refusals: Counter,
    /// Empty chains looked at since this processor last tried to sweep.
    pub(crate) wasted: Counter,
}

impl Account {
    fn balance(&self) -> isize {
        let credit = self.credit.load(Relaxed);
        credit.wrapping_sub(self.seized.load(Relaxed))
    }

    #[inline(always)]
    pub(crate) fn earn(&self, weight: Weight) {
        let credit = self.credit.load(Relaxed).wrapping_add_unsigned(weight);
        self.credit.store(credit, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn spend<B: Barriers>(&self, weight: Weight) -> bool {
        let before = self.credit.load(Relaxed);
        let after = before.wrapping_sub_unsigned(weight);
        self.credit.store(after, Relaxed);
        B::light(); // Pairs with the heavy barrier in `reclaim`.
        if after.wrapping_sub(self.seized.load(Relaxed)) < 0 {
            crate::sync::rarely();
            self.credit.store(before, Relaxed);
            return false;
        }
        true
    }

    fn seize(&self, amount: isize) {
        let seized = self.seized.load(Relaxed).wrapping_add(amount);
        self.seized.store(seized, Relaxed);
    }
}

pub(crate) struct Ledger {
    accounts: Table<Account>,
    /// Zero in a pool with no limit, whose objects are all weightless.
    limit: usize,
    /// Credit that no account or object has. Releases pair with the acquire in `pay_or_borrow`, so an
    /// object has left before the next one takes its place.
    free: Line<AtomicUsize>,
    /// A lock that is only ever tried.
    reclaiming: AtomicBool,
    reclaims: Throttle,
    pub(crate) sweeps: Throttle,
    expiries: AtomicU64,
}

impl Ledger {
    pub(crate) fn new(limit: usize) -> Self {
        debug_assert!(limit <= MAX_LIMIT);
        Self {
            accounts: Table::new(),
            limit,
            free: Line(AtomicUsize::new(limit)),
            reclaiming: AtomicBool::new(false),
            reclaims: Throttle::new(),
            sweeps: Throttle::new(),
            expiries: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    pub(crate) fn account(&self, id: usize) -> Option<&Account> {
        self.accounts.get(id)
    }

    /// The account of processor `id`, made now if need be. It allocates, so call it outside a pin.
    #[cold]
    pub(crate) fn open_account(&self, id: usize) -> &Account {
        loop {
            if let Some(account) = self.account(id) {
                return account;
            }
            // Losing a race to add either part is as good as winning it.
            match self.accounts.place(id) {
                Ok(place) => drop(place.insert(Box::default())),
                Err(start) => drop(self.accounts.extend(Segment::new(start))),
            }
        }
    }

    /// Finds the credit for an object, from anywhere. `account` is the pinned processor's.
    pub(crate) fn pay<B: Barriers>(&self, account: &Account, weight: Weight) -> bool {
        weight <= self.limit
            && (self.pay_or_borrow::<B>(account, weight) || {
                self.reclaim::<B>(account);
                self.pay_or_borrow::<B>(account, weight)
            })
    }

    fn pay_or_borrow<B: Barriers>(&self, account: &Account, weight: Weight) -> bool {
        loop {
            let short = weight.saturating_add_signed(-account.balance());
            if short > 0 {
                let borrow = |free: usize| free.checked_sub(short);
                if self.free.0.fetch_update(Acquire, Relaxed, borrow).is_err() {
                    return false;
                }
                account.earn(short);
            }
            if account.spend::<B>(weight) {
                return true;
            }
        }
    }

    /// Frees the balance of every account but `own`.
    fn reclaim<B: Barriers>(&self, own: &Account) {
        self.reclaims.run(|| {
            // Acquire pairs with the last reclaimer's release below.
            if self.reclaiming.swap(true, Acquire) {
                return throttle::VISIT;
            }
            let others = || self.accounts.iter().filter(|it| !std::ptr::eq(*it, own));
            let (mut charge, mut any) = (throttle::VISIT, false);
            for account in others() {
                charge += throttle::VISIT;
                let balance = account.balance();
                if balance > 0 {
                    account.seizing.store(balance, Relaxed);
                    account.seize(balance);
                    any = true;
                }
            }
            if any {
                charge += throttle::BARRIER;
                let ordered = B::heavy();
                others().for_each(|account| self.settle(account, ordered));
            }
            self.reclaiming.store(false, Release);
            charge
        });
    }

    /// Frees what was seized from `account`, less what its owner spent before it could know.
    fn settle(&self, account: &Account, ordered: bool) {
        let seizing = account.seizing.load(Relaxed);
        if seizing > 0 {
            account.seizing.store(0, Relaxed);
            let spent = if ordered { -account.balance() } else { seizing };
            let spent = spent.clamp(0, seizing);
            account.seize(-spent);
            self.release((seizing - spent).unsigned_abs());
        }
    }

    /// Frees the credit of objects that have left the pool.
    #[inline]
    pub(crate) fn release(&self, weight: Weight) {
        if weight != WEIGHTLESS {
            self.free.0.fetch_add(weight, Release);
        }
    }

    pub(crate) fn count_expiries(&self, count: u64) {
        self.expiries.fetch_add(count, Relaxed);
    }

    /// The credit that cached objects have: exact at rest, an estimate in use.
    pub(crate) fn in_objects(&self) -> usize {
        let free = self.free.0.load(Relaxed);
        let balances = self
            .accounts
            .iter()
            .map(|it| it.balance().max(0).unsigned_abs());
        balances.fold(self.limit.saturating_sub(free), usize::saturating_sub)
    }

    /// The counters. The caller fills in what is idle.
    pub(crate) fn stats(&self) -> Stats {
        let mut stats = Stats {
            expiries: self.expiries.load(Relaxed),
            ..Stats::default()
        };
        for account in self.accounts.iter() {
            stats.misses += account.misses.get();
            stats.steals += account.steals.get();
            stats.victim_hits += account.victim_hits.get();
            stats.refusals += account.refusals.get();
        }
        stats
    }
}
