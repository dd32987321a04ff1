//! What a pinned processor does with its own shard.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::Release;

use super::ledger::{Event, Ledger, Limit};
use super::{Shard, window};
use crate::base::own::Own;
use crate::base::scheduler::Scheduler;
use crate::base::sync::{BATCH_BYTES, RUN_BEFORE_BATCHES, rarely};
use crate::queue::chain::{Full, Ring};
use crate::queue::dequeue::Loot;
use crate::queue::shelf::Shelf;
use crate::queue::slot::{Claim, Slot, Weight};

/// A shard needs a shelf. A pin may not allocate, so the caller brings one next time.
pub(crate) struct NoShelf;

/// The pinned processor's view of its own shard.
pub(crate) struct Owner<'a, T> {
    shard: &'a Shard<T>,
    window: window::Producer<'a, T>,
}

/// The inlined steps, which call nothing.
impl<'a, T> Owner<'a, T> {
    /// # Safety
    ///
    /// The caller has pinned the shard's processor, and the shard is not retired. In that pin it has
    /// one owner at a time, and takes at most one object. `S`, where a method has it, is the pin's scheduler.
    #[inline(always)]
    pub(crate) unsafe fn new(shard: &'a Shard<T>) -> Self {
        // SAFETY: the caller's promise.
        let window = unsafe { shard.window.producer() };
        Self { shard, window }
    }

    /// Moves the object in the private slot, or else the newest in the window, to `out`, and counts a
    /// hit. It leaves an object that weighs less than `least`. Returns whether it took one.
    #[inline(always)]
    pub(crate) fn get(&mut self, out: &mut MaybeUninit<T>, least: Weight) -> bool {
        let shard = self.shard;
        // SAFETY: only owners touch the private slot.
        if let Some(claim) = unsafe { shard.private.try_claim_heavy(least) } {
            shard.counts.add_alone(Event::OwnHit);
            claim.lend(out);
            return true;
        }
        rarely();
        let Some(claim) = self.window.pop(least) else {
            return false;
        };
        shard.credit.earn(claim.weight);
        claim.take_into(out);
        true
    }

    /// Moves `value` to the private slot, or else to the window. The private slot is paid for with
    /// the credit that it kept, plus the balance; the window with the balance alone. `value` stays
    /// `Some` if there is no room, or not enough credit.
    #[inline(always)]
    pub(crate) fn put(&mut self, value: &mut Option<Own<'_, T>>, weight: Weight, is_limited: bool) {
        let Shard {
            private, credit, ..
        } = self.shard;
        let tag = private.tag();
        let trade = |kept| credit.trade(kept, weight);
        if tag.is_full() || !(tag.keeps(weight) || is_limited && tag.credit().is_some_and(trade)) {
            return self.put_in_window(value, weight, is_limited);
        }
        if let Some(value) = value.take() {
            // SAFETY: a slot that keeps credit holds no object, and only owners touch this one.
            unsafe { private.fill(value.into_raw(), weight) };
        }
    }

    #[inline(always)]
    fn put_in_window(&mut self, value: &mut Option<Own<'_, T>>, weight: Weight, is_limited: bool) {
        if let Some(mut room) = self.window.room() {
            if let Some(value) = value.take_if(|_| !is_limited || self.shard.credit.spend(weight)) {
                room.push(value, weight);
            }
        }
    }

    /// A get that finds nothing in the primary ends a run of steals.
    #[inline]
    pub(crate) fn count(&self, event: Event) {
        self.shard.counts.add_alone(event);
        if !matches!(event, Event::Steal | Event::OwnHit) {
            self.shard.run.set(0);
        }
    }
}

