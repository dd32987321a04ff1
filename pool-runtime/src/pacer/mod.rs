//! Decides when to collect: by time, by heap growth and by memory pressure.
//!
//! The pacer is *armed* while something is held that a cycle should age. Each cycle disarms it, and
//! whoever still holds something arms it again. Its thread starts at the first arming, and sleeps
//! with no timer while it is disarmed.

mod heap;
mod period;
mod schedule;
mod tally;
mod thread;
mod trim;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::base::clock::Instant;
use crate::base::fork::{self, PerProcess};
use crate::base::os::bell;
use crate::base::sync::lock_std;
use crate::collect::{self, Observer};
use crate::world::current;

pub use heap::PacedAlloc;

/// Set under the lock of [`Control`], and cleared in the stopped phase. A pin that follows a cycle
/// is ordered after that cycle's stopped phase, so a put never trusts an arming that is over.
static ARMED: AtomicBool = AtomicBool::new(false);

/// Nothing is allocated under its lock, because an allocator may use a pool and so come back here.
struct Control {
    thread: ThreadState,
    armed_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum ThreadState {
    Absent,
    /// It will look at `ARMED` again without being rung.
    Active,
    /// It sleeps until the bell rings.
    Parked,
}

fn control() -> MutexGuard<'static, Control> {
    static CONTROL: PerProcess<Mutex<Control>> = PerProcess::new();
    let fresh = || {
        Mutex::new(Control {
            thread: ThreadState::Absent,
            armed_at: Instant::now(),
        })
    };
    lock_std(CONTROL.get_or_init(fresh))
}

/// Sets how long pools may hold objects without a collect, and overrides `EBBPOOL_AUTO_COLLECT`.
///
/// The period counts from the last collect of any cause, and an unused object is dropped by its
/// second collect. A period under a millisecond acts as one.
///
/// `None` turns off all automatic collects, those for [heap growth](PacedAlloc) and memory pressure
/// too. The pacer's thread then ends, after any cycle that it has begun.
///
/// # Panics
///
/// If the period is zero. The setting is then unchanged.
///
/// # Examples
///
/// ```
/// use pool_runtime::{auto_collect, set_auto_collect};
/// use std::time::Duration;
///
/// set_auto_collect(Some(Duration::from_secs(2)));
/// assert_eq!(auto_collect(), Some(Duration::from_secs(2)));
/// ```
#[track_caller]
pub fn set_auto_collect(period: Option<Duration>) {
    assert!(
        period != Some(Duration::ZERO),
        "the period of automatic collects must be above zero: pass `None` to turn them off"
    );
    // The lock orders this against `arm_now`. Without it, each could miss the other's store, and
    // neither would start the thread.
    let control = control();
    period::set(period);
    drop(control);
    bell::ring();
    rouse();
}

/// The period of automatic collects, or `None` if they are off. See [`set_auto_collect`].
#[must_use]
pub fn auto_collect() -> Option<Duration> {
    period::get()
}

/// Tells the pacer that something is held which a cycle should age.
///
/// Each cycle forgets this, so call it again if anything is still held afterwards. It is one load if
/// the pacer already knows. Otherwise it takes a lock and may start a thread, so do not call it
/// inside [`pinned`](crate::embed::pinned).
#[inline]
pub fn arm() {
    if !is_armed() {
        arm_now();
    }
}

#[cold]
fn arm_now() {
    listen();
    let mut control = control();
    if !ARMED.swap(true, Relaxed) {
        control.armed_at = Instant::now();
        // What grew while nothing was held is no reason to collect.
        heap::rebase();
        drop(control);
        rouse();
    }
}

#[inline]
fn is_armed() -> bool {
    ARMED.load(Relaxed)
}

/// The [`fork::generation`] of the process that last armed the pacer.
static ARMED_IN: AtomicUsize = AtomicUsize::new(0);

/// Asks the lower layers for their events. Before the first arming, none of them matters.
fn listen() {
    ARMED_IN.store(fork::generation(), Relaxed);
    collect::OBSERVER.set(&Observer {
        stopped: || ARMED.store(false, Relaxed),
        // The hooks that were skipped could not ask for another cycle.
        cut_short: arm,
        released: |began| {
            heap::rebase();
            trim::after_release(began);
        },
    });
    current::ON_NEW_THREAD.set(&(resume as fn()));
}

/// Starts a thread that is missing: after one failed to start, or in a child of `fork()`. That waits
/// for the child's first pin, so a child that only calls `exec` gets no thread.
fn resume() {
    let generation = fork::generation();
    // The fork may have cut short a cycle that had disarmed the pacer and would have armed it again.
    if ARMED_IN.swap(generation, Relaxed) != generation {
        arm();
    }
    rouse();
}

/// Makes sure that an armed pacer that is not off has an active thread.
fn rouse() {
    if !is_armed() || period::get().is_none() {
        return;
    }
    let before = std::mem::replace(&mut control().thread, ThreadState::Active);
    match before {
        ThreadState::Absent => thread::start(),
        ThreadState::Active => {}
        ThreadState::Parked => bell::ring(),
    }
}
