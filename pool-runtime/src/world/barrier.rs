//! Chooses the process's barrier, and gives each thread its light and heavy side.
//!
//! Registering a process that has threads for `membarrier` takes milliseconds. So the first pin only
//! [decides](decide) to use it, and fences serve until some thread that can wait calls [`upgrade`].

use std::cell::Cell;
use std::error::Error;
use std::fmt;
use std::sync::atomic::{Ordering::SeqCst, fence};

use super::WORLD;
use super::mode::{self, Mode};
use crate::base::os::membarrier;
use crate::base::settings;

/// How a pinning thread and the collector order their memory accesses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "lowercase"))]
#[non_exhaustive]
pub enum Barrier {
    /// Linux's `membarrier`: the collector pays, and a pin needs no fence.
    Membarrier,
    /// A `SeqCst` fence on both sides. It works everywhere.
    Fence,
}

impl fmt::Display for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Membarrier => "membarrier",
            Self::Fence => "fence",
        })
    }
}

/// [`set_barrier`](crate::set_barrier) came too late, or asked for a barrier that is not available.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BarrierError {
    /// The barrier that the process uses instead.
    pub in_use: Barrier,
}

impl fmt::Display for BarrierError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the barrier stays `{}`: the other is unavailable, or the runtime has already started",
            self.in_use
        )
    }
}

impl Error for BarrierError {}

const VARIABLE: &str = "EBBPOOL_BARRIER";

thread_local! {
    /// Whether this thread has adopted `membarrier`.
    static FENCE_FREE: Cell<bool> = const { Cell::new(false) };
}

/// Chooses the barrier, overriding `EBBPOOL_BARRIER`. Call it before any pool or pin is used.
///
/// Choose [`Barrier::Fence`] in a program that will forbid `membarrier` with a seccomp filter.
///
/// By default, a process begins on fences, and switches once the pacer has registered it for
/// `membarrier`. That takes milliseconds if it has threads. This call waits for the registration. So does
/// the first put if the pacer is off, unless the pool is passive.
///
/// # Errors
///
/// If the process ends up with the other barrier: it was already chosen, or this one is unavailable.
///
/// # Examples
///
/// ```standalone_crate
/// use pool_runtime::{Barrier, set_barrier, stats};
///
/// set_barrier(Barrier::Fence)?;
/// assert_eq!(stats().barrier, Barrier::Fence);
/// # Ok::<(), pool_runtime::BarrierError>(())
/// ```
pub fn set_barrier(barrier: Barrier) -> Result<(), BarrierError> {
    let wanted = match barrier {
        Barrier::Membarrier => Mode::Pending,
        Barrier::Fence => Mode::Fence,
    };
    WORLD.mode.change(Mode::Undecided, wanted);
    match settled() {
        in_use if in_use == barrier => Ok(()),
        in_use => Err(BarrierError { in_use }),
    }
}

/// The barrier that this process will keep. It may wait, as [`upgrade`] does.
pub(crate) fn settled() -> Barrier {
    upgrade();
    match WORLD.mode.get() {
        Mode::Membarrier => Barrier::Membarrier,
        _ => Barrier::Fence,
    }
}

/// Lets the environment choose, unless the choice is made. It never waits.
pub(super) fn decide() {
    if WORLD.mode.get() != Mode::Undecided {
        return;
    }
    let setting = settings::read_quietly(VARIABLE, |value| match value {
        "auto" => Some(Mode::Pending),
        "fence" => Some(Mode::Fence),
        _ => None,
    });
    let wanted = setting.as_ref().ok().copied().flatten();
    if (WORLD.mode).change(Mode::Undecided, wanted.unwrap_or(Mode::Pending)) {
        if let Err(value) = setting {
            settings::report_unusable(VARIABLE, &value, "`auto` or `fence`");
        }
    }
}

/// Registers for `membarrier` and switches to it, unless fences were chosen or the kernel refuses.
///
/// The first call may take milliseconds, but waits for no other thread. Later ones are two loads.
/// The pacer's thread calls it first. So must whoever wants the pacer when that thread will not run, or
/// the process stays on fences.
#[cold]
pub(crate) fn upgrade() {
    decide();
    if WORLD.mode.get() != Mode::Pending {
        return;
    }
    if membarrier_works() {
        WORLD.switch_to_membarrier();
    } else {
        WORLD.mode.change(Mode::Pending, Mode::Fence);
    }
}

fn membarrier_works() -> bool {
    membarrier::register() && membarrier::fence_all_threads()
}

/// Falls back to fences if a new child of `fork()` may not use `membarrier`. This is the one way back,
/// and it is safe as the child has one thread, whose permit the fork revoked.
pub(super) fn after_fork() {
    if WORLD.mode.get() == Mode::Membarrier && !membarrier_works() {
        WORLD.mode.change(Mode::Membarrier, Mode::Fence);
        FENCE_FREE.set(false);
    }
}

/// Whether this thread's light barrier needs no fence. It adopts a switch that it has not yet seen.
#[inline]
pub(super) fn is_fence_free() -> bool {
    FENCE_FREE.get() || {
        mode::rarely();
        FENCE_FREE.set(WORLD.mode.adopt());
        FENCE_FREE.get()
    }
}

/// The frequent side. On a thread that has not pinned since the switch, it is still a fence.
#[inline(always)]
pub(crate) fn light() {
    if membarrier::MAY_EXIST {
        mode::light(FENCE_FREE.get());
    } else {
        fence(SeqCst);
    }
}

/// The rare side. If it returns `false`, nothing is ordered.
#[must_use]
pub(crate) fn heavy() -> bool {
    WORLD.mode.heavy()
}

/// Fetches the kernel's side of [`heavy`] into the caches, without disturbing other threads. It is
/// cold between cycles, and the misses would otherwise be most of a pause.
pub(crate) fn warm_up() {
    if WORLD.mode.get() == Mode::Membarrier {
        membarrier::register();
    }
}