/// The cold steps. Those that push to the chain or pop for a get also reset the window and the
/// balance, so that the next inlined steps can succeed.
impl<T> Owner<'_, T> {
    /// Moves any object of the shard to `out`, and returns its weight. It counts no hit.
    #[inline(always)]
    pub(crate) fn get_cold<S: Scheduler>(
        mut self,
        ledger: &Ledger,
        out: &mut MaybeUninit<T>,
    ) -> Option<Weight> {
        let shard = self.shard;
        // SAFETY: only owners touch the private slot.
        if let Some(claim) = unsafe { shard.private.try_claim() } {
            let weight = claim.weight;
            claim.lend(out);
            return Some(weight);
        }
        if let Some(claim) = self.window.pop(1) {
            shard.credit.add(claim.weight);
            return Some(claim.take_into(out));
        }
        // SAFETY: we are the owner.
        let shelved = shard.shelf().and_then(|shelf| unsafe { shelf.lend(out) });
        if shelved.is_some() || shard.window.chain.looks_empty() {
            return shelved;
        }
        self.pop::<S>(ledger, out)
    }

    /// Moves `value` to the shelf, if the limit leaves this shard no allowance for it. It leaves `value`
    /// if the shelf is taken or the pool is full.
    #[inline(always)]
    pub(crate) fn put_on_shelf(
        &mut self,
        ledger: &Ledger,
        value: &mut Option<Own<'_, T>>,
        weight: Weight,
        spare: &mut Option<Box<Shelf<T>>>,
    ) -> Result<(), NoShelf> {
        let shard = self.shard;
        if !shard.credit.is_denied(weight) {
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
            self.window.stay_listed();
            ledger.borrow(weight)
        };
        // SAFETY: we are the owner.
        unsafe { shelf.put(value, weight, pay) };
        Ok(())
    }

    /// Moves the newest object of the chain to `out`, by an exchange, and returns its weight.
    #[inline(never)]
    fn pop<S: Scheduler>(mut self, ledger: &Ledger, out: &mut MaybeUninit<T>) -> Option<Weight> {
        let shard = self.shard;
        let (claim, calm) = self.window.pop_shared()?;
        let weight = claim.take_into(out);
        shard.credit.add(weight);
        if !calm {
            shard.calm.start_over();
        }
        let earned = !self.window.is_owned()
            && shard.credit.allowance() > 0
            && shard.calm.runs_out(1)
            && S::processor_is_pinned(shard.id).is_some();
        let cap = self.reopen(ledger, earned);
        if shard.credit.trim(ledger, cap, weight) {
            shard.credit.count_trip(ledger, weight);
        }
        Some(weight)
    }

    /// Frees the balance, and the credit that the private slot keeps. Returns whether there was any.
    pub(crate) fn free_credit(&mut self, ledger: &Ledger) -> bool {
        self.shard.reclaim_private(ledger) | self.shard.credit.trim(ledger, 0, 0)
    }

    /// Claims the oldest object of the chain, or else the one on the shelf or in the private slot. It
    /// leaves the credit to the caller.
    pub(crate) fn claim_oldest(&mut self) -> Option<Claim<'_, T>> {
        let shard = self.shard;
        (self.window.claim_oldest())
            .or_else(|| shard.shelf()?.steal()?.next())
            // SAFETY: only owners touch the private slot.
            .or_else(|| unsafe { shard.private.try_claim() })
    }

    /// Moves `value` to the head of the chain. It leaves `value` if the pool is full.
    #[inline]
    pub(crate) fn push(
        &mut self,
        ledger: &Ledger,
        value: &mut Option<Own<'_, T>>,
        weight: Weight,
        spare: &mut Option<Box<Ring<T>>>,
    ) -> Result<(), Full> {
        let credit = &self.shard.credit;
        let is_short = credit.balance() < weight;
        if is_short && ledger.is_limited() {
            self.shard.reclaim_private(ledger);
        }
        let mut room = self.window.make_room(1, spare)?;
        if let Some(value) = value.take_if(|_| credit.pay(ledger, weight)) {
            room.push(value, weight);
            if is_short {
                credit.count_trip(ledger, weight);
            }
            let cap = self.reopen(ledger, false);
            credit.trim(ledger, cap, weight);
            credit.top_up(ledger, cap);
        }
        Ok(())
    }

    /// Steals by calling `search(n)`, which claims up to `n` objects, and returns the first. `n` is
    /// 1 until the owner has stolen many times in a row. After that the extra objects go to its own
    /// chain.
    #[inline]
    pub(crate) fn steal<'l>(
        &mut self,
        ledger: &Ledger,
        spare: &mut Option<Box<Ring<T>>>,
        search: impl FnOnce(usize) -> Option<Loot<'l, T>>,
    ) -> Result<Option<Claim<'l, T>>, Full> {
        let (shard, batch) = (self.shard, BATCH_BYTES / size_of::<Slot<T>>());
        let hits = shard.credit.hits() + shard.counts.get(Event::OwnHit);
        let is_running = hits <= shard.batch_end.get();
        let run = if is_running { shard.run.get() } else { 0 };
        let mut room = None;
        if (RUN_BEFORE_BATCHES..).contains(&run) && batch > 0 {
            room = Some(self.window.make_room(batch, spare)?);
        }
        let more = room.as_ref().map_or(0, |room| room.len().min(batch));
        let Some(mut loot) = search(1 + more) else {
            return Ok(None);
        };
        let claim = loot.next();
        shard.run.set(run.saturating_add(1));
        shard.batch_end.set(hits);
        if let Some(mut room) = room {
            let kept = loot.map(|claim| room.push_claim(claim)).count();
            shard.batch_end.set(hits + kept as u64);
            let cap = self.reopen(ledger, false);
            if let Some(claim) = claim
                .as_ref()
                .filter(|it| shard.credit.trim(ledger, cap, it.weight))
            {
                shard.credit.count_trip(ledger, claim.weight);
            }
        }
        Ok(claim)
    }

    /// Returns the most that the balance may now hold: the allowance, less the private slot's
    /// weight or credit, less the objects that inlined gets can pop. If the window is `OWNED`, or
    /// the owner has just `earned` that, it first opens `low` over objects that weigh up to half of
    /// what is available.
    #[inline]
    fn reopen(&mut self, ledger: &Ledger, earned: bool) -> Weight {
        let private = &self.shard.private;
        let private = private.weight().or(private.tag().credit()).unwrap_or(0);
        let cap = self.shard.credit.allowance().saturating_sub(private);
        if !earned && !self.window.is_owned() {
            return cap;
        }
        let have_sizes = matches!(ledger.limit, Limit::Bytes(_));
        // SAFETY: `pop` has asked the scheduler, now or when the window first became owned.
        cap - unsafe { self.window.open_low(cap / 2, have_sizes) }
    }
}
