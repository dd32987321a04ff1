//! Drives dequeues and chains for the tests and the models.

use std::sync::atomic::Ordering::SeqCst;

use crate::barriers::Barriers;
use crate::chain::{Chain, Ring};
use crate::dequeue::{Dequeue, Steal};
use crate::slot::Claim;
use crate::sync::fence;

pub(crate) struct Fences;

impl Barriers for Fences {
    fn light() {
        fence(SeqCst);
    }

    fn heavy() -> bool {
        fence(SeqCst);
        true
    }
}

pub(crate) fn value(claim: Claim<'_, usize>) -> usize {
    let mut out = None;
    claim.take(&mut out);
    out.unwrap()
}

/// A dequeue or a chain. In these tests, only one thread pushes and pops.
pub(crate) trait Queue: Sync {
    fn push(&self, value: usize) -> bool;
    fn pop(&self) -> Option<usize>;
    fn steal(&self) -> Option<usize>;
}

impl Queue for Dequeue<usize> {
    fn push(&self, value: usize) -> bool {
        // SAFETY: one thread produces.
        let vacancy = unsafe { self.producer() }.vacancy();
        vacancy.map(|vacancy| vacancy.fill(value, 0)).is_some()
    }

    fn pop(&self) -> Option<usize> {
        // SAFETY: one thread produces.
        unsafe { self.producer() }.pop::<Fences>().map(value)
    }

    fn steal(&self) -> Option<usize> {
        // SAFETY: `pop` uses the same barriers.
        match unsafe { self.pop_tail(Fences::heavy) } {
            Steal::Taken(claim) => Some(value(claim)),
            _ => None,
        }
    }
}

/// Each of its rings starts just below the wrap.
impl Queue for Chain<usize> {
    fn push(&self, value: usize) -> bool {
        loop {
            // SAFETY: one thread produces.
            if let Some(vacancy) = unsafe { self.producer() }.vacancy() {
                vacancy.fill(value, 0);
                return true;
            }
            // SAFETY: one thread produces.
            let mut producer = unsafe { self.producer() };
            producer.grow(Ring::new(producer.next_capacity(), u32::MAX));
        }
    }

    fn pop(&self) -> Option<usize> {
        // SAFETY: one thread produces.
        unsafe { self.producer() }.pop::<Fences>().map(value)
    }

    fn steal(&self) -> Option<usize> {
        // SAFETY: `pop` uses the same barriers.
        unsafe { self.pop_tail(Fences::heavy) }.map(value)
    }
}
