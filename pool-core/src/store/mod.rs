//! A pool's two generations, and Go's order of get and put over them.
//!
//! The store is on the heap, so that a pool can move while the registry points to it. Nothing here
//! runs user code or the allocator inside a pin.

mod handle;
mod parts;
mod shortcuts;

use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crate::Scheduler;
use crate::barriers::{Barriers, Fast};
use crate::generation::Generation;
use crate::ledger::{Account, Counter, Ledger};
use crate::registry::{Detached, Links, Member, Members};
use crate::shard::Shard;
use crate::slot::{Claim, WEIGHTLESS, Weight};
use crate::sync::rarely;
use crate::unwind;
pub(crate) use handle::{Handle, Taken};
pub(crate) use parts::Entry;
use shortcuts::Shortcuts;

/// What a rotation touches comes first, to share cache lines.
#[repr(C, align(64))]
pub(crate) struct Store<T, S> {
    links: Links,
    /// Null or a `Box`. Set under the registry's lock by the first put of a cycle, with a release
    /// that pairs with `follow`. Otherwise both change only while nobody else is pinned.
    primary: AtomicPtr<Generation<T>>,
    victim: AtomicPtr<Generation<T>>,
    shortcuts: Shortcuts<T>,
    pub(crate) ledger: Arc<Ledger>,
    members: &'static Members,
    _scheduler: PhantomData<fn(S) -> S>,
}

/// Proof that this thread has pinned processor `id`. It cannot outlive the pin.
#[derive(Clone, Copy)]
struct Pin<'pin> {
    id: usize,
    _scope: PhantomData<&'pin ()>,
}

