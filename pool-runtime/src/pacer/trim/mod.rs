//! Returns freed memory to the kernel, in steps, when the [`Policy`] finds it worthwhile.
//!
//! A *release* is the deferred work of one collect. Objects that it drops are counted on its thread,
//! which trims between them. Those dropped anywhere else wait for the end of the next release.

mod policy;

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use super::period;
use crate::base::clock::Instant;
use crate::base::fork::PerProcess;
use crate::base::os::{malloc, wakeup};
use crate::base::switch::Switch;
use crate::base::sync::lock_std;
use policy::{Outcome, Policy, WORTHWHILE};

/// The objects that a release drops before it first considers a trim. Each may be many MiB.
const FIRST_STEP: usize = 4;
/// Outside a release, a thread reports its objects this many at a time.
const BATCH: usize = 64;
/// A reading of resident memory serves this long, in which it cannot grow by much.
const READING_LIFE: Duration = Duration::from_millis(1);
/// Between two steps a release rests for as long as the trim took, so that the threads which waited
/// get the allocator's lock. A shorter trim needs no rest, and a longer one no more.
const REST: [Duration; 2] = [Duration::from_micros(250), Duration::from_millis(4)];

pub(super) static SWITCH: Switch = Switch::new("EBBPOOL_TRIM");

/// Roughly the objects dropped outside a release since the last one ended. Zero only if none were.
static UNSEEN: AtomicUsize = AtomicUsize::new(0);
/// Whether a trim has been put off.
static OWED: AtomicBool = AtomicBool::new(false);
static RELEASES: AtomicUsize = AtomicUsize::new(0);

static CALLS: AtomicU64 = AtomicU64::new(0);
static LONGEST_CALL_NANOS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// The objects that this thread has dropped in its release, or else has yet to report.
    static DROPPED: Cell<usize> = const { Cell::new(0) };
    /// The count at which its release next considers a trim. `None` outside a release.
    static NEXT_STEP: Cell<Option<usize>> = const { Cell::new(None) };
    /// The trims of its release so far, and the count at the last of them.
    static ROUND: Cell<Option<(Outcome, usize)>> = const { Cell::new(None) };
}

/// Sets whether collects return freed memory to the kernel, and overrides `EBBPOOL_TRIM`.
///
/// It is on by default, and matters only with glibc's allocator, whose `malloc_trim` acts on the whole
/// heap and makes other threads' `malloc` wait. Turn it off to keep a prefaulted heap resident. Once
/// that has returned, the runtime neither trims nor reads `/proc/self/statm`.
///
/// # Examples
///
/// ```
/// use pool_runtime::{collect, set_trim, stats};
///
/// set_trim(false);
/// let before = stats().trims;
/// collect();
/// assert_eq!(stats().trims, before);
/// ```
pub fn set_trim(on: bool) {
    SWITCH.set(on);
    drop(Trimmer::lock());
}

/// Tells the runtime that a cached object has been dropped, so that its memory can be
/// [trimmed](crate::set_trim).
///
/// In a collect's deferred work it may trim, and then sleep for some milliseconds. Anywhere else it
/// leaves that to the next collect, and is a few instructions. It may [`arm`](super::arm) the pacer,
/// so do not call it inside [`pinned`](crate::embed::pinned).
#[inline]
pub fn object_dropped() {
    if !malloc::CAN_TRIM {
        return;
    }
    let dropped = DROPPED.get() + 1;
    DROPPED.set(dropped);
    match NEXT_STEP.get() {
        None if dropped >= BATCH || UNSEEN.load(Relaxed) == 0 => report(),
        Some(next) if dropped >= next => step(dropped),
        _ => {}
    }
}

#[cold]
fn report() {
    count_unseen(DROPPED.take());
    // The last collect that these objects had asked for may be over by now.
    super::arm();
}

/// Has the next release that ends take account of `objects` that it did not see dropped.
pub(crate) fn count_unseen(objects: usize) {
    UNSEEN.fetch_add(objects, Relaxed);
}

#[cold]
fn step(dropped: usize) {
    // A destructor may pin, or collect and so run hooks, and drop more objects from there.
    if super::holds_up_world() {
        return;
    }
    let Some(mut trimmer) = Trimmer::lock_if_on() else {
        return NEXT_STEP.set(Some(usize::MAX));
    };
    let (round, trimmed_at) = ROUND.get().unzip();
    if round.is_none() && trimmer.judge(dropped) != Verdict::Now {
        return NEXT_STEP.set(Some(
            trimmer.policy.unusual().max(dropped.saturating_mul(2)),
        ));
    }
    let (trim, took) = trimmer.trim();
    drop(trimmer);
    let step = trim.next_step(dropped - trimmed_at.unwrap_or(0));
    NEXT_STEP.set(Some(dropped.saturating_add(step)));
    ROUND.set(Some((trim.after(round), dropped)));
    if took >= REST[0] {
        thread::sleep(took.min(REST[1]));
    }
}

