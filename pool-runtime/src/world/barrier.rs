//! The light and the heavy barrier.
//!
//! A [`light`] on one thread and a successful [`heavy`] on another order memory as two `SeqCst`
//! fences would. With `membarrier` the light side costs no instruction.

use std::error::Error;
use std::fmt;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::base::os::membarrier;
use crate::base::settings;
use crate::base::sync::{compiler_fence, fence};

/// How a pinning thread and the collector order their memory accesses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

const UNDECIDED: u8 = 0;
const MEMBARRIER: u8 = 1;
const FENCE: u8 = 2;

/// Decided once, before the first pin. Only a child of `fork()` changes it, while it has one thread.
static MODE: AtomicU8 = AtomicU8::new(UNDECIDED);

/// Chooses the barrier, overriding `EBBPOOL_BARRIER`. Call it before any pool or pin is used.
///
/// Choose [`Barrier::Fence`] in a program that will forbid `membarrier` with a seccomp filter.
/// Choosing [`Barrier::Membarrier`] before starting other threads avoids the milliseconds that the
/// kernel takes to register a process that already has some.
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
    decide(barrier);
    match in_use() {
        in_use if in_use == barrier => Ok(()),
        in_use => Err(BarrierError { in_use }),
    }
}

/// The barrier of this process, chosen now if need be.
#[inline]
pub(crate) fn in_use() -> Barrier {
    // Acquire pairs with `decide`: the registration comes before any use.
    match MODE.load(Ordering::Acquire) {
        MEMBARRIER => Barrier::Membarrier,
        FENCE => Barrier::Fence,
        _ => decide_from_environment(),
    }
}

#[cold]
fn decide_from_environment() -> Barrier {
    let setting = settings::read_quietly(VARIABLE, |value| match value {
        "auto" => Some(Barrier::Membarrier),
        "fence" => Some(Barrier::Fence),
        _ => None,
    });
    let wanted = setting.as_ref().ok().copied().flatten();
    if let (true, Err(value)) = (decide(wanted.unwrap_or(Barrier::Membarrier)), setting) {
        settings::report_unusable(VARIABLE, &value, "`auto` or `fence`");
    }
    in_use()
}

/// Returns whether this call made the decision. It takes no lock, which a fork could leave held.
fn decide(wanted: Barrier) -> bool {
    if MODE.load(Ordering::Relaxed) != UNDECIDED {
        return false;
    }
    let mode = match wanted {
        Barrier::Membarrier if membarrier_works() => MEMBARRIER,
        _ => FENCE,
    };
    MODE.compare_exchange(UNDECIDED, mode, Ordering::Release, Ordering::Relaxed)
        .is_ok()
}

fn membarrier_works() -> bool {
    membarrier::register() && membarrier::fence_all_threads()
}

/// The frequent side. The thread must have a processor, so that the barrier is decided.
#[inline]
pub(crate) fn light() {
    if MODE.load(Ordering::Relaxed) == MEMBARRIER {
        compiler_fence(Ordering::SeqCst);
    } else {
        full_fence();
    }
}

#[cold]
#[inline]
fn full_fence() {
    fence(Ordering::SeqCst);
}

/// The rare side. If it returns `false`, nothing is ordered.
#[must_use]
pub(crate) fn heavy() -> bool {
    fence(Ordering::SeqCst);
    let done = in_use() == Barrier::Fence || membarrier::fence_all_threads();
    fence(Ordering::SeqCst);
    done
}

/// Fetches the kernel's side of [`heavy`] into the caches, without disturbing other threads. It is
/// cold between cycles, and the misses would otherwise be most of a pause.
pub(crate) fn warm_up() {
    if in_use() == Barrier::Membarrier {
        membarrier::register();
    }
}

/// In a new child of `fork()`: falls back to fences if the child may not use `membarrier`.
pub(crate) fn after_fork() {
    if MODE.load(Ordering::Relaxed) == MEMBARRIER && !membarrier_works() {
        MODE.store(FENCE, Ordering::Relaxed);
    }
}
