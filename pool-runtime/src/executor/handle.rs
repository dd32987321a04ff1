//! The handle that spawns on a runtime from any thread.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::scheduler::Scheduler;
use super::{JoinHandle, Runtime, context, global, join};

/// Spawns tasks on one runtime, from any thread. It is cheap to clone.
///
/// A free [`spawn`](super::spawn) on a thread of your own, or on one of the `blocking` crate's, goes
/// to the default runtime. To stay in your runtime, take a handle along:
///
/// ```
/// use pool_runtime::{Handle, Runtime};
/// use std::thread;
///
/// let runtime = Runtime::builder().workers(1).thread_name("indexer").build()?;
/// let name = runtime.block_on(async {
///     let handle = Handle::current();
///     let own_name = async { thread::current().name().map(str::to_owned) };
///     let task = thread::spawn(move || handle.spawn(own_name)).join().unwrap();
///     task.await
/// });
/// assert_eq!(name.as_deref(), Some("indexer-0"));
/// # Ok::<(), pool_runtime::RuntimeError>(())
/// ```
///
/// A handle does not keep its runtime alive. After the drop, its handles keep no thread and no
/// task, only the runtime's tables: about 64 KiB in all, or somewhat more with many workers.
#[derive(Clone)]
pub struct Handle {
    scheduler: Arc<Scheduler>,
}

impl Runtime {
    /// A handle that spawns on this runtime without borrowing it.
    ///
    /// ```
    /// let runtime = pool_runtime::Runtime::builder().workers(1).build()?;
    /// let handle = runtime.handle();
    /// let task = std::thread::spawn(move || handle.spawn(async { 6 * 7 })).join().unwrap();
    /// assert_eq!(runtime.block_on(task), 42);
    /// # Ok::<(), pool_runtime::RuntimeError>(())
    /// ```
    #[must_use]
    pub fn handle(&self) -> Handle {
        Handle::new(&self.scheduler)
    }
}

impl Handle {
    fn new(scheduler: &Arc<Scheduler>) -> Self {
        Self {
            scheduler: Arc::clone(scheduler),
        }
    }

    /// The runtime that a free [`spawn`](super::spawn) would use here.
    ///
    /// On a worker's thread or inside [`Runtime::block_on`], it is that runtime. Elsewhere it is the
    /// default runtime, which starts now if it has not yet.
    ///
    /// # Panics
    ///
    /// If the default runtime's threads cannot start, as on WebAssembly.
    ///
    /// ```
    /// use pool_runtime::{Handle, block_on};
    ///
    /// let default = Handle::current();
    /// assert_eq!(block_on(default.spawn(async { 6 * 7 })), 42);
    /// ```
    #[must_use]
    pub fn current() -> Self {
        global::with_current(Self::new)
    }

    /// As [`current`](Self::current), but `None` where that would fall back to the default runtime.
    /// It starts no thread. In a task of the default runtime, it gives that runtime.
    ///
    /// ```
    /// use pool_runtime::{Handle, block_on, spawn};
    ///
    /// assert!(Handle::try_current().is_none());
    /// assert!(block_on(spawn(async { Handle::try_current() })).is_some());
    /// ```
    #[must_use]
    pub fn try_current() -> Option<Self> {
        context::with_scheduler(|current| current.map(Self::new))
    }

    /// Runs `future` as a task of this handle's runtime.
    ///
    /// If the runtime has been dropped, the future is dropped without a poll, and the task reports
    /// that it was cancelled. Unless the caller is one of that runtime's tasks, this call drops
    /// the future itself, so do not hold a lock that its destructor takes. If that destructor spawns in
    /// turn, the calls nest, and a chain of some thousands overflows the stack.
    ///
    /// # Panics
    ///
    /// In the child of a `fork()`, if the parent started the runtime, even the default one.
    ///
    /// ```
    /// use pool_runtime::{Runtime, block_on};
    ///
    /// let runtime = Runtime::builder().workers(1).build()?;
    /// let handle = runtime.handle();
    /// assert_eq!(block_on(handle.spawn(async { 1 + 1 })), 2);
    ///
    /// drop(runtime);
    /// let late = handle.spawn(async { 1 + 1 });
    /// assert!(block_on(late.try_join()).unwrap_err().is_cancelled());
    /// # Ok::<(), pool_runtime::RuntimeError>(())
    /// ```
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        let scheduler = &self.scheduler;
        scheduler.assert_not_inherited();
        if const { join::needs_box::<F>() } {
            JoinHandle::boxed(scheduler, Box::new(future))
        } else {
            JoinHandle::inline(scheduler, future)
        }
    }
}

// As with `Runtime`, a panic leaves it fit for use.
impl UnwindSafe for Handle {}
impl RefUnwindSafe for Handle {}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}
