//! Tests and loom models of the parts that the public API hides, and what drives those parts.

#[cfg(ebbpool_loom)]
mod models;
#[cfg(not(ebbpool_loom))]
mod parts;
#[cfg(ebbpool_schedules)]
pub(crate) mod schedules;

use std::mem::MaybeUninit;

use crate::base::own::Own;
use crate::queue::chain::{Chain, Full, Ring};
use crate::queue::dequeue::Loot;
use crate::queue::slot::Claim;

fn value<T>(claim: Claim<'_, T>) -> T {
    let mut out = MaybeUninit::uninit();
    claim.take_into(&mut out);
    // SAFETY: the object has just moved there.
    unsafe { out.assume_init() }
}

/// A chain with no window. In these tests, only one thread pushes and pops.
struct Queue(Chain<usize>);

impl Queue {
    fn new(values: impl IntoIterator<Item = usize>) -> Self {
        let queue = Self(Chain::new());
        values.into_iter().for_each(|value| queue.push(value));
        queue
    }

    /// Pushes `value`, unless that takes a new ring and `spare` is not one.
    fn try_push(&self, value: usize, mut spare: Option<Box<Ring<usize>>>) -> Result<(), Full> {
        // SAFETY: one thread produces.
        let mut producer = unsafe { self.0.producer() };
        let mut room = producer.room(1, 1, &mut spare)?;
        Own::with(value, |value| room.push(value, 1));
        Ok(())
    }

    fn push(&self, value: usize) {
        let mut spare = None;
        while let Err(Full(capacity)) = self.try_push(value, spare) {
            spare = Some(Ring::new(capacity));
        }
    }

    fn pop(&self) -> Option<usize> {
        // SAFETY: one thread produces.
        Some(value(unsafe { self.0.producer() }.pop()?.0))
    }

    /// A thief that has won up to `most` objects, and has yet to read them.
    fn win(&self, most: usize) -> Option<Loot<'_, usize>> {
        // SAFETY: each pop is an exchange.
        unsafe { self.0.steal(most, || Some(0)) }
    }

    fn steal(&self, most: usize) -> Vec<usize> {
        self.win(most).into_iter().flatten().map(value).collect()
    }
}
