//! The handle to a task's outcome.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, panic};

use super::task::Task;
use super::{AbortHandle, JoinError};

/// A future for the output of a spawned task. Dropping it detaches the task, which runs on.
///
/// # Panics
///
/// Awaiting the handle resumes the task's panic, and panics if the task was cancelled.
/// [`try_join`](Self::try_join) returns both as errors.
pub struct JoinHandle<T> {
    /// `None` only during the drop.
    task: Option<Task<T>>,
}

impl<T> JoinHandle<T> {
    pub(super) fn new(task: Task<T>) -> Self {
        Self { task: Some(task) }
    }

    /// Cancels the task: a worker drops its future instead of polling it again.
    ///
    /// This call does not wait for that. A task that has finished, or finishes in a poll that is
    /// under way, keeps its output.
    ///
    /// ```
    /// let task = pool_runtime::spawn(std::future::pending::<()>());
    /// task.abort();
    /// assert!(pool_runtime::block_on(task.try_join()).unwrap_err().is_cancelled());
    /// ```
    pub fn abort(&self) {
        if let Some(task) = &self.task {
            task.metadata().abort();
        }
    }

    /// A handle that can abort the task after this one has been consumed or dropped, as by a timeout
    /// around [`try_join`](Self::try_join).
    ///
    /// ```
    /// let task = pool_runtime::spawn(std::future::pending::<()>());
    /// let abort = task.abort_handle();
    /// let outcome = task.try_join(); // consumes `task`
    /// abort.abort();
    /// assert!(pool_runtime::block_on(outcome).unwrap_err().is_cancelled());
    /// ```
    #[must_use]
    pub fn abort_handle(&self) -> AbortHandle {
        let task = self.task.as_ref().expect("only the drop takes the task");
        task.metadata().abort_handle()
    }

    /// Whether the task has returned, panicked or been cancelled, and its future has been dropped.
    pub fn is_finished(&self) -> bool {
        self.task.as_ref().is_none_or(Task::is_finished)
    }

    /// Waits until the task has finished and its future has been dropped.
    ///
    /// # Errors
    ///
    /// If the task panicked or was cancelled.
    ///
    /// ```
    /// let task = pool_runtime::spawn(async { panic!("out of range") });
    /// let error = pool_runtime::block_on(task.try_join()).unwrap_err();
    /// assert_eq!(error.to_string(), "the task panicked: out of range");
    /// ```
    pub async fn try_join(mut self) -> Result<T, JoinError> {
        poll_fn(|cx| self.poll_outcome(cx)).await
    }

    fn poll_outcome(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, JoinError>> {
        let task = self.task.as_mut().expect("only the drop takes the task");
        if task.metadata().scheduler().is_inherited() && !task.is_finished() {
            return Poll::Ready(Err(JoinError::forked()));
        }
        Pin::new(task).poll(cx).map(|outcome| outcome.into_result())
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        self.poll_outcome(cx)
            .map(|outcome| outcome.unwrap_or_else(|error| raise(error)))
    }
}

#[cold]
fn raise(error: JoinError) -> ! {
    match error.try_into_panic() {
        Ok(payload) => panic::resume_unwind(payload),
        Err(error) => panic!("{error}: await `try_join()` to get this as an error"),
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        if let Some(task) = self.task.take() {
            task.detach();
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle")
            .field("finished", &self.is_finished())
            .finish_non_exhaustive()
    }
}
