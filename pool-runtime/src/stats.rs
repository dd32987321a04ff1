//! The runtime's counters.

use std::time::Duration;

use crate::collect::counters::{self, Cause, cycles};
use crate::pacer::trim;
use crate::world::WORLD;
use crate::world::barrier::{self, Barrier};

/// A reading of the runtime's counters. See [`stats`].
///
/// With the `serde` feature it can be serialized and read back. A missing field is read as zero, and a
/// missing barrier as [`Barrier::Fence`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(default = "blank"))]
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
    /// The calls of `malloc_trim` so far. See [`set_trim`](crate::set_trim).
    pub trims: u64,
    /// The longest of them. Another thread's `malloc` may have waited for as long.
    pub longest_trim: Duration,
    /// The processors that threads hold now.
    pub processors: usize,
    /// The barrier in use.
    pub barrier: Barrier,
}

#[cfg(feature = "serde")]
fn blank() -> Stats {
    Stats {
        manual_cycles: 0,
        timer_cycles: 0,
        heap_cycles: 0,
        pressure_cycles: 0,
        last_pause: Duration::ZERO,
        longest_pause: Duration::ZERO,
        trims: 0,
        longest_trim: Duration::ZERO,
        processors: 0,
        barrier: Barrier::Fence,
    }
}

/// Reads the runtime's counters, without stopping the world.
///
/// This settles the barrier, so call [`set_barrier`](crate::set_barrier) first. The first call may
/// take milliseconds, to register the process for `membarrier`.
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
    Stats {
        manual_cycles: cycles(Cause::Manual),
        timer_cycles: cycles(Cause::Timer),
        heap_cycles: cycles(Cause::Heap),
        pressure_cycles: cycles(Cause::Pressure),
        last_pause: counters::last_pause(),
        longest_pause: counters::longest_pause(),
        trims: trim::calls(),
        longest_trim: trim::longest_call(),
        processors: WORLD.processors.held().count(),
        barrier: barrier::settled(),
    }
}