impl<T: Send + 'static, S: Scheduler> Store<T, S> {
    /// Every closure given to this or to `try_pinned` keeps the rule at the top of the module.
    #[inline(always)]
    fn pinned<R>(f: impl FnOnce(Pin<'_>) -> R) -> R {
        let _scope = PhantomData;
        // SAFETY: only this module calls it, with closures that pin, allocate and free nothing.
        unsafe {
            S::pinned(
                #[inline(always)]
                |id| f(Pin { id, _scope }),
            )
        }
    }

    #[inline(always)]
    fn try_pinned(f: impl FnOnce(Pin<'_>)) {
        let _scope = PhantomData;
        // SAFETY: as in `pinned`.
        unsafe {
            S::try_pinned(
                #[inline(always)]
                |id| f(Pin { id, _scope }),
            );
        }
    }

    #[inline(always)]
    fn follow<'pin>(
        link: &'pin AtomicPtr<Generation<T>>,
        _: Pin<'pin>,
    ) -> Option<&'pin Generation<T>> {
        // SAFETY: a generation is detached only while no other pin is alive, or when the store goes.
        unsafe { link.load(Acquire).as_ref() }
    }

    #[inline(always)]
    fn own_shard<'pin>(&'pin self, pin: Pin<'pin>) -> Option<&'pin Shard<T>> {
        match self.shortcuts.get(pin.id) {
            // SAFETY: it is null or a shard of the primary, which lasts as in `follow`.
            Some(shard) => unsafe { shard.as_ref() },
            None => {
                rarely();
                Self::follow(&self.primary, pin)?.shards.get(pin.id)
            }
        }
    }

    /// Runs `f` pinned, with the processor's account.
    #[inline(always)]
    fn with_account<R>(&self, mut f: impl FnMut(Pin<'_>, &Account) -> R) -> R {
        loop {
            let result = Self::pinned(
                #[inline(always)]
                |pin| match self.ledger.account(pin.id) {
                    Some(account) => Ok(f(pin, account)),
                    None => Err(pin.id),
                },
            );
            match result {
                Ok(result) => return result,
                Err(id) => self.ledger.open_account(id),
            };
        }
    }

    /// The fast path of a get: the private slot and the newest ring.
    #[inline(always)]
    pub(crate) fn get_near(&self, out: &mut Option<T>) {
        Self::try_pinned(
            #[inline(always)]
            |pin| {
                if let Some(shard) = self.own_shard(pin) {
                    // SAFETY: the pin makes us the owner, and the barriers are the scheduler's.
                    unsafe { shard.owner::<Fast<S>>() }.get_near(out);
                }
            },
        );
    }

    /// A whole get, in Go's order.
    #[inline(always)]
    pub(crate) fn get(&self, out: &mut Option<T>) {
        self.with_account(
            #[inline(always)]
            |pin, account| {
                if let Some(shard) = self.own_shard(pin) {
                    // SAFETY: the pin makes us the owner, and the barriers are the scheduler's.
                    unsafe { shard.owner::<S>() }.get(out);
                    if out.is_some() {
                        return;
                    }
                }
                let Some((claim, counter)) = self.search(pin, account) else {
                    return account.misses.add(1);
                };
                let weight = claim.weight;
                claim.take(out);
                self.ledger.release(weight);
                counter.add(1);
            },
        );
    }

    /// Looks beyond one's own primary shard. Returns the claim, and the counter for its source.
    #[inline(always)]
    fn search<'pin>(
        &'pin self,
        pin: Pin<'pin>,
        account: &'pin Account,
    ) -> Option<(Claim<'pin, T>, &'pin Counter)> {
        if let Some(primary) = Self::follow(&self.primary, pin) {
            // SAFETY: the barriers are the scheduler's.
            if let Some(claim) = unsafe { primary.steal::<S>(pin.id, account) } {
                return Some((claim, &account.steals));
            }
        }
        let victim = Self::follow(&self.victim, pin).filter(|it| !it.is_exhausted())?;
        // SAFETY: we are pinned, and the rotation came after all use of the victim's heads.
        Some((
            unsafe { victim.salvage::<S>(pin.id) }?,
            &account.victim_hits,
        ))
    }

    /// The fast path of a put: it leaves `value` unless there is room and credit at hand.
    #[inline(always)]
    pub(crate) fn put_near(&self, value: &mut Option<T>, weight: Weight) {
        // SAFETY: the barriers are the scheduler's, for this kind of pin.
        Self::try_pinned(
            #[inline(always)]
            |pin| unsafe { self.put_at_hand::<Fast<S>>(pin, value, weight) },
        );
    }

    /// # Safety
    ///
    /// `B` must pair with the scheduler's heavy barrier.
    #[inline(always)]
    unsafe fn put_at_hand<B: Barriers>(&self, pin: Pin<'_>, value: &mut Option<T>, weight: Weight) {
        if let Some(shard) = self.own_shard(pin) {
            // SAFETY: the pin makes us the owner, and the caller vouches for the barriers.
            unsafe { shard.owner::<B>() }.put(value, weight, |account| {
                weight == WEIGHTLESS || account.spend::<B>(weight)
            });
        }
    }

    /// A whole put. It empties `value`, and returns whether the limit let the object in.
    #[inline]
    pub(crate) fn put(&self, value: &mut Option<T>, weight: Weight, entry: Entry) -> bool {
        // Where a pin needs a fence, `try_pinned` always declines, and this is the usual way in.
        if let Entry::Any = entry {
            // SAFETY: the barriers are the scheduler's.
            Self::pinned(|pin| unsafe { self.put_at_hand::<S>(pin, value, weight) });
        }
        value.is_none() || self.pay_and_place(value, weight, entry)
    }

    #[inline(never)]
    fn pay_and_place(&self, value: &mut Option<T>, weight: Weight, entry: Entry) -> bool {
        let paid = weight == WEIGHTLESS
            || self.with_account(|_, account| self.ledger.pay::<S>(account, weight));
        if paid {
            self.place(value, weight, entry);
        } else {
            self.refuse(value);
        }
        paid
    }

    /// Counts a refusal, and drops the object.
    #[cold]
    pub(crate) fn refuse(&self, value: &mut Option<T>) {
        self.with_account(|_, account| account.refusals.add(1));
        unwind::guarded(|| drop(value.take()));
    }

    /// Counts a miss that needed no search.
    pub(crate) fn count_miss(&self) {
        self.with_account(|_, account| account.misses.add(1));
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        Self::pinned(|pin| {
            let len = |link| Self::follow(link, pin).map_or(0, Generation::len);
            len(&self.primary) + len(&self.victim)
        })
    }
}

impl<T, S> Store<T, S> {
    /// Makes the primary the victim, and returns the old victim.
    ///
    /// # Safety
    ///
    /// Each other use of the store's generations must happen before or after this call.
    unsafe fn shift(&self) -> Option<Box<Generation<T>>> {
        let expired = self.victim.load(Relaxed);
        self.victim.store(self.primary.load(Relaxed), Relaxed);
        self.primary.store(ptr::null_mut(), Relaxed);
        self.shortcuts.clear();
        // SAFETY: it came from a `Box`, no pin is using it, and no later one can reach it.
        (!expired.is_null()).then(|| unsafe { Box::from_raw(expired) })
    }
}

impl<T: Send + 'static, S> Member for Store<T, S> {
    fn links(&self) -> &Links {
        &self.links
    }

    unsafe fn rotate(&self) -> (Option<Box<dyn Detached>>, bool) {
        // SAFETY: the caller's promise.
        let expired = unsafe { self.shift() }.map(|it| it as Box<dyn Detached>);
        (expired, !self.victim.load(Relaxed).is_null())
    }
}
