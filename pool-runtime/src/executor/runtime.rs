//! An executor that its user owns.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::pin;
use std::sync::Arc;
use std::{fmt, mem};

use super::block_on::block_on_pinned;
use super::scheduler::Scheduler;
use super::threads::ThreadSettings;
use super::worker_loop::{Runner, run_worker};
use super::{JoinHandle, RuntimeError, context, join};

/// A set of worker threads and their tasks, apart from the default runtime of [`spawn`].
///
/// Processors and collects belong to the process, so all runtimes share every pool.
///
/// # Dropping
///
/// Dropping a runtime cancels every unfinished task, and waits until the workers have dropped the
/// tasks' futures and exited. A poll in progress is not interrupted, so a task that blocks holds
/// the drop up. On one of the runtime's workers, or in a cleanup hook, the drop returns at once
/// and the workers wind down afterwards. A [`Handle`](super::Handle), a [`JoinHandle`] or a waker
/// may outlive the runtime.
///
/// ```
/// let runtime = pool_runtime::Runtime::builder().workers(2).build()?;
/// assert_eq!(runtime.block_on(runtime.spawn(async { 1 + 1 })), 2);
///
/// let endless = runtime.spawn(std::future::pending::<()>());
/// drop(runtime);
/// assert!(pool_runtime::block_on(endless.try_join()).unwrap_err().is_cancelled());
/// # Ok::<(), pool_runtime::RuntimeError>(())
/// ```
///
/// [`spawn`]: super::spawn
pub struct Runtime {
    pub(super) scheduler: Arc<Scheduler>,
    /// It is not in the scheduler, where a `Handle` that it captured would keep both for ever.
    runner: Option<Runner>,
}

impl Runtime {
    pub(super) fn start(
        threads: ThreadSettings,
        runner: Option<Runner>,
        workers: usize,
    ) -> Result<Self, RuntimeError> {
        let runtime = Self {
            scheduler: Arc::new(Scheduler::new(threads)),
            runner,
        };
        runtime.set_workers(workers)?;
        Ok(runtime)
    }

    /// Runs `future` as a task of this runtime.
    ///
    /// # Panics
    ///
    /// In the child of a `fork()`, if the parent built the runtime.
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        self.scheduler.assert_not_inherited();
        if const { join::needs_box::<F>() } {
            JoinHandle::boxed(&self.scheduler, Box::new(future))
        } else {
            JoinHandle::inline(&self.scheduler, future)
        }
    }

    /// As the free [`block_on`](super::block_on()), but a free [`spawn`](super::spawn) in `future`
    /// goes to this runtime.
    ///
    /// # Panics
    ///
    /// Where the free function does, and in the child of a `fork()` if the parent built the runtime.
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.scheduler.assert_not_inherited();
        // SAFETY: it stays in this local variable.
        let _entered = unsafe { context::enter(&self.scheduler) };
        // Moved after entering, so that its destructor runs in this runtime too.
        let future = pin!(future);
        block_on_pinned(future)
    }

    /// The number of workers, not counting any that are about to retire.
    pub fn workers(&self) -> usize {
        self.scheduler.threads.target()
    }

    /// Changes the number of workers, from any thread or task.
    ///
    /// New threads are started before this returns. Surplus workers finish their current poll,
    /// hand their tasks to the others and exit; this call does not wait for them. Other threads can
    /// still take their pooled objects, except one for each pool, which waits for a new thread or expires.
    ///
    /// # Errors
    ///
    /// If `count` is not from 1 to 4,096, a thread cannot start, or this is the child of a `fork()`
    /// and the parent built the runtime. The number stays as it was.
    pub fn set_workers(&self, count: usize) -> Result<(), RuntimeError> {
        if self.scheduler.is_inherited() {
            return Err(RuntimeError::Forked);
        }
        let (scheduler, runner) = (Arc::clone(&self.scheduler), self.runner.clone());
        let work = move |index| run_worker(scheduler, index, runner.as_ref());
        let resized = self.scheduler.threads.resize(count, work);
        // A surplus worker may be asleep.
        self.scheduler.idle.wake_all();
        resized
    }
}

// A panic in a task or in `block_on` leaves the runtime fit for use.
impl UnwindSafe for Runtime {}
impl RefUnwindSafe for Runtime {}

impl Drop for Runtime {
    // The workers do the cancelling. After the close each poll ends its task, and they exit once the
    // earlier polls and spawns are over and no task is queued or registered. An ended task ignores
    // wakes, and a later spawn cancels its own task, so nothing is queued after that.
    fn drop(&mut self) {
        let scheduler = &self.scheduler;
        if scheduler.is_inherited() {
            // Its threads do not exist here, and may have left its queues half changed.
            mem::forget(Arc::clone(scheduler));
            return;
        }
        let threads = scheduler.threads.close();
        scheduler.spawners.close();
        scheduler.registry.wake_all();
        scheduler.idle.wake_all();

        // In these two places the workers would wait for this thread.
        if context::is_in_hook() || scheduler.threads.started_this_thread() {
            return;
        }
        for worker in threads {
            // A worker catches its tasks' panics, and the panic hook has reported any other.
            let _ = worker.join();
        }
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime")
            .field("workers", &self.workers())
            .finish_non_exhaustive()
    }
}