/// Runs a collect's deferred `work`, which must not unwind, and returns the memory that it frees.
pub(super) fn release(work: &mut dyn FnMut()) {
    // The work may collect in turn.
    let outer_dropped = DROPPED.take();
    let outer_step = NEXT_STEP.replace(Some(FIRST_STEP));
    let outer_round = ROUND.take();
    work();
    NEXT_STEP.set(outer_step);
    finish(DROPPED.replace(outer_dropped), ROUND.replace(outer_round));
}

/// Whether this thread is running a collect's deferred work.
pub(super) fn is_releasing() -> bool {
    NEXT_STEP.get().is_some()
}

fn finish(own: usize, round: Option<(Outcome, usize)>) {
    let serial = RELEASES.fetch_add(1, Relaxed);
    let dropped = own.saturating_add(UNSEEN.swap(0, Relaxed));
    if dropped == 0 && !is_owed() {
        return;
    }
    let Some(mut trimmer) = Trimmer::lock_if_on() else {
        return OWED.store(false, Relaxed);
    };
    let round = match round {
        Some((round, trimmed_at)) if trimmed_at == dropped => round,
        Some((round, _)) => trimmer.trim().0.after(Some(round)),
        None => match trimmer.judge(dropped) {
            Verdict::Now => trimmer.trim().0,
            Verdict::Needless => return OWED.store(false, Relaxed),
            Verdict::Later => {
                if !OWED.swap(true, Relaxed) {
                    // A parked pacer must set its timer.
                    wakeup::notify();
                }
                return;
            }
        },
    };
    OWED.store(false, Relaxed);
    let previous = trimmer.last_round.replace((Instant::now(), serial));
    let follows = previous.is_some_and(|(_, last)| serial.wrapping_sub(last) == 1);
    trimmer.policy.record(round, dropped, follows);
}

pub(super) fn is_owed() -> bool {
    OWED.load(Relaxed)
}

/// If a trim has been put off, the time until a [`release`] will make up for it.
pub(super) fn due_in() -> Option<Duration> {
    is_owed().then(|| Trimmer::lock().due_in())
}

/// A long period, or none, does not put trims off any further.
fn period() -> Duration {
    period::get().map_or(period::DEFAULT, |period| period.min(period::DEFAULT))
}

pub(crate) fn calls() -> u64 {
    CALLS.load(Relaxed)
}

pub(crate) fn longest_call() -> Duration {
    Duration::from_nanos(LONGEST_CALL_NANOS.load(Relaxed))
}

#[derive(PartialEq)]
enum Verdict {
    Now,
    Later,
    Needless,
}

/// Its lock is held for each trim and each reading, and nothing is allocated under it.
#[derive(Default)]
struct Trimmer {
    policy: Policy,
    /// When the last round ended, and which of the `RELEASES` it belonged to.
    last_round: Option<(Instant, usize)>,
    /// The last reading of resident bytes.
    reading: Option<(Instant, usize)>,
}

impl Trimmer {
    fn lock() -> MutexGuard<'static, Self> {
        static TRIMMER: PerProcess<Mutex<Trimmer>> = PerProcess::new();
        lock_std(TRIMMER.get_or_init(Mutex::default))
    }

    fn lock_if_on() -> Option<MutexGuard<'static, Self>> {
        if !malloc::CAN_TRIM || !SWITCH.is_on() {
            return None;
        }
        // The first call reads the environment, which allocates.
        period::get();
        // Asked again under the lock, which `set_trim` passes through.
        Some(Self::lock()).filter(|_| SWITCH.is_on())
    }

    fn judge(&mut self, dropped: usize) -> Verdict {
        let is_due = self.due_in().is_zero();
        if dropped == 0 && !is_due {
            return Verdict::Later;
        }
        let resident = match self.reading {
            Some((at, bytes)) if at.elapsed() < READING_LIFE => bytes,
            _ => self.read(),
        };
        let sees_much = self.policy.sees_much(resident, dropped);
        if resident < WORTHWHILE {
            Verdict::Needless
        } else if sees_much || is_due {
            Verdict::Now
        } else {
            Verdict::Later
        }
    }

    fn due_in(&self) -> Duration {
        let since = (self.last_round).map_or(Duration::MAX, |(at, _)| at.elapsed());
        self.policy.delay(period()).saturating_sub(since)
    }

    /// Without `/proc`, the process seems large enough to trim, and never to change.
    fn read(&mut self) -> usize {
        let bytes = malloc::resident_bytes().unwrap_or(WORTHWHILE);
        self.reading = Some((Instant::now(), bytes));
        bytes
    }

    /// Also returns how long other threads may have waited.
    fn trim(&mut self) -> (Outcome, Duration) {
        let before = self.read();
        let start = Instant::now();
        let cost = malloc::trim();
        let took = start.elapsed();
        CALLS.fetch_add(1, Relaxed);
        LONGEST_CALL_NANOS.fetch_max(took.as_nanos().try_into().unwrap_or(u64::MAX), Relaxed);
        (Outcome::new(before, self.read(), cost), took)
    }
}
