//! One generation of a pool: the primary, which takes puts, or the victim, which only empties.
//!
//! A shard's mark says that its chain may hold something, so a search skips the rest in whole words.
//! An owner sets its mark after a push. A thief that keeps finding marked chains empty *sweeps*: it
//! clears their marks, takes the heavy barrier and looks again. So a push either sees its mark gone
//! and sets it, or is seen by the second look.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::barriers::Barriers;
use crate::ledger::{Account, Ledger};
use crate::registry::Detached;
use crate::shard::Shard;
use crate::slot::Claim;
use crate::sync::AtomicBool;
use crate::table::Table;
use crate::throttle;
use crate::unwind::Panics;

/// Empty chains that a processor looks at before it tries to sweep.
const WASTE_BEFORE_SWEEP: u64 = 256;

#[repr(C)]
pub(crate) struct Generation<T> {
    pub(crate) shards: Table<Shard<T>>,
    /// Set in a victim by the first get that finds nothing in it.
    exhausted: AtomicBool,
    /// Keeps alive the accounts that the shards point to.
    ledger: Arc<Ledger>,
    /// The scheduler's `object_dropped`.
    pub(crate) dropped: fn(),
    /// Links the generations that one rotation detached.
    next: Option<Box<dyn Detached>>,
}

impl<T> Generation<T> {
    pub(crate) fn new(ledger: Arc<Ledger>) -> Box<Self> {
        Box::new(Self {
            shards: Table::new(),
            exhausted: AtomicBool::new(false),
            ledger,
            dropped: || (),
            next: None,
        })
    }

    /// Claims from the tail of another processor's chain, starting with the one after `id`.
    ///
    /// # Safety
    ///
    /// `B` must pair with the light barrier of every owner.
    #[inline(always)]
    pub(crate) unsafe fn steal<B: Barriers>(
        &self,
        id: usize,
        account: &Account,
    ) -> Option<Claim<'_, T>> {
        let (claim, wasted) = self.shards.find_marked(
            id + 1,
            Some(id),
            #[inline(always)]
            |shard| {
                // SAFETY: the caller's promise.
                unsafe { shard.shared.pop_tail(B::heavy) }
            },
        );
        // One empty chain costs too little to be worth a barrier.
        if wasted > 1 {
            self.note_waste::<B>(account, wasted);
        }
        claim
    }

    #[inline(never)]
    fn note_waste<B: Barriers>(&self, account: &Account, wasted: u64) {
        account.wasted.add(wasted);
        if account.wasted.get() >= WASTE_BEFORE_SWEEP {
            account.wasted.reset();
            self.ledger.sweeps.run(|| {
                self.sweep::<B>();
                throttle::BARRIER
            });
        }
    }

    /// Clears the marks of empty chains.
    pub(crate) fn sweep<B: Barriers>(&self) {
        for shard in self.shards.iter() {
            if shard.mark().is_set() && shard.shared.len() == 0 {
                shard.mark().clear();
            }
        }
        let ordered = B::heavy(); // Pairs with the light barrier in `Owner::push`.
        for shard in self.shards.iter() {
            if !ordered || shard.shared.len() != 0 {
                shard.mark().set();
            }
        }
    }

    #[inline(always)]
    pub(crate) fn is_exhausted(&self) -> bool {
        self.exhausted.load(Relaxed)
    }

    /// Takes from a victim: the private slot of `id`, else each chain's tail, starting with its own.
    ///
    /// # Safety
    ///
    /// The caller has pinned processor `id`. Every push and pop at a head happens before this call.
    #[inline(never)]
    pub(crate) unsafe fn salvage<B: Barriers>(&self, id: usize) -> Option<Claim<'_, T>> {
        let own = self.shards.get(id);
        // SAFETY: the caller's pin makes it the owner.
        let private = own.and_then(|own| unsafe { own.owner::<B>() }.claim_private());
        let claim = private.or_else(|| {
            self.shards
                .find_marked(id, None, |shard| {
                    // SAFETY: no owner pops any more, so there is nothing for a barrier to order.
                    let claim = unsafe { shard.shared.pop_tail(|| true) };
                    if claim.is_none() {
                        shard.mark().clear();
                    }
                    claim
                })
                .0
        });
        if claim.is_none() {
            self.exhausted.store(true, Relaxed);
        }
        claim
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(Shard::len).sum()
    }

    /// Drops every object, frees their credit and returns their number.
    pub(crate) fn drop_objects(&mut self, panics: &mut Panics) -> u64 {
        let mut count = 0;
        for shard in self.shards.iter_mut() {
            shard.drain(|claim| {
                count += 1;
                let weight = claim.weight;
                panics.contain(|| claim.take(&mut None));
                self.ledger.release(weight);
                panics.contain(self.dropped);
            });
        }
        count
    }
}

impl<T: Send> Detached for Generation<T> {
    fn next(&mut self) -> &mut Option<Box<dyn Detached>> {
        &mut self.next
    }

    fn expire(&mut self, panics: &mut Panics) {
        let count = self.drop_objects(panics);
        self.ledger.count_expiries(count);
    }
}
