//! Decides when to collect: by time, by heap growth and by memory pressure.
//!
//! The pacer is *armed* while something is held that a cycle should age. Each cycle disarms it, and
//! whoever still holds something arms it again. Its thread starts once it is both armed and
//! [wanted](period::is_wanted). It sleeps while it is disarmed, with no timer unless a [`trim`] is owed.

mod counter;
mod heap;
mod period;
mod pressure;
mod schedule;
mod thread;
pub(crate) mod trim;

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::base::HAS_THREADS;
use crate::base::clock::Instant;
use crate::base::os::background::Thread;
use crate::base::os::fork::{self, PerProcess};
use crate::base::os::{launcher, wakeup};
use crate::base::sync::lock_std;
use crate::collect::{self, Observer};
use crate::world::{barrier, current, held};

pub use heap::PacedAlloc;
pub use pressure::set_pressure;
pub use trim::set_trim;

/// Set under the lock of [`Control`], and cleared in the stopped phase. A pin that follows a cycle
/// is ordered after that cycle's stopped phase, so a put never trusts an arming that is over.
static ARMED: AtomicBool = AtomicBool::new(false);

/// Nothing is allocated under its lock, because an allocator may use a pool and so come back here.
struct Control {
    thread: ThreadState,
    /// The last thread, from when it has been set up until someone takes it to join it. A `Control`
    /// that has one is never dropped, and a target without threads may lack the code to do so.
    handle: ManuallyDrop<Option<Thread>>,
    /// An earlier thread that has ended or is about to, for the next one to join.
    predecessor: ManuallyDrop<Option<Thread>>,
    /// Whether [`stop_pacer`] has turned the pacer off, and so will join its thread.
    is_awaited: bool,
    /// The bytes that `RUST_MIN_STACK` asks for.
    least_stack: usize,
    armed_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum ThreadState {
    /// There is none, or it has nothing left to do but exit.
    Absent,
    /// It has been asked for, and has yet to look at `ARMED`.
    Starting,
    /// It will look at `ARMED` again without being notified.
    Active,
    /// It sleeps until it is notified.
    Parked,
}

fn control() -> MutexGuard<'static, Control> {
    static CONTROL: PerProcess<Mutex<Control>> = PerProcess::new();
    let fresh = || {
        Mutex::new(Control {
            thread: ThreadState::Absent,
            handle: ManuallyDrop::new(None),
            predecessor: ManuallyDrop::new(None),
            is_awaited: false,
            least_stack: 0,
            armed_at: Instant::now(),
        })
    };
    lock_std(CONTROL.get_or_init(fresh))
}

/// Sets how long pools may hold objects without a collect, and overrides `EBBPOOL_AUTO_COLLECT`.
///
/// The period counts from the last collect of any cause, and an unused object is dropped by its
/// second collect. A period under a millisecond acts as one. Once a period is set, passive pools start
/// the pacer's thread too.
///
/// `None` turns off all automatic collects, those for [heap growth](PacedAlloc) and memory pressure
/// too. The pacer's thread then ends, after any cycle that it has begun; [`stop_pacer`] waits for
/// that. On a target without threads they are always off, and under Miri they are off by default.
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
    set_period(period, false);
}

fn set_period(period: Option<Duration>, will_join: bool) {
    // The lock orders this against `arm_now`. Without it, each could miss the other's store, and
    // neither would start the thread.
    let mut control = control();
    period::set(period);
    control.is_awaited = period.is_none() && (will_join || control.is_awaited);
    drop(control);
    wakeup::notify();
    unpark();
}

/// The period of automatic collects, or `None` if they are off. See [`set_auto_collect`].
#[must_use]
pub fn auto_collect() -> Option<Duration> {
    period::get()
}

