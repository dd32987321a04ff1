//! What a pinned processor does with its own shard in a cold step.
//!
//! Each step that pushes to the chain or pops for a get also resets the window and the balance, so that
//! the next inlined steps can succeed.

use std::sync::atomic::Ordering::Release;

use super::inlined::InlinedStep;
use super::{Shard, window};
use crate::base::counts::Event;
use crate::base::pin::{Pin, Ticket};
use crate::base::tuning::RUN_BEFORE_BATCHES;
use crate::limit::Limit;
use crate::limit::allowance::Trip;
use crate::limit::ledger::Ledger;
use crate::limit::shelf::Shelf;
use crate::queue::chain::{Full, Ring};
use crate::queue::dequeue::Loot;
use crate::queue::object::{Object, Place};
use crate::queue::slot::{Claim, Weight};

/// A shard needs a shelf. A pin may not allocate, so the caller brings one next time.
pub(crate) struct NoShelf;

/// Proof that a shard is the pinned processor's own, and that nothing else acts as its owner.
pub(crate) struct Owner<'pin> {
    pin: Pin<'pin>,
    pub(crate) shard: &'pin Shard,
    ledger: &'pin Ledger,
}

impl<'pin> Owner<'pin> {
    /// # Safety
    ///
    /// `shard` is the ticket's processor's, in the primary generation of the pool that has this `ledger`.
    #[inline(always)]
    pub(crate) unsafe fn new(
        ticket: Ticket<'pin>,
        shard: &'pin Shard,
        ledger: &'pin Ledger,
    ) -> Self {
        let pin = ticket.pin();
        debug_assert_eq!(shard.id, pin.id());
        Self { pin, shard, ledger }
    }

