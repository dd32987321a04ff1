//! What the cycles have done so far.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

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

/// Records a pause, and the cause of its cycle if it completed one.
pub(super) fn record(pause: Duration, completed: Option<Cause>) {
    let nanos = u64::try_from(pause.as_nanos()).unwrap_or(u64::MAX);
    LONGEST_PAUSE_NANOS.fetch_max(nanos, Relaxed);
    if let Some(cause) = completed {
        LAST_PAUSE_NANOS.store(nanos, Relaxed);
        CYCLES[cause as usize].fetch_add(1, Relaxed);
    }
}

pub(crate) fn cycles(cause: Cause) -> u64 {
    CYCLES[cause as usize].load(Relaxed)
}

pub(crate) fn last_pause() -> Duration {
    Duration::from_nanos(LAST_PAUSE_NANOS.load(Relaxed))
}

pub(crate) fn longest_pause() -> Duration {
    Duration::from_nanos(LONGEST_PAUSE_NANOS.load(Relaxed))
}
