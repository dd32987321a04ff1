//! Where threads sleep while the gate is closed, and where its closer sleeps for a pin to end.

use std::sync::PoisonError;
use std::time::Duration;

use crate::base::sync::{Condvar, Mutex, lock};

#[derive(Default)]
pub(super) struct Parking {
    sleepers: Mutex<Sleepers>,
    opened: Condvar,
    stepped_back: Condvar,
}

#[derive(Default)]
struct Sleepers {
    /// Threads asleep on `opened`.
    at_gate: usize,
    /// The processor that a thread asleep on `stepped_back` waits for.
    awaited: Option<usize>,
}

impl Parking {
    /// Sleeps while `closed` holds. The thread has just stepped back from pinning `processor`.
    pub(super) fn sleep_while(&self, processor: Option<usize>, closed: impl Fn() -> bool) {
        let mut sleepers = lock(&self.sleepers);
        if processor.is_some() && sleepers.awaited == processor {
            self.stepped_back.notify_all();
        }
        while closed() {
            sleepers.at_gate += 1;
            sleepers = (self.opened.wait(sleepers)).unwrap_or_else(PoisonError::into_inner);
            sleepers.at_gate -= 1;
        }
    }

    /// Call after opening the gate. The lock orders this after a sleeper's last look at the gate.
    pub(super) fn wake_all(&self) {
        if lock(&self.sleepers).at_gate > 0 {
            self.opened.notify_all();
        }
    }

    /// If `pinned` holds, sleeps until `processor` steps back or `timeout` passes.
    ///
    /// An unpin is a bare store that wakes nobody, so only the timeout makes this safe to rely on.
    pub(super) fn nap(&self, processor: usize, timeout: Duration, pinned: impl Fn() -> bool) {
        let mut sleepers = lock(&self.sleepers);
        if pinned() {
            sleepers.awaited = Some(processor);
            let woken = self.stepped_back.wait_timeout(sleepers, timeout);
            woken.unwrap_or_else(PoisonError::into_inner).0.awaited = None;
        }
    }
}
