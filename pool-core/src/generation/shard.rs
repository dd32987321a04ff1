//! One processor's part of a generation: a private slot and a shared chain.

use std::ptr::NonNull;

use crate::Scheduler;
use crate::base::own::Own;
use crate::base::sync::{AtomicU32, Line, rarely};
use crate::base::table::Mark;
use crate::limit::Account;
use crate::queue::chain::{self, Chain};
use crate::queue::dequeue::Vacancy;
use crate::queue::slot::{Claim, Slot, WEIGHTLESS, Weight};

/// The first cache line is read by thieves and seldom written. The private slot has the second.
#[repr(C, align(128))]
pub(crate) struct Shard<T> {
    pub(crate) shared: Chain<T>,
    /// In the pool's ledger.
    account: NonNull<Account>,
    /// In the generation's table. It is set while `shared` holds anything, but for a moment in a sweep.
    mark_word: NonNull<AtomicU32>,
    mark_bit: u32,
    /// Only a lighter object may lie in the private slot. If it is zero, that slot is closed.
    private_below: Weight,
    /// Only the owner touches the object in it.
    private: Line<Slot<T>>,
}

// SAFETY: the pointers stand for shared references to `Sync` data, and objects are only moved.
unsafe impl<T: Send> Send for Shard<T> {}
// SAFETY: as above.
unsafe impl<T: Send> Sync for Shard<T> {}

impl<T> Shard<T> {
    /// A shard that must be [bound](Unbound::bind) before it is used.
    pub(crate) fn unbound() -> Unbound<T> {
        Unbound(Box::new(Self {
            shared: Chain::new(),
            account: NonNull::dangling(),
            mark_word: NonNull::dangling(),
            mark_bit: 0,
            private_below: 0,
            private: Line(Slot::new()),
        }))
    }

    #[inline(always)]
    pub(crate) fn account(&self) -> &Account {
        // SAFETY: the caller of `bind` promised that it outlives the shard's use.
        unsafe { self.account.as_ref() }
    }

    #[inline(always)]
    pub(crate) fn mark(&self) -> Mark<'_> {
        Mark {
            // SAFETY: the caller of `bind` promised that it outlives the shard's use.
            word: unsafe { self.mark_word.as_ref() },
            bit: self.mark_bit,
        }
    }

    /// # Safety
    ///
    /// The use of any earlier owner must happen before this call, and none may be used again.
    #[inline(always)]
    pub(crate) unsafe fn owner(&self) -> Owner<'_, T> {
        Owner(self)
    }

    /// Whether a sweep may clear its mark.
    pub(super) fn is_swept(&self) -> bool {
        self.private_below == 0
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        usize::from(self.private.0.peek().is_some()) + self.shared.len()
    }
}

/// A shard allocated outside a pin, before its place is known.
pub(crate) struct Unbound<T>(Box<Shard<T>>);

impl<T> Unbound<T> {
    /// # Safety
    ///
    /// `account` and `mark` must stay valid for as long as the shard is used, its drop aside.
    pub(super) unsafe fn bind(
        mut self,
        account: &Account,
        mark: Mark<'_>,
        private_below: Weight,
    ) -> Box<Shard<T>> {
        self.0.account = NonNull::from(account);
        self.0.mark_word = NonNull::from(mark.word);
        self.0.mark_bit = mark.bit;
        self.0.private_below = private_below;
        if private_below == 0 {
            self.0.private.0.close();
        }
        self.0
    }
}

/// The pinned processor's view of its own shard. Each method that lends a part of it uses it up.
pub(crate) struct Owner<'a, T>(&'a Shard<T>);

impl<'a, T> Owner<'a, T> {
    /// Gives `take` the object in the private slot, else whatever `pop` claims from the chain.
    ///
    /// Each way to `take` gets its own copy of it, in which the commonest knows the weight.
    #[inline(always)]
    pub(crate) fn claim<R>(
        self,
        pop: impl FnOnce(chain::Producer<'a, T>) -> Option<Claim<'a, T>>,
        take: impl FnOnce(Claim<'a, T>) -> R,
    ) -> Option<R> {
        let (private, tag) = (&self.0.private.0, self.0.private.0.tag());
        // SAFETY: only owners touch the private slot, and this one is used up.
        let claim = |weight| unsafe { private.claim(weight) };
        if tag.is_weightless() {
            return Some(take(claim(WEIGHTLESS)));
        }
        rarely();
        if let Some(weight) = tag.weight() {
            return Some(take(claim(weight)));
        }
        // SAFETY: the owner is the chain's one producer, and is used up.
        Some(take(pop(unsafe { self.0.shared.producer() })?))
    }

    /// Moves `value` to the private slot if it may lie there, else to the room that `find` finds at the
    /// head of the chain. It leaves `value` if there is none, or if `pay` then declines.
    #[inline(always)]
    pub(crate) fn put<S: Scheduler, E>(
        self,
        value: &mut Option<Own<'_, T>>,
        weight: Weight,
        entry: Entry,
        find: impl FnOnce(chain::Producer<'a, T>) -> Result<Vacancy<'a, T>, E>,
        pay: impl FnOnce() -> bool,
    ) -> Result<(), E> {
        let (shard, tag) = (self.0, self.0.private.0.tag());
        let light = weight == WEIGHTLESS || weight < shard.private_below;
        if entry == Entry::Any && tag.is_empty() && light {
            if let Some(value) = value.take_if(
                #[inline(always)]
                |_| pay(),
            ) {
                // SAFETY: it is empty, and only owners touch it.
                unsafe { shard.private.0.fill(value, weight, false) };
            }
            return Ok(());
        }
        rarely();
        // SAFETY: the owner is the chain's one producer, and is used up.
        let vacancy = find(unsafe { shard.shared.producer() })?;
        if let Some(value) = value.take_if(
            #[inline(always)]
            |_| pay(),
        ) {
            vacancy.fill(value, weight);
            if tag.is_closed() {
                S::light_barrier(); // Pairs with the heavy barrier in `Generation::sweep`.
                shard.mark().set();
            }
        }
        Ok(())
    }
}

/// Where an object may enter a shard.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    /// The private slot if it has room, else the chain.
    Any,
    /// The chain, where every processor can reach it.
    Shared,
}
