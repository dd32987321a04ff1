//! The default runtime, which starts on first use and is never dropped.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::builder::default_workers;
use super::scheduler::Scheduler;
use super::{JoinHandle, Runtime, RuntimeError, context, join, lock};
use crate::base::HAS_THREADS;
use crate::base::os::fork::PerProcess;

#[derive(Default)]
struct Global {
    runtime: OnceLock<Runtime>,
    /// Held to start or resize the runtime.
    changing: Mutex<()>,
}

static GLOBAL: PerProcess<Global> = PerProcess::new();

/// The last count that `set_workers` accepted, or 0. A forked child keeps it.
static CHOSEN: AtomicUsize = AtomicUsize::new(0);

/// Runs `future` as a task, and returns a handle to await its output. Dropping the handle lets the
/// task run on.
///
/// On a worker's thread or inside [`Runtime::block_on`], the new task joins that runtime. Elsewhere
/// it goes to the default runtime, which starts now if it has not yet. To spawn on your own runtime
/// from another thread, use a [`Handle`](super::Handle).
///
/// # Panics
///
/// If the default runtime's threads cannot start, as on WebAssembly. [`set_workers`] starts them
/// fallibly.
///
/// ```
/// use pool_runtime::{block_on, spawn};
///
/// let squares: Vec<_> = (1..=3).map(|n| spawn(async move { n * n })).collect();
/// assert_eq!(squares.into_iter().map(block_on).sum::<u32>(), 14);
/// ```
pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future + Send + 'static,
    F::Output: Send + 'static,
{
    if const { join::needs_box::<F>() } {
        let future = Box::new(future);
        with_current(|scheduler| JoinHandle::boxed(scheduler, future))
    } else {
        with_current(|scheduler| JoinHandle::inline(scheduler, future))
    }
}

/// Shows `body` the scheduler that a free `spawn` uses.
pub(super) fn with_current<R>(body: impl FnOnce(&Arc<Scheduler>) -> R) -> R {
    if !HAS_THREADS {
        panic!("{}", RuntimeError::no_threads());
    }
    context::with_scheduler(|current| body(current.unwrap_or_else(|| &runtime().scheduler)))
}

/// The number of workers that the default runtime has, or will start with.
pub fn workers() -> usize {
    match CHOSEN.load(Relaxed) {
        0 => default_workers(),
        chosen => chosen,
    }
}

/// Gives the default runtime `count` workers, whatever `EBBPOOL_WORKERS` says, and starts it if it
/// has not started. See [`Runtime::set_workers`].
///
/// # Errors
///
/// If `count` is not from 1 to 4,096, or a thread cannot start. The number stays as it was.
///
/// ```
/// pool_runtime::set_workers(3)?;
/// assert_eq!(pool_runtime::workers(), 3);
/// # Ok::<(), pool_runtime::RuntimeError>(())
/// ```
pub fn set_workers(count: usize) -> Result<(), RuntimeError> {
    if !HAS_THREADS {
        return Err(RuntimeError::no_threads());
    }
    let global = GLOBAL.get_or_init(Global::default);
    let _changing = lock(&global.changing);
    global.started_with(count)?.set_workers(count)?;
    CHOSEN.store(count, Relaxed);
    Ok(())
}

fn runtime() -> &'static Runtime {
    let global = GLOBAL.get_or_init(Global::default);
    global.runtime.get().unwrap_or_else(|| {
        let _changing = lock(&global.changing);
        global
            .started_with(workers())
            .unwrap_or_else(|error| panic!("the default runtime did not start: {error}"))
    })
}

impl Global {
    /// The runtime, started with `count` workers if it is not running. The caller holds `changing`.
    #[cold]
    fn started_with(&self, count: usize) -> Result<&Runtime, RuntimeError> {
        if let Some(runtime) = self.runtime.get() {
            return Ok(runtime);
        }
        let runtime = Runtime::builder().workers(count).build()?;
        Ok(self.runtime.get_or_init(|| runtime))
    }
}
