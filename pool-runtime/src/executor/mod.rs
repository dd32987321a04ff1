//! A work-stealing executor whose workers each hold a processor.
//!
//! A `task` waits in a worker's `queue`, or the `scheduler`'s global one, until a `worker` polls it.
//! Workers find each other's queues in the `directory`.
//! `idle` puts workers to sleep and wakes them, `threads` starts and retires them, and the
//! `registry` keeps waiting tasks within reach of an `abort` or a shutdown.

mod abort;
mod block_on;
mod builder;
mod context;
mod directory;
mod error;
mod global;
mod idle;
mod join;
mod queue;
mod registry;
mod runtime;
mod scheduler;
mod slot;
mod task;
mod threads;
mod worker;
mod yield_now;

pub use abort::AbortHandle;
pub use block_on::block_on;
pub use builder::Builder;
pub use error::{JoinError, RuntimeError};
pub use global::{set_workers, spawn, workers};
pub use join::JoinHandle;
pub use runtime::Runtime;
pub use yield_now::yield_now;

use crate::base::sync::lock_std as lock;

/// The most workers that one runtime may have.
const MAX_WORKERS: usize = 4096;