/// Turns automatic collects off, and returns once the pacer's thread is gone.
///
/// It first finishes any cycle that it has begun. On Linux the kernel then no longer counts it, as
/// `unshare(CLONE_NEWUSER)` requires. [`set_auto_collect`] starts a new one, and ends this wait.
///
/// Where the pacer could be waiting for the caller, this only turns it off: in a pin, in a cleanup
/// hook, in [`exclusively`](crate::embed::exclusively), in a destructor or other work that a collect
/// runs, and on the pacer's own thread. Anywhere else, do not hold a lock that a pooled object's
/// destructor takes. Nor call it from a shared library's constructor, as a thread cannot start then.
/// On Windows, where a thread cannot start or exit during another's thread-local
/// destructors, it waits only for the thread's work. On Linux, if the thread was already exiting, it
/// waits only about a second for the destructors of C libraries' thread keys.
///
/// # Examples
///
/// ```
/// use pool_runtime::{auto_collect, stop_pacer};
///
/// stop_pacer();
/// assert_eq!(auto_collect(), None);
/// ```
pub fn stop_pacer() {
    const POLL: Duration = Duration::from_micros(250);
    /// Only one caller gets the handle, so the others wait here.
    static JOINING: PerProcess<Mutex<()>> = PerProcess::new();

    if !HAS_THREADS || held::holds_up_world() || trim::is_releasing() || thread::is_current() {
        return set_auto_collect(None);
    }
    set_period(None, true);
    let _joining = lock_std(JOINING.get_or_init(Mutex::default));
    let handle = loop {
        let mut control = control();
        match control.thread {
            ThreadState::Absent => break control.handle.take(),
            ThreadState::Starting if cfg!(windows) => return,
            _ if period::get().is_some() => return,
            _ => drop(control),
        }
        std::thread::sleep(POLL);
    };
    if let Some(handle) = handle {
        handle.join();
    }
    launcher::wait_until_gone();
}

/// Tells the pacer that something is held which a cycle should age.
///
/// Each cycle forgets this, so call it again if anything is still held afterwards. It is two loads if
/// the pacer already knows. Otherwise it takes a lock and may start a thread, so do not call it
/// inside [`pinned`](crate::embed::pinned).
#[inline]
pub fn arm() {
    if !is_armed() || !period::is_wanted() {
        period::want();
        arm_now();
        // A passive arming may have come first, and started no thread.
        unpark();
    }
}

/// As [`arm`], but unless the program has set a period or has called `arm`, it starts no thread and
/// does not register the process for `membarrier`.
#[inline]
pub fn arm_passively() {
    if !is_armed() {
        arm_now();
        unpark();
    }
}

/// Tells the runtime that a cached object has been dropped, so that its memory can be
/// [trimmed](crate::set_trim).
///
/// In a collect's deferred work it may trim, and then sleep for some milliseconds. Anywhere else it
/// leaves that to the next collect, and may [`arm`] the pacer. So do not call it inside
/// [`pinned`](crate::embed::pinned).
#[inline]
pub fn object_dropped() {
    if trim::count_object() {
        arm();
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
    observe_cycles();
    current::ON_NEW_THREAD.set(&(resume as fn()));
}

pub(crate) fn observe_cycles() {
    collect::OBSERVER.set(&Observer {
        stopped: || ARMED.store(false, Relaxed),
        // The hooks that were skipped could not ask for another cycle.
        cut_short: arm_passively,
        release: |work| {
            trim::release(work);
            heap::rebase();
            // The pacer's thread may have ended while the objects were being dropped.
            if trim::is_owed() {
                unpark();
            }
        },
    });
}

/// Starts a thread that is missing: after one failed to start, or in a child of `fork()`. That waits
/// for the child's first pin, so a child that only calls `exec` gets no thread.
fn resume() {
    let generation = fork::generation();
    // The fork may have cut short a cycle that had disarmed the pacer and would have armed it again.
    if ARMED_IN.swap(generation, Relaxed) != generation {
        arm_passively();
    }
    unpark();
}

/// Makes sure that a pacer which has work and is not off has an active thread.
fn unpark() {
    if !is_armed() && !trim::is_owed() {
        return;
    }
    // The period comes first, as one in the environment makes the pacer wanted.
    match (period::get(), period::is_wanted()) {
        // Passive pools leave the process as it is.
        (_, false) => return,
        // No thread will do this in the background.
        (None, true) => return barrier::upgrade(),
        (Some(_), true) => {}
    }
    let mut control = control();
    match control.thread {
        // Asked again under the lock, so that no thread starts once `stop_pacer` has found none.
        ThreadState::Absent if period::get().is_some() => {
            control.thread = ThreadState::Starting;
            if let Some(last) = control.handle.take() {
                *control.predecessor = Some(last);
            }
            drop(control);
            thread::start();
        }
        ThreadState::Parked => {
            control.thread = ThreadState::Active;
            drop(control);
            wakeup::notify();
        }
        _ => {}
    }
}
