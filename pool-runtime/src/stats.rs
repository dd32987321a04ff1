//! The runtime's counters.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::world::WORLD;
use crate::{Barrier, barrier};

/// What asked for a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Manual,
    Timer,
    Heap,
    Pressure,
}

static CYCLES: [AtomicU64; 4] = [const { AtomicU64::new(0) }; 4];
static LAST_PAUSE_NANOS: AtomicU64 = AtomicU64::new(0);
static LONGEST_PAUSE_NANOS: AtomicU64 = AtomicU64::new(0);

/// A reading of the runtime's counters. See [`stats`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Cycles run by [`collect`](crate::collect) and [`try_collect`](crate::try_collect).
    pub manual_cycles: u64,
    /// Cycles run because the period had passed.
    pub timer_cycles: u64,
    /// Cycles run because the heap had grown.
    pub heap_cycles: u64,
    /// Cycles run because memory was short.
    pub pressure_cycles: u64,
    /// The pause of the last cycle, from setting the stop flag to clearing it.
    pub last_pause: Duration,
    /// The longest pause so far, counting attempts that gave up on a long pin.
    pub longest_pause: Duration,
    /// The processors that threads hold now.
    pub processors: usize,
    /// The barrier in use.
    pub barrier: Barrier,
}

/// Reads the runtime's counters, without stopping the world.
///
/// Like a pin, this settles the barrier, so call [`set_barrier`](crate::set_barrier) first.
///
/// # Examples
///
/// ```
/// let before = pool_runtime::stats().manual_cycles;
/// pool_runtime::collect();
/// assert!(pool_runtime::stats().manual_cycles > before);
/// ```
#[must_use]
pub fn stats() -> Stats {
    let cycles = |cause: Cause| CYCLES[cause as usize].load(Relaxed);
    Stats {
        manual_cycles: cycles(Cause::Manual),
        timer_cycles: cycles(Cause::Timer),
        heap_cycles: cycles(Cause::Heap),
        pressure_cycles: cycles(Cause::Pressure),
        last_pause: Duration::from_nanos(LAST_PAUSE_NANOS.load(Relaxed)),
        longest_pause: Duration::from_nanos(LONGEST_PAUSE_NANOS.load(Relaxed)),
        processors: WORLD.processors.held().count(),
        barrier: barrier::in_use(),
    }
}

/// Records a pause, and the cause of its cycle if it completed one.
pub(crate) fn record(pause: Duration, completed: Option<Cause>) {
    let nanos = u64::try_from(pause.as_nanos()).unwrap_or(u64::MAX);
    LONGEST_PAUSE_NANOS.fetch_max(nanos, Relaxed);
    if let Some(cause) = completed {
        LAST_PAUSE_NANOS.store(nanos, Relaxed);
        CYCLES[cause as usize].fetch_add(1, Relaxed);
    }
}