    #[inline(always)]
    fn window(&mut self) -> window::Producer<'_> {
        // SAFETY: the result borrows the one owner, whose pops are all by exchange.
        unsafe { self.shard.window.producer(self.shard.memory.shape) }
    }

    /// A get that finds nothing in the primary ends a run of steals.
    #[inline]
    pub(crate) fn count(&self, event: Event) {
        self.shard.counts.add_alone(event);
        if !matches!(event, Event::Steal | Event::OwnHit) {
            self.shard.run.set(0);
        }
    }

    /// An owner to pass to a function that is not inlined. A reference would keep this one in memory.
    #[inline(always)]
    pub(crate) fn reborrow(&mut self) -> Owner<'_> {
        Owner { ..*self }
    }

    /// Moves any object of the shard to `out`, and returns its weight. It counts no hit.
    #[inline(always)]
    pub(crate) fn get(&mut self, out: Place<'_>) -> Option<Weight> {
        let shard = self.shard;
        if shard.private().weight().is_none() && shard.looks_empty() {
            return None;
        }
        // SAFETY: only owners touch the private slot.
        if let Some(claim) = unsafe { shard.private().try_claim(1) } {
            return Some(claim.lend(out));
        }
        // SAFETY: we are the owner.
        if let Some(weight) = shard.shelf().and_then(|shelf| unsafe { shelf.lend(out) }) {
            return Some(weight);
        }
        self.pop(out)
    }

    /// Moves the newest object of the chain to `out`, by an exchange, and returns its weight.
    #[inline(always)]
    fn pop(&mut self, out: Place<'_>) -> Option<Weight> {
        let shard = self.shard;
        let mut window = self.window();
        let (claim, calm) = window.pop_by_exchange()?;
        let weight = claim.take_into(out);
        shard.account.add(weight);
        if !calm {
            shard.calm.start_over();
        }
        let is_open = window.is_low_open();
        let earned = !is_open
            && shard.account.allowance() > 0
            && shard.calm.runs_out(1)
            && self.pin.allows_handshakes();
        if earned || is_open || self.ledger.is_limited() {
            self.reopen_after_get(earned, weight);
        }
        Some(weight)
    }

    /// Tries what an inlined put does.
    #[inline(always)]
    pub(crate) fn put_at_hand(&mut self, value: &mut Option<Object<'_>>, weight: Weight) {
        // SAFETY: the step ends before the owner is used again, and it is no get.
        let step = unsafe { InlinedStep::new(self.shard.private(), self.shard.memory.shape) };
        step.put(value, weight, self.ledger.is_limited());
    }

    /// Moves `value` to the shelf, if the limit leaves this shard no allowance for it. It leaves `value`
    /// if the shelf is taken or the pool is full.
    #[inline(always)]
    pub(crate) fn put_on_shelf(
        &mut self,
        value: &mut Option<Object<'_>>,
        weight: Weight,
        spare: &mut Option<Box<Shelf>>,
    ) -> Result<(), NoShelf> {
        let (shard, ledger) = (self.shard, self.ledger);
        if !shard.account.is_denied(weight) {
            return Ok(());
        }
        if shard.shelf().is_none() {
            let shelf = Box::into_raw(spare.take().ok_or(NoShelf)?);
            shard.shelf.store(shelf, Release);
        }
        let shelf = shard.shelf().ok_or(NoShelf)?;
        if shelf.credit() != Some(weight) {
            shard.reclaim(ledger);
        }
        let pay = || {
            self.window().stay_listed();
            ledger.borrow(weight)
        };
        // SAFETY: we are the owner.
        unsafe { shelf.put(value, weight, pay) };
        Ok(())
    }

    /// Moves `value` to the head of the chain. It leaves `value` if the pool is full.
    #[inline]
    pub(crate) fn push(
        &mut self,
        value: &mut Option<Object<'_>>,
        weight: Weight,
        spare: &mut Option<Box<Ring>>,
    ) -> Result<(), Full> {
        let (account, ledger) = (&self.shard.account, self.ledger);
        let is_short = account.balance() < weight;
        if is_short && ledger.is_limited() {
            self.shard.reclaim_private(ledger);
        }
        let mut window = self.window();
        let mut room = window.make_room(1, spare)?;
        if let Some(value) = value.take_if(|_| account.pay(ledger, weight)) {
            room.push(value, weight);
            if is_short {
                account.count_trip(ledger, weight, Trip::Borrow);
            }
            let cap = self.reopen(false);
            account.trim(ledger, cap, weight);
            account.top_up(ledger, cap);
        }
        Ok(())
    }

    /// Frees the balance, and the credit that the private slot keeps. Returns whether there was any.
    pub(crate) fn free_credit(&mut self) -> bool {
        self.shard.reclaim_private(self.ledger) | self.shard.account.trim(self.ledger, 0, 0)
    }

    /// Moves the oldest object of the chain to `out`, or else the one on the shelf or in the private
    /// slot. Returns its weight, and leaves that credit to the caller.
    pub(crate) fn take_oldest(&mut self, out: Place<'_>) -> Option<Weight> {
        let (shard, mut window) = (self.shard, self.window());
        let claim = (window.claim_own_oldest())
            .or_else(|| shard.shelf()?.claim()?.next())
            // SAFETY: only owners touch the private slot.
            .or_else(|| unsafe { shard.private().try_claim(1) })?;
        Some(claim.take_into(out))
    }

    /// Calls `steal(n)`, which claims up to `n` objects of other chains, and returns the first. `n` is 1
    /// until the owner has stolen many times in a row. After that the extra objects go to its own chain.
    #[inline]
    pub(crate) fn restock<'l>(
        &mut self,
        spare: &mut Option<Box<Ring>>,
        steal: impl FnOnce(usize) -> Option<Loot<'l>>,
    ) -> Result<Option<Claim<'l>>, Full> {
        let (shard, mut window) = (self.shard, self.window());
        let (batch, hits) = (shard.memory.shape.batch, shard.counts.get(Event::OwnHit));
        let is_running = hits <= shard.batch_end.get();
        let run = if is_running { shard.run.get() } else { 0 };
        let mut room = None;
        if (RUN_BEFORE_BATCHES..).contains(&run) && batch > 0 {
            room = Some(window.make_room(batch, spare)?);
        }
        let more = room.as_ref().map_or(0, |room| room.len().min(batch));
        let Some((claim, loot)) = steal(1 + more).and_then(|mut it| Some((it.next()?, it))) else {
            return Ok(None);
        };
        shard.run.set(run.saturating_add(1));
        shard.batch_end.set(hits);
        if let Some(room) = room {
            shard.batch_end.set(hits + loot.len() as u64);
            room.push_all(loot);
            self.reopen_after_get(false, claim.weight);
        }
        Ok(Some(claim))
    }

    /// [Reopens](Self::reopen) the window, and frees what the balance then has too much.
    #[inline]
    fn reopen_after_get(&mut self, earned: bool, weight: Weight) {
        let (cap, account) = (self.reopen(earned), &self.shard.account);
        if account.trim(self.ledger, cap, weight) {
            account.count_trip(self.ledger, weight, Trip::Repay);
        }
    }

    /// Returns the most that the balance may now hold: the allowance, less the private slot's
    /// weight or credit, less the objects that inlined gets can pop. If `low` was open, or the owner
    /// has just `earned` that, it first opens `low` over objects that weigh up to half of what is
    /// available.
    #[inline]
    fn reopen(&mut self, earned: bool) -> Weight {
        let private = self.shard.private().tag();
        let private = private.weight(1).or(private.credit()).unwrap_or(0);
        let cap = self.shard.account.allowance().saturating_sub(private);
        let have_sizes = matches!(self.ledger.limit, Limit::Bytes(_));
        let mut window = self.window();
        if !earned && !window.is_low_open() {
            return cap;
        }
        // SAFETY: `pop` has asked the scheduler, now or when `low` first opened.
        cap - unsafe { window.open_low(cap / 2, have_sizes) }
    }
}
