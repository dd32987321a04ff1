//! The warm minimum: objects that a collect has expired, but leaves in the pool.
//!
//! A rotation only swaps pointers, so the collector moves them here afterwards, one to a pin. Until it
//! is done, their generation stays *open* to gets. A move and a get's search both hold the reserve's
//! lock, so there is no moment at which a get finds such an object in neither place.

use std::mem::{self, MaybeUninit};
use std::sync::atomic::Ordering::Relaxed;

use super::expiry::GenerationCell;
use super::{Pin, pinned};
use crate::Scheduler;
use crate::base::lock::SpinLock;
use crate::base::own::Own;
use crate::base::sync::AtomicUsize;
use crate::queue::chain::{Chain, Full, Ring};
use crate::queue::slot::Weight;

pub(crate) struct Reserve<T> {
    min_idle: usize,
    /// The objects that the last rotation left in the victim. They count towards the minimum, and none
    /// can move here before the next rotation counts afresh.
    in_victim: AtomicUsize,
    /// Whoever holds the lock is the chain's producer.
    objects: SpinLock<Chain<T>>,
}

impl<T> Reserve<T> {
    pub(crate) fn new(min_idle: usize) -> Self {
        Self {
            min_idle,
            in_victim: AtomicUsize::new(0),
            objects: SpinLock::new(Chain::new()),
        }
    }

    /// In each rotation.
    pub(super) fn count_victim(&self, objects: usize) {
        self.in_victim.store(objects, Relaxed);
    }

    pub(crate) fn len(&self, _: Pin<'_>) -> usize {
        self.objects.with(|objects| objects.len())
    }

    /// Moves an object to `out`, from one of the `expiring` generations or from here.
    pub(crate) fn take<'a, S: 'a>(
        &self,
        _: Pin<'_>,
        mut expiring: impl Iterator<Item = &'a GenerationCell<T, S>>,
        out: &mut MaybeUninit<T>,
    ) -> Option<Weight>
    where
        T: 'a,
    {
        self.objects.with(|objects| {
            // SAFETY: we hold the lock.
            let claim = expiring.find_map(|cell| unsafe { cell.salvage_if_open() });
            // SAFETY: nobody pops at this chain's head, so there is nothing for a barrier to order.
            let claim = claim.or_else(|| unsafe { objects.pop_tail(|| true) });
            Some(claim?.take_into(out))
        })
    }

    /// Moves objects of `cell` here until the minimum is met, and then closes it.
    pub(crate) fn fill_from<S: Scheduler>(&self, cell: &GenerationCell<T, S>) {
        let mut ring = None;
        let move_one = |objects: &mut Chain<T>, ring: &mut _| {
            if objects.len() + self.in_victim.load(Relaxed) < self.min_idle {
                // SAFETY: we hold the lock.
                let vacancy = unsafe { objects.producer() }.room(ring)?;
                // SAFETY: as above.
                if let Some(claim) = unsafe { cell.salvage_if_open() } {
                    let mut value = MaybeUninit::uninit();
                    let weight = claim.take_into(&mut value);
                    // SAFETY: the object has just moved there, and we leave it to the result.
                    vacancy.fill(unsafe { Own::in_filled(&mut value) }, weight);
                    return Ok(true);
                }
            }
            cell.close();
            Ok(false)
        };
        loop {
            match pinned::<S, _>(|_| self.objects.with(|objects| move_one(objects, &mut ring))) {
                Ok(true) => {}
                Ok(false) => return,
                Err(Full(capacity)) => ring = Some(Ring::new(capacity, 0)),
            }
        }
    }

    /// Closes the `expiring` generations, and takes the objects. Call it in a pin, or while pins pause.
    pub(crate) fn clear<'a, S: 'a>(
        &self,
        expiring: impl Iterator<Item = &'a GenerationCell<T, S>>,
    ) -> Chain<T>
    where
        T: 'a,
    {
        self.objects.with(|objects| {
            expiring.for_each(GenerationCell::close);
            mem::replace(objects, Chain::new())
        })
    }
}
