//! The errors of collecting.

use std::{error::Error, fmt};

/// Why [`try_collect`](crate::try_collect) did not complete a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CollectError {
    /// The calling thread is pinned, so the world could never stop.
    Pinned,
    /// The call came from a cleanup hook, while the world was already stopped.
    InsideHook,
    /// A processor stayed pinned until the timeout.
    #[non_exhaustive]
    TimedOut {
        /// Its index, as [`ProcPin::id`](crate::ProcPin::id) gives it.
        processor: usize,
    },
    /// Other collects held the world until the timeout.
    Busy,
    /// A cleanup hook returned with a pin still alive. The hooks after it did not run.
    HookKeptPin,
    /// The kernel refused `membarrier` after accepting it at the start, as a new seccomp filter does.
    BarrierRefused,
}

impl fmt::Display for CollectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pinned => f.write_str("cannot collect while this thread is pinned"),
            Self::InsideHook => f.write_str("cannot collect from inside a cleanup hook"),
            Self::TimedOut { processor } => {
                write!(f, "collect timed out: processor {processor} stayed pinned")
            }
            Self::Busy => f.write_str("collect timed out waiting for another collect"),
            Self::HookKeptPin => f.write_str("a cleanup hook returned while still pinned"),
            Self::BarrierRefused => f.write_str(
                "the kernel now refuses membarrier, so the world cannot be stopped: \
                 allow that call, or start with EBBPOOL_BARRIER=fence",
            ),
        }
    }
}

impl Error for CollectError {}
