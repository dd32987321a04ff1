//! What a per-processor structure needs of the runtime. `ebbpool` joins its pool to it through these.
//!
//! A program that only uses pools needs nothing here.

use std::any::TypeId;
use std::time::Duration;

use crate::base::os;
use crate::collect::hooks;
use crate::world::{Holder, WORLD, barrier, brief, fork, held};
use crate::{CollectError, Stopped};

pub use crate::base::switch::Switch;
pub use crate::pacer::trim::expiry_begins;
pub use crate::pacer::{arm, arm_passively, object_dropped};

/// Runs `f` pinned, with the index of this thread's processor, which no other thread has meanwhile.
///
/// It excludes the stopped phase of another thread's collect, [`exclusively`] and `fork()`. It costs
/// less than [`proc_pin`](crate::proc_pin) because it never nests.
///
/// Pins take a fence until the pacer is first [armed](arm), or
/// [`set_barrier`](crate::set_barrier) or [`stats`](crate::stats) is called.
///
/// # Safety
///
/// `f` must not call into this runtime, except for the barriers and [`processor_is_pinned`]. So it
/// must not run unknown code, the global allocator included. It should also be short.
#[inline(always)]
pub unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
    brief::run(f)
}

/// As [`try_pinned_with_any_barrier`], but it also declines where the barrier is a fence. So if it runs
/// `f`, a compiler fence serves as a [`light_barrier`].
///
/// # Safety
///
/// As for [`pinned`].
#[doc(hidden)]
#[inline(always)]
pub unsafe fn try_pinned(f: impl FnOnce(usize)) {
    brief::try_fence_free(f);
}

/// The fast path of [`pinned`]. Where pinning would take more than a [`light_barrier`], it does not run
/// `f`.
///
/// It makes no call and never waits. It declines until this thread's first [`pinned`], and again after
/// each collect, [`exclusively`], `fork()` or change of barrier until the next.
///
/// # Safety
///
/// As for [`pinned`].
///
/// # Examples
///
/// ```
/// use pool_runtime::embed::{pinned, try_pinned_with_any_barrier};
///
/// let mut index = None;
/// // SAFETY: the closure calls nothing.
/// unsafe { try_pinned_with_any_barrier(|id| index = Some(id)) };
/// // SAFETY: as above.
/// let index = index.unwrap_or_else(|| unsafe { pinned(|id| id) });
/// assert_eq!(index, pool_runtime::proc_pin().id());
/// ```
#[inline(always)]
pub unsafe fn try_pinned_with_any_barrier(f: impl FnOnce(usize)) {
    brief::try_run(f);
}

/// Runs `f` while no thread is inside [`pinned`]. A [`ProcPin`](crate::ProcPin) does not delay it.
///
/// `f` should be short, and may deadlock if it uses a pool or collects.
///
/// # Errors
///
/// [`CollectError::BarrierRefused`], without running `f`.
///
/// # Panics
///
/// If `f` calls this function.
pub fn exclusively<R>(f: impl FnOnce() -> R) -> Result<R, CollectError> {
    struct Reopen;
    impl Drop for Reopen {
        fn drop(&mut self) {
            WORLD.end_hold();
        }
    }

    fork::guard();
    let holder = Holder::this_thread();
    assert!(!WORLD.is_held_by(holder), "`exclusively` cannot nest");
    WORLD.let_stragglers_pass(Duration::MAX);
    WORLD.begin_hold(holder, Duration::MAX);
    let _reopen = Reopen;
    if !WORLD.announce() {
        return Err(CollectError::BarrierRefused);
    }
    WORLD.drain_brief(None, Duration::MAX);
    Ok(f())
}

/// The cheap side of a pair of barriers. With a successful [`heavy_barrier`] on another thread, it
/// orders memory as two `SeqCst` fences would.
#[inline(always)]
pub fn light_barrier() {
    barrier::light();
}

/// The costly side: a system call of some microseconds. Returns `false` if the kernel refused it.
#[must_use]
pub fn heavy_barrier() -> bool {
    barrier::heavy()
}

/// Whether a thread is inside [`pinned`], or one of its variants, on the processor with this index. A
/// [`ProcPin`](crate::ProcPin) does not count.
///
/// Each such pin begins with a [`light_barrier`]. So if this gives `false` after a [`heavy_barrier`],
/// each pin of that processor has either ended or sees what was stored before the barrier.
#[must_use]
pub fn processor_is_pinned(processor: usize) -> bool {
    WORLD.processors.is_busy(processor)
}

/// As [`register_cleanup`](crate::register_cleanup), unless this hook was registered here before.
/// Unlike a `Once`, it never waits for another thread, so it survives `fork()`.
///
/// A hook is known by its type, so it must be a function or a closure that captures nothing. Anything
/// else, a function pointer included, does not compile.
///
/// Its deferred work leads to a [trim](crate::set_trim) only if it calls [`object_dropped`].
pub fn register_cleanup_once<F: Fn(&mut Stopped) + Send + Sync + 'static>(hook: F) {
    const { assert!(size_of::<F>() == 0, "the hook must capture nothing") };
    hooks::append(Some(TypeId::of::<F>()), hook);
}

/// The number of cores that the process may run on, or 1 if that is unknown.
///
/// It asks the system once, and opens no file, so it ignores a cgroup's CPU quota. A caller that is
/// bound to one core still counts all those of the process.
///
/// # Examples
///
/// ```
/// assert!(pool_runtime::embed::cores() >= 1);
/// ```
#[inline]
#[must_use]
pub fn cores() -> usize {
    os::cores::count()
}

/// Whether a collect cannot finish until this thread goes on: it is running the cleanup hooks, or has a
/// [`ProcPin`](crate::ProcPin) that one is waiting for. It must then not wait for other threads.
#[must_use]
pub fn is_holding_up_a_collect() -> bool {
    held::holds_up_a_collect()
}
