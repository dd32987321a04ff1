//! A pool's ledger: its limit and its counters, kept per processor so that steady use writes no
//! shared line.
//!
//! The limit is a fixed amount of *credit*. Each unit is in one place: free, in a processor's
//! account, or in a cached object. A put moves credit into its object first, so the limit is never
//! exceeded. An inlined get moves it to one's own account, for the next put. Anything else that
//! removes an object frees its credit.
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

mod account;
mod throttle;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::base::lock::SpinLock;
use crate::base::streak::Streak;
use crate::base::sync::{AtomicU64, AtomicUsize};
use crate::base::table::{Block, Table};
use crate::queue::slot::{WEIGHTLESS, Weight};
use crate::{Scheduler, Stats};
use account::Counts;
pub(crate) use account::{Account, Event};
use throttle::Throttle;

/// The largest limit. With weights of at most one more, no balance overflows.
pub(crate) const MAX_LIMIT: usize = isize::MAX as usize / 2;

/// What a pool may hold. No number is above [`MAX_LIMIT`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Limit {
    /// Every object is weightless.
    None,
    /// Every object weighs one.
    Objects(usize),
    /// An object weighs its size.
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

    pub(crate) fn credit(self) -> Option<Weight> {
        match self {
            Self::None => None,
            Self::Objects(credit) | Self::Bytes(credit) => Some(credit),
        }
    }
}

pub(crate) struct Ledger {
    accounts: Table<Account>,
    pub(crate) limit: Limit,
    /// The pool's name, under which its counters are listed.
    pub(crate) name: Option<&'static str>,
    /// Credit that no account or object has. Releases pair with the acquire in `borrow`, so an object
    /// has left before the next one takes its place.
    free: AtomicUsize,
    /// The one reclaimer holds it. It is only ever tried.
    reclaims: SpinLock<Throttle>,
    /// The counts of the processors that have no account.
    guests: Counts,
    streak: Streak,
    expiries: AtomicU64,
}

impl Ledger {
    pub(crate) fn new(limit: Limit, name: Option<&'static str>) -> Self {
        Self {
            accounts: Table::new(),
            limit,
            name,
            free: AtomicUsize::new(limit.credit().unwrap_or(0)),
            reclaims: SpinLock::new(Throttle::default()),
            guests: Counts::default(),
            streak: Streak::default(),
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
        let mut block = None;
        loop {
            if let Some(account) = self.account(id) {
                return account;
            }
            match self.accounts.place(id, &mut block) {
                // Losing a race to add it is as good as winning.
                Some(place) => drop(place.insert(Box::default())),
                None => block = Some(Block::new()),
            }
        }
    }

    /// Counts an event on the pinned processor `id`. Returns `id` if it is time to open its account.
    #[inline(always)]
    #[must_use]
    pub(crate) fn count(&self, id: usize, event: Event) -> Option<usize> {
        let Some(account) = self.account(id) else {
            self.guests[event as usize].fetch_add(1, Relaxed);
            return self.streak.is_busy::<()>(id).then_some(id);
        };
        account.count(event);
        None
    }

    pub(crate) fn count_expiry(&self) {
        self.expiries.fetch_add(1, Relaxed);
    }

    /// Finds the credit for an object, from anywhere, on the pinned processor `id`. If it has to
    /// reclaim some, it calls `reclaimed`.
    pub(crate) fn pay<S: Scheduler>(
        &self,
        id: usize,
        weight: Weight,
        reclaimed: impl FnOnce(),
    ) -> bool {
        let own = self.account(id);
        let pay = || loop {
            let Some(own) = own else {
                return self.borrow(weight);
            };
            let short = weight.saturating_add_signed(-own.balance());
            if short > 0 && !self.borrow(short) {
                return false;
            }
            own.earn(short);
            if own.spend::<S>(weight) {
                return true;
            }
        };
        Some(weight) <= self.limit.credit()
            && (pay() || {
                self.reclaim::<S>(own, reclaimed);
                pay()
            })
    }

    fn borrow(&self, weight: Weight) -> bool {
        let borrow = |free: usize| free.checked_sub(weight);
        self.free.fetch_update(Acquire, Relaxed, borrow).is_ok()
    }

    /// Frees the balance of every account but `own`.
    fn reclaim<S: Scheduler>(&self, own: Option<&Account>, reclaimed: impl FnOnce()) {
        let is_other = |account: &&Account| own.is_none_or(|own| !std::ptr::eq(*account, own));
        let others = || self.accounts.iter().filter(is_other);
        let reclaim = || {
            let (mut charge, mut any) = (throttle::VISIT, false);
            for account in others() {
                charge += throttle::VISIT;
                any |= account.seize();
            }
            if any {
                charge += throttle::BARRIER;
                let ordered = S::heavy_barrier();
                others().for_each(|account| self.release(account.settle(ordered)));
                reclaimed();
            }
            charge
        };
        self.reclaims.try_with(|throttle| throttle.run(reclaim));
    }

    /// Frees the credit of objects that have left the pool.
    #[inline]
    pub(crate) fn release(&self, weight: Weight) {
        if weight != WEIGHTLESS {
            self.free.fetch_add(weight, Release);
        }
    }

    /// The credit that cached objects have: exact at rest, an estimate in use.
    pub(crate) fn in_objects(&self) -> Weight {
        let lent = (self.limit.credit().unwrap_or(0)).saturating_sub(self.free.load(Relaxed));
        let balances = (self.accounts.iter()).map(|it| it.balance().max(0).unsigned_abs());
        balances.fold(lent, usize::saturating_sub)
    }

    /// The counters of a pool in which the caller has counted `idle` objects.
    pub(crate) fn stats(&self, idle: usize) -> Stats {
        let total = |event: Event| -> u64 {
            let all = (self.accounts.iter().map(|it| &it.counts)).chain([&self.guests]);
            all.map(|counts| counts[event as usize].load(Relaxed)).sum()
        };
        let (steals, victim_hits) = (total(Event::Steal), total(Event::VictimHit));
        let (idle, idle_bytes) = match self.limit {
            Limit::None => (idle, 0),
            // An object that moves during the count may be seen twice.
            Limit::Objects(most) => (idle.min(most), 0),
            Limit::Bytes(_) => (idle, self.in_objects()),
        };
        Stats {
            hits: total(Event::OwnHit) + steals + victim_hits,
            misses: total(Event::Miss),
            steals,
            victim_hits,
            refusals: total(Event::Refusal),
            expiries: self.expiries.load(Relaxed),
            idle,
            idle_bytes,
        }
    }
}
