//! A spawned future, wrapped so that it can be cancelled and its panics stay inside it.
//!
//! `async-task` aborts the process if a destructor that it runs panics. So it is never left to run
//! one unguarded: a task always ends in a poll, which drops the user's future and returns an
//! [`Outcome`], and that guards its own drop.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use async_task::{ScheduleInfo, WithInfo};

use super::scheduler::{Control, Runnable, Scheduler};
use super::{JoinError, context};
use crate::base::unwind;

pub(super) type Task<T> = async_task::Task<Outcome<T>, Control>;

/// Queues `future` as a new task of `scheduler`: on this thread if it is running that scheduler's tasks,
/// and else globally. If the runtime has been dropped, any other thread cancels the task.
///
/// The scheduler must not be inherited.
pub(super) fn spawn<F>(scheduler: &Arc<Scheduler>, future: F) -> Task<F::Output>
where
    F: Future + Send + 'static,
    F::Output: Send + 'static,
{
    let builder = async_task::Builder::new().metadata(Control {
        scheduler: Arc::clone(scheduler),
        aborted: OnceLock::new(),
    });
    let supervise = |control| Supervised {
        control,
        is_registered: false,
        future: Some(future),
    };
    // SAFETY: the future, its output, `Control` and `wake` are all `Send + 'static`, and the last
    // two are `Sync`. The one borrow, of the `Control`, lies in the task's own allocation and is
    // no part of the output.
    let (runnable, task) = unsafe { builder.spawn_unchecked(supervise, WithInfo(wake)) };
    context::with_worker(|worker| match worker.filter(|it| it.serves(scheduler)) {
        // Outside its loop, a worker may never look at its queue again, and the others may have left.
        Some(worker) if context::is_in_task() => worker.push(runnable),
        worker => match scheduler.spawners.enter(&scheduler.idle) {
            Some(spawner) => {
                scheduler.injector.push(runnable);
                // The waker is the program's code, and may drop the runtime, which waits for spawners.
                drop(spawner);
                scheduler.idle.notify(worker.map(|it| it.index));
            }
            None => cancel_here(scheduler, runnable),
        },
    });
    task
}

/// Ends a new task of a dropped runtime, whose workers may be gone.
#[cold]
fn cancel_here(scheduler: &Arc<Scheduler>, runnable: Runnable) {
    // As on a worker, what the future's destructor spawns is cancelled too.
    // SAFETY: it stays in this local variable.
    let _entered = unsafe { context::enter(scheduler) };
    // `Supervised` sees the close, and drops the future without polling it.
    runnable.run();
}

/// Queues a task that was woken. It captures nothing, which saves `async-task` a reference count.
fn wake(runnable: Runnable, info: ScheduleInfo) {
    context::with_worker(|worker| match worker {
        Some(worker) if worker.serves(&runnable.metadata().scheduler) => {
            if info.woken_while_running {
                worker.requeue(runnable);
            } else {
                worker.push(runnable);
            }
        }
        // Once queued, the task may end and take its reference to the scheduler with it.
        _ => Arc::clone(&runnable.metadata().scheduler).inject(runnable),
    });
}

/// The future that `async-task` runs.
struct Supervised<'task, F> {
    control: &'task Control,
    /// Whether the task has waited, and so has its waker in the registry.
    is_registered: bool,
    /// Pinned with `self`, and `None` once dropped.
    future: Option<F>,
}

impl<F: Future> Future for Supervised<'_, F> {
    type Output = Outcome<F::Output>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // SAFETY: nothing below moves `future`, the only pinned field.
        let this = unsafe { self.get_unchecked_mut() };
        // SAFETY: the field is never moved, `Supervised` has no destructor, and it is `Unpin` only
        // if `F` is.
        let mut future = unsafe { Pin::new_unchecked(&mut this.future) };
        let (control, scheduler) = (this.control, &this.control.scheduler);

        let mut result = loop {
            if control.is_cancelled() {
                break Err(JoinError::cancelled());
            }
            match catch_unwind(AssertUnwindSafe(|| poll_or_drop(future.as_mut(), cx))) {
                Ok(Poll::Ready(output)) => break Ok(output),
                Err(payload) => break Err(JoinError::panicked(payload)),
                Ok(Poll::Pending) if this.is_registered || scheduler.is_inherited() => {
                    return Poll::Pending;
                }
                Ok(Poll::Pending) => {
                    scheduler.registry.insert(control.key(), cx.waker().clone());
                    this.is_registered = true;
                    // A cancellation before this point found no waker to wake.
                    if !control.is_cancelled() {
                        return Poll::Pending;
                    }
                }
            }
        };

        if let Err(payload) = catch_unwind(AssertUnwindSafe(|| future.set(None))) {
            discard(mem::replace(&mut result, Err(JoinError::panicked(payload))));
        }
        if this.is_registered && !scheduler.is_inherited() {
            scheduler.registry.remove(control.key());
        }
        Poll::Ready(Outcome(Some(result)))
    }
}

/// Polls the future. If that panics, it drops the future during the unwinding, so that its destructors
/// see `thread::panicking()`, as those of an `async` block's variables do.
#[inline]
fn poll_or_drop<F: Future>(future: Pin<&mut Option<F>>, cx: &mut Context<'_>) -> Poll<F::Output> {
    struct DropOnPanic<'a, F>(Pin<&'a mut Option<F>>);

    impl<F> Drop for DropOnPanic<'_, F> {
        fn drop(&mut self) {
            // A second panic aborts the process only if it leaves this function.
            unwind::contain(|| self.0.set(None));
        }
    }

    let mut guard = DropOnPanic(future);
    let running = guard.0.as_mut().as_pin_mut().expect("a task ends once");
    let poll = running.poll(cx);
    mem::forget(guard);
    poll
}

/// How a task ended. Dropping it never panics.
pub(super) struct Outcome<T>(Option<Result<T, JoinError>>);

impl<T> Outcome<T> {
    pub(super) fn into_result(mut self) -> Result<T, JoinError> {
        self.0.take().expect("an outcome is taken once")
    }
}

impl<T> Drop for Outcome<T> {
    fn drop(&mut self) {
        if let Some(result) = self.0.take() {
            discard(result);
        }
    }
}

/// Drops a value that nobody waits for. Only the panic hook hears of a panic in its destructor.
fn discard<T>(value: T) {
    unwind::contain(|| drop(value));
}
