//! Tests and loom models of the parts that the public API hides, and what drives those parts.

#[cfg(ebbpool_loom)]
mod models;
#[cfg(not(ebbpool_loom))]
mod parts;
#[cfg(ebbpool_schedules)]
pub(crate) mod schedules;
#[cfg(all(debug_assertions, not(any(ebbpool_loom, ebbpool_schedules))))]
mod shapes;

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use crate::queue::chain::{Chain, Full, Ring};
use crate::queue::dequeue::Loot;
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::queue::slot::Claim;

/// The objects in these tests are numbers.
const NUMBER: &Shape = Shape::of::<usize>();

fn object(value: &mut usize) -> Object<'_> {
    // SAFETY: it is borrowed for as long, and has nothing to drop.
    unsafe { Object::new(NonNull::from(value).cast(), NUMBER) }
}

fn value(claim: Claim<'_>) -> usize {
    let mut out = MaybeUninit::uninit();
    // SAFETY: each slot holds a number, which then moves there.
    unsafe {
        claim.take_into(Place::new(&mut out, NUMBER));
        out.assume_init()
    }
}

/// A chain with no window. In these tests, only one thread pushes and pops.
struct Queue(Chain);

impl Queue {
    fn new(values: impl IntoIterator<Item = usize>) -> Self {
        let queue = Self(Chain::new());
        values.into_iter().for_each(|value| queue.push(value));
        queue
    }

    /// Pushes `value`, unless that takes a new ring and `spare` is not one.
    fn try_push(&self, mut value: usize, mut spare: Option<Box<Ring>>) -> Result<(), Full> {
        // SAFETY: one thread produces.
        let mut producer = unsafe { self.0.producer(NUMBER) };
        let mut room = producer.room(1, 1, &mut spare)?;
        room.push(object(&mut value), 1);
        Ok(())
    }

    fn push(&self, value: usize) {
        let mut spare = None;
        while let Err(Full(capacity)) = self.try_push(value, spare) {
            spare = Some(Ring::new(NUMBER, capacity));
        }
    }

    fn pop(&self) -> Option<usize> {
        // SAFETY: one thread produces.
        Some(value(unsafe { self.0.producer(NUMBER) }.pop()?.0))
    }

    /// A thief that has won up to `most` objects, and has yet to read them.
    fn win(&self, most: usize) -> Option<Loot<'_>> {
        // SAFETY: each pop is an exchange.
        unsafe { self.0.claim_without_handshake(most) }
    }

    fn steal(&self, most: usize) -> Vec<usize> {
        self.win(most).into_iter().flatten().map(value).collect()
    }
}
