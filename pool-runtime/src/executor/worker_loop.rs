//! A worker's loop as a future, and the life of the thread that runs it.

use std::fmt;
use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::scheduler::Scheduler;
use super::worker::Worker;
use super::{block_on, context};
use crate::base::unwind;

/// A future that runs one worker's tasks, and ends when that worker does. It cannot leave the worker's
/// thread. See [`Builder::run_workers_with`](super::Builder::run_workers_with).
///
/// # Panics
///
/// If it is polled inside a cleanup hook, or inside a task or a waker that its worker is running.
#[must_use = "the worker runs no task until this is polled or the function returns"]
pub struct WorkerLoop {
    /// A thread only ever runs one worker, which the future finds through a thread-local. So the future
    /// owns nothing, and to leak it does no harm.
    _not_send: PhantomData<*const ()>,
}

impl WorkerLoop {
    fn new() -> Self {
        Self {
            _not_send: PhantomData,
        }
    }
}

impl Future for WorkerLoop {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        assert!(
            !context::is_in_task() && !context::is_in_hook(),
            "a worker's loop was polled inside a task or a cleanup hook, where no task can start"
        );
        context::with_worker(|worker| match worker {
            Some(worker) => context::polling(worker, || worker.poll_tasks(cx.waker())),
            None => Poll::Ready(()),
        })
    }
}

impl Drop for WorkerLoop {
    fn drop(&mut self) {
        // Inside a task, the worker is being run without this future.
        if !context::is_in_task() {
            context::with_worker(|worker| worker.map(Worker::stand_aside));
        }
    }
}

impl fmt::Debug for WorkerLoop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerLoop").finish_non_exhaustive()
    }
}

/// The function that was given to `run_workers_with`.
#[derive(Clone)]
pub(super) struct Runner(pub(super) Arc<dyn Fn(WorkerLoop) + Send + Sync>);

// A worker carries on after a panic in it, and nothing else calls it.
impl UnwindSafe for Runner {}
impl RefUnwindSafe for Runner {}

impl fmt::Debug for Runner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

/// The life of worker `index`'s thread.
pub(super) fn run_worker(scheduler: Arc<Scheduler>, index: usize, runner: Option<&Runner>) {
    let worker = Worker::new(scheduler, index);
    context::as_worker(&worker, || {
        if let Some(Runner(run)) = runner {
            unwind::contain(|| run(WorkerLoop::new()));
        }
        // This returns at once if the worker has ended.
        block_on(WorkerLoop::new());
    });
    worker.exit();
}
