//! Why a runtime or a task failed.

use std::any::Any;
use std::error::Error;
use std::sync::{Mutex, PoisonError};
use std::{fmt, io};

use super::{MAX_WORKERS, lock};

/// What a panic carries.
pub(super) type Payload = Box<dyn Any + Send>;

/// Why a runtime could not be built or resized.
#[derive(Debug)]
#[non_exhaustive]
pub enum RuntimeError {
    /// This number of workers is zero, or more than 4,096.
    WorkerCount(usize),
    /// The thread name contains a NUL byte.
    ThreadName,
    /// The system refused to start a thread, or the target has none.
    ThreadStart(io::Error),
    /// The runtime was built before a `fork()`, and this is the child.
    Forked,
}

impl RuntimeError {
    /// Each way to start a runtime fails with this at once, so that no thread code is linked: some
    /// C libraries for WASI lack it.
    pub(super) fn no_threads() -> Self {
        let reason = "this target has no threads, so use `block_on` instead of `spawn`";
        Self::ThreadStart(io::Error::new(io::ErrorKind::Unsupported, reason))
    }
}

impl fmt::Display for RuntimeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WorkerCount(count) => {
                write!(f, "a runtime needs 1 to {MAX_WORKERS} workers, not {count}")
            }
            Self::ThreadName => f.write_str("a worker's thread name cannot contain a NUL byte"),
            Self::ThreadStart(error) => write!(f, "cannot start a worker thread: {error}"),
            Self::Forked => f.write_str(
                "this runtime's workers stayed in the parent of a fork(): build a new runtime",
            ),
        }
    }
}

impl Error for RuntimeError {}

/// Why a task gave no output. Returned by [`JoinHandle::try_join`](super::JoinHandle::try_join).
pub struct JoinError(Cause);

enum Cause {
    Cancelled,
    Forked,
    /// The mutex makes the error `Sync`, and the box keeps it small in every task.
    Panicked(Box<Mutex<Payload>>),
}

impl JoinError {
    pub(super) fn cancelled() -> Self {
        Self(Cause::Cancelled)
    }

    pub(super) fn forked() -> Self {
        Self(Cause::Forked)
    }

    pub(super) fn panicked(payload: Payload) -> Self {
        Self(Cause::Panicked(Box::new(Mutex::new(payload))))
    }

    /// Whether the task was aborted, or lost its runtime to a drop or a `fork()`.
    pub fn is_cancelled(&self) -> bool {
        matches!(self.0, Cause::Cancelled | Cause::Forked)
    }

    /// Whether the task panicked, in a poll or in its future's destructor.
    pub fn is_panic(&self) -> bool {
        matches!(self.0, Cause::Panicked(_))
    }

    /// The panic's payload, as [`std::panic::resume_unwind`] takes it.
    ///
    /// # Errors
    ///
    /// Gives the error back if the task did not panic.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send>, Self> {
        match self.0 {
            Cause::Panicked(payload) => {
                Ok(payload.into_inner().unwrap_or_else(PoisonError::into_inner))
            }
            cause => Err(Self(cause)),
        }
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Cause::Cancelled => f.write_str("the task was cancelled"),
            Cause::Forked => f.write_str("the task stayed in the parent of a fork()"),
            Cause::Panicked(payload) => {
                let payload = lock(payload);
                let formatted = payload.downcast_ref::<String>().map(String::as_str);
                match formatted.or_else(|| payload.downcast_ref::<&str>().copied()) {
                    Some(message) => write!(f, "the task panicked: {message}"),
                    None => f.write_str("the task panicked"),
                }
            }
        }
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinError({self})")
    }
}

impl Error for JoinError {}
