//! One processor's part of a generation: a private slot and a shared chain.

use std::ptr::NonNull;

use crate::Scheduler;
use crate::base::own::Own;
use crate::base::sync::{AtomicU32, Line, rarely};
use crate::base::table::Mark;
use crate::limit::Account;
use crate::queue::chain::{self, Chain};
use crate::queue::dequeue::Vacancy;
use crate::queue::slot::{Claim, Slot, Weight};

/// The first cache line is read by thieves and seldom written. The private slot has the second.
#[repr(C, align(128))]
pub(crate) struct Shard<T> {
    pub(crate) shared: Chain<T>,
    /// In the pool's ledger.
    account: NonNull<Account>,
    /// In the generation's table. It is set while `shared` holds anything, but for a moment in a sweep.
    mark_word: NonNull<AtomicU32>,
    mark_bit: u32,
    /// Only a lighter object may lie in the private slot. Zero in a shard that does without one.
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

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        usize::from(!self.private.0.is_empty()) + self.shared.len()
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
        self.0
    }
}

/// The pinned processor's view of its own shard.
pub(crate) struct Owner<'a, T>(&'a Shard<T>);

impl<'a, T> Owner<'a, T> {
    /// Claims the object in the private slot, else whatever `pop` claims from the chain.
    #[inline(always)]
    pub(crate) fn claim(
        self,
        pop: impl FnOnce(chain::Producer<'a, T>) -> Option<Claim<'a, T>>,
    ) -> Option<Claim<'a, T>> {
        let Shard {
            private, shared, ..
        } = self.0;
        match private.0.peek() {
            // SAFETY: only owners touch the private slot, and this one is used up.
            Some(weight) => Some(unsafe { private.0.claim(weight) }),
            // SAFETY: the owner is the chain's one producer, and is used up.
            None => pop(unsafe { shared.producer() }),
        }
    }

    /// The private slot if the object may lie there, else whatever room `find` finds in the chain.
    #[inline(always)]
    pub(crate) fn room<E>(
        self,
        weight: Weight,
        entry: Entry,
        find: impl FnOnce(chain::Producer<'a, T>) -> Result<Vacancy<'a, T>, E>,
    ) -> Result<Room<'a, T>, E> {
        let shard = self.0;
        let private =
            entry == Entry::Any && shard.private.0.is_empty() && weight < shard.private_below;
        let in_chain = if private {
            None
        } else {
            // SAFETY: the owner is the chain's one producer, and is used up.
            Some(find(unsafe { shard.shared.producer() })?)
        };
        Ok(Room { shard, in_chain })
    }
}

/// Where an object may enter a shard.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    /// The private slot if it is empty, else the chain.
    Any,
    /// The chain, where every processor can reach it.
    Shared,
}

/// The right to put one object in a shard.
pub(crate) struct Room<'a, T> {
    shard: &'a Shard<T>,
    /// `None` stands for the private slot.
    in_chain: Option<Vacancy<'a, T>>,
}

impl<T> Room<'_, T> {
    #[inline(always)]
    pub(crate) fn fill<S: Scheduler>(self, value: Own<'_, T>, weight: Weight) {
        let Some(vacancy) = self.in_chain else {
            // SAFETY: the owner saw it empty, and only owners touch it.
            return unsafe { self.shard.private.0.fill(value, weight, false) };
        };
        vacancy.fill(value, weight);
        S::light_barrier(); // Pairs with the heavy barrier in `Generation::sweep`.
        if !self.shard.mark().is_set() {
            rarely();
            self.shard.mark().set();
        }
    }
}
