//! One processor's part of a generation: a private slot and a shared chain.

use std::ptr::NonNull;

use crate::barriers::Barriers;
use crate::chain::{self, Chain};
use crate::ledger::Account;
use crate::slot::{Claim, Slot, WEIGHTLESS, Weight};
use crate::sync::{AtomicU64, Line, rarely};
use crate::table::Mark;

/// The first cache line is read by thieves and seldom written. The private slot has the second.
#[repr(C, align(128))]
pub(crate) struct Shard<T> {
    pub(crate) shared: Chain<T>,
    /// In the generation's ledger.
    account: NonNull<Account>,
    /// In the generation's table. It is set while `shared` holds anything, but for a moment in a sweep.
    mark_word: NonNull<AtomicU64>,
    mark_bit: u64,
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
    /// The use of any earlier owner must happen before this call, and none may be used again. `B`
    /// must pair with the heavy barrier of every thief.
    #[inline(always)]
    pub(crate) unsafe fn owner<B: Barriers>(&self) -> Owner<'_, T, B> {
        Owner(self, std::marker::PhantomData)
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        usize::from(self.private.0.is_full()) + self.shared.len()
    }

    /// Hands a claim on every object to `sink`.
    pub(crate) fn drain(&mut self, mut sink: impl FnMut(Claim<'_, T>)) {
        // SAFETY: the shard is borrowed exclusively.
        if let Some(claim) = unsafe { self.private.0.claim() } {
            sink(claim);
        }
        self.shared.drain(sink);
    }
}

/// A shard allocated outside a pin, before its place is known.
pub(crate) struct Unbound<T>(Box<Shard<T>>);

impl<T> Unbound<T> {
    /// # Safety
    ///
    /// `account` and `mark` must stay valid for as long as the shard is used, its drop aside.
    pub(crate) unsafe fn bind(mut self, account: &Account, mark: Mark<'_>) -> Box<Shard<T>> {
        self.0.account = NonNull::from(account);
        self.0.mark_word = NonNull::from(mark.word);
        self.0.mark_bit = mark.bit;
        self.0
    }
}

/// The pinned processor's view of its own shard.
pub(crate) struct Owner<'a, T, B>(&'a Shard<T>, std::marker::PhantomData<B>);

impl<'a, T, B: Barriers> Owner<'a, T, B> {
    #[inline(always)]
    pub(crate) fn chain(&mut self) -> chain::Producer<'_, T> {
        // SAFETY: the owner is the chain's one producer, and is borrowed while the result lives.
        unsafe { self.0.shared.producer() }
    }

    #[inline(always)]
    pub(crate) fn claim_private(self) -> Option<Claim<'a, T>> {
        // SAFETY: only owners touch the private slot, and this one is used up.
        unsafe { self.0.private.0.claim() }
    }

    /// Takes from the private slot, else from the newest ring.
    #[inline(always)]
    pub(crate) fn get_near(self, out: &mut Option<T>) {
        self.get_with(
            out,
            #[inline(always)]
            |chain| chain.pop_near::<B>(),
        );
    }

    /// Takes from the private slot, else from the head of the chain.
    #[inline(always)]
    pub(crate) fn get(self, out: &mut Option<T>) {
        self.get_with(
            out,
            #[inline(always)]
            |chain| chain.pop::<B>(),
        );
    }

    #[inline(always)]
    fn get_with(
        self,
        out: &mut Option<T>,
        pop: impl FnOnce(chain::Producer<'a, T>) -> Option<Claim<'a, T>>,
    ) {
        let shard = self.0;
        if let Some(claim) = self.claim_private() {
            return Self::take(shard, claim, out);
        }
        rarely();
        // SAFETY: the owner was the chain's one producer, and is used up.
        if let Some(claim) = pop(unsafe { shard.shared.producer() }) {
            Self::take(shard, claim, out);
        }
    }

    #[inline(always)]
    fn take(shard: &Shard<T>, claim: Claim<'_, T>, out: &mut Option<T>) {
        let weight = claim.weight;
        claim.take(out);
        if weight != WEIGHTLESS {
            shard.account().earn(weight);
        }
    }

    /// Moves `value` to the private slot, else to the head of the chain, if there is room and `pay`
    /// agrees.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn put(
        &mut self,
        value: &mut Option<T>,
        weight: Weight,
        pay: impl FnOnce(&'a Account) -> bool,
    ) {
        let shard = self.0;
        // SAFETY: only owners touch the private slot, and this one is borrowed meanwhile.
        let Some(vacancy) = (unsafe { shard.private.0.vacancy() }) else {
            rarely();
            return self.push(value, weight, pay);
        };
        if let Some(value) = value.take_if(|_| pay(shard.account())) {
            vacancy.fill(value, weight);
        }
    }

    /// As [`put`](Self::put), but passes over the private slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn push(
        &mut self,
        value: &mut Option<T>,
        weight: Weight,
        pay: impl FnOnce(&'a Account) -> bool,
    ) {
        let shard = self.0;
        let Some(vacancy) = self.chain().vacancy() else {
            return;
        };
        if let Some(value) = value.take_if(|_| pay(shard.account())) {
            vacancy.fill(value, weight);
            B::light(); // Pairs with the heavy barrier in `Generation::sweep`.
            if !shard.mark().is_set() {
                rarely();
                shard.mark().set();
            }
        }
    }
}
