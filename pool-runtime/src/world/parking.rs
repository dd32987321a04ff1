//! Where threads sleep while the world is stopped, and where a closer sleeps for a pin to end.

use std::sync::PoisonError;
use std::time::Duration;

use crate::base::clock::Instant;
use crate::base::sync::{Condvar, Mutex, SPINS, lock, sleep, spin_loop};

/// The first and the longest sleep of a wait that nobody may end with a wake.
const NAPS: [Duration; 2] = [Duration::from_micros(20), Duration::from_millis(1)];
/// The longest sleep at the gate. Only in the child of a fork that a signal handler made during that
/// sleep does no wake come.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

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
    /// On macOS, a mutex or a condition variable allocates at its first use. An allocator that uses a
    /// pool would then wait at the gate for its own thread, so each is used once here.
    pub(super) fn new() -> Self {
        let (sleepers, opened, stepped_back) = (Mutex::default(), Condvar::new(), Condvar::new());
        drop(lock(&sleepers));
        opened.notify_all();
        stepped_back.notify_all();
        Self {
            sleepers,
            opened,
            stepped_back,
        }
    }

    /// Sleeps while `closed` holds. The thread has just stepped back from pinning `processor`.
    pub(super) fn sleep_while(&self, processor: Option<usize>, closed: impl Fn() -> bool) {
        let mut sleepers = lock(&self.sleepers);
        if processor.is_some() && sleepers.awaited == processor {
            self.stepped_back.notify_all();
        }
        while closed() {
            sleepers.at_gate += 1;
            let woken = self.opened.wait_timeout(sleepers, LONGEST_SLEEP);
            sleepers = woken.unwrap_or_else(PoisonError::into_inner).0;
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

/// Spins for a moment. Returns whether `condition` still holds.
#[inline]
pub(super) fn spin_while(condition: impl Fn() -> bool) -> bool {
    #[allow(clippy::reversed_empty_ranges, reason = "the models do not spin")]
    for _ in 0..SPINS {
        if !condition() {
            return false;
        }
        spin_loop();
    }
    condition()
}

/// Takes ever longer naps while `condition` holds. Returns what is left of `patience`, which counts
/// from the first nap, or `None` if it ran out.
///
/// It sleeps rather than yields: a preempted thread needs a core, and a yield would put this one behind
/// every other busy thread.
#[inline]
pub(super) fn nap_while(
    patience: Duration,
    condition: impl Fn() -> bool,
    nap: impl Fn(Duration),
) -> Option<Duration> {
    let (mut began, mut time) = (None, NAPS[0]);
    let left = |began: Instant| patience.saturating_sub(began.elapsed());
    while spin_while(&condition) {
        let left = left(*began.get_or_insert_with(Instant::now));
        if left.is_zero() {
            return None;
        }
        nap(time.min(left));
        time = (time * 2).min(NAPS[1]);
    }
    Some(began.map_or(patience, left))
}

/// [`nap_while`] with plain sleeps, which take no lock.
pub(super) fn poll_while(patience: Duration, condition: impl Fn() -> bool) -> Option<Duration> {
    nap_while(patience, condition, sleep)
}
