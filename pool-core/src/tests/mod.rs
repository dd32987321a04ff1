//! Tests and loom models of the parts that the public API hides, and what drives those parts.

#[cfg(ebbpool_loom)]
mod models;
#[cfg(not(ebbpool_loom))]
mod parts;

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::SeqCst;

use crate::base::own::Own;
use crate::base::sync::fence;
use crate::queue::chain::{Chain, Full, Ring};
use crate::queue::dequeue::{Dequeue, Steal};
use crate::queue::slot::Claim;

fn light() {
    fence(SeqCst);
}

fn heavy() -> bool {
    fence(SeqCst);
    true
}

fn value<T>(claim: Claim<'_, T>) -> T {
    let mut out = MaybeUninit::uninit();
    claim.take_into(&mut out);
    // SAFETY: the object has just moved there.
    unsafe { out.assume_init() }
}

/// A dequeue or a chain. In these tests, only one thread pushes and pops.
trait Queue: Sync {
    fn push(&self, value: usize) -> bool;
    /// The inlined step and then the cold one, as a get takes them.
    fn pop(&self) -> Option<usize>;
    fn steal(&self) -> Option<usize>;
}

impl Queue for Dequeue<usize> {
    fn push(&self, value: usize) -> bool {
        // SAFETY: one thread produces.
        let producer = || unsafe { self.producer() };
        let vacancy = producer()
            .make_room()
            .then(|| producer().vacancy().unwrap());
        (vacancy.map(|vacancy| Own::with(value, |value| vacancy.fill(value, 0)))).is_some()
    }

    fn pop(&self) -> Option<usize> {
        // SAFETY: one thread produces.
        let producer = || unsafe { self.producer() };
        (producer()
            .pop_biased(light)
            .or_else(|| producer().pop(light)))
        .map(value)
    }

    fn steal(&self) -> Option<usize> {
        // SAFETY: `pop` uses the same barriers.
        match unsafe { self.pop_tail(heavy) } {
            Steal::Taken(claim) => Some(value(claim)),
            _ => None,
        }
    }
}

/// Each of its rings starts just below the wrap.
impl Queue for Chain<usize> {
    fn push(&self, value: usize) -> bool {
        let mut spare = None;
        loop {
            // SAFETY: one thread produces.
            match unsafe { self.producer() }.room(&mut spare) {
                Ok(vacancy) => break Own::with(value, |value| vacancy.fill(value, 0)),
                Err(Full(capacity)) => spare = Some(Ring::new(capacity, u32::MAX)),
            }
        }
        true
    }

    fn pop(&self) -> Option<usize> {
        // SAFETY: one thread produces.
        let producer = || unsafe { self.producer() };
        let inlined = producer().newest()?.pop_biased(light);
        inlined.or_else(|| producer().pop(light)).map(value)
    }

    fn steal(&self) -> Option<usize> {
        // SAFETY: `pop` uses the same barriers.
        unsafe { self.pop_tail(heavy) }.map(value)
    }
}
