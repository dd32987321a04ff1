//! What a per-processor structure needs of the runtime. `ebbpool` joins its pool to it through these.
//!
//! A program that only uses pools needs nothing here.

use std::any::TypeId;

use crate::base::settings;
use crate::collect::{hooks, queue};
use crate::world::{WORLD, barrier, current, fork};
use crate::{CollectError, Stopped};

pub use crate::pacer::arm;

/// Runs `f` pinned, with the index of this thread's processor, which no other thread has meanwhile.
///
/// It excludes the stopped phase of another thread's collect, [`exclusively`] and `fork()`. It costs
/// less than [`proc_pin`](crate::proc_pin) because it never nests.
///
/// # Safety
///
/// `f` must not call into this runtime, except for [`light_barrier`] and [`heavy_barrier`]. So it
/// must not run unknown code, the global allocator included. It should also be short.
#[inline(always)]
pub unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
    current::briefly(f)
}

/// The fast path of [`pinned`]: no call, no fence and no read-modify-write. Where pinning would take
/// more, it does not run `f`.
///
/// If it does, the barrier is membarrier, so a compiler fence serves `f` as a [`light_barrier`].
///
/// # Safety
///
/// As for [`pinned`].
#[inline(always)]
pub unsafe fn try_pinned(f: impl FnOnce(usize)) {
    current::try_briefly(f);
}

/// Runs `f` while no thread is inside [`pinned`]. A [`ProcPin`](crate::ProcPin) does not delay it.
///
/// `f` should be short, and deadlocks if it uses a pool, collects, forks or calls this function.
///
/// # Errors
///
/// [`CollectError::BarrierRefused`], without running `f`.
pub fn exclusively<R>(f: impl FnOnce() -> R) -> Result<R, CollectError> {
    struct Reopen;
    impl Drop for Reopen {
        fn drop(&mut self) {
            WORLD.end_hold();
        }
    }

    fork::install();
    queue::let_stragglers_pass();
    let ordered = WORLD.hold();
    let _reopen = Reopen;
    if !ordered {
        return Err(CollectError::BarrierRefused);
    }
    Ok(f())
}

/// The cheap side of a pair of barriers. With a successful [`heavy_barrier`] on another thread, it
/// orders memory as two `SeqCst` fences would.
#[inline]
pub fn light_barrier() {
    barrier::light();
}

/// The costly side: a system call of some microseconds. Returns `false` if the kernel refused it.
#[must_use]
pub fn heavy_barrier() -> bool {
    barrier::heavy()
}

/// As [`register_cleanup`](crate::register_cleanup), unless this hook was registered here before.
/// Unlike a `Once`, it never waits for another thread, so it survives `fork()`.
///
/// A hook is known by its type, so it must be a function or a closure that captures nothing. Anything
/// else, a function pointer included, does not compile.
pub fn register_cleanup_once<F: Fn(&mut Stopped) + Send + Sync + 'static>(hook: F) {
    const { assert!(size_of::<F>() == 0, "the hook must capture nothing") };
    hooks::append(Some(TypeId::of::<F>()), hook);
}

/// Reads an environment variable that is `on` or `off`, whatever the case and surrounding spaces.
///
/// `None` means that the default applies: the variable is unset, empty or unusable. Each call reports
/// an unusable value in one line on stderr, so call this once for each variable.
///
/// # Examples
///
/// ```
/// let tracing = pool_runtime::embed::switch("MY_POOL_TRACING").unwrap_or(false);
/// # assert!(!tracing);
/// ```
#[must_use]
pub fn switch(variable: &str) -> Option<bool> {
    settings::switch(variable)
}
