//! A work-stealing executor whose workers each hold a processor.
//!
//! The files are best read in this order:
//!
//! | File | Holds |
//! |---|---|
//! | `error` | why a runtime or a task failed |
//! | `yield_now` | the future that gives way to other tasks |
//! | `directory` | where workers find each other's queues |
//! | `queue` | a worker's run queue, and stealing |
//! | `idle` | putting workers to sleep and waking them |
//! | `registry` | the wakers of waiting tasks, for an abort or a shutdown |
//! | `threads` | starting and retiring threads |
//! | `spawners` | keeping the workers while another thread spawns |
//! | `scheduler` | all that one runtime shares, and each task's link to it |
//! | `abort` | `AbortHandle` |
//! | `worker` | the loop that finds and polls tasks |
//! | `context` | which worker and runtime this thread belongs to |
//! | `task` | spawning, waking and ending a task |
//! | `join` | `JoinHandle` |
//! | `block_on` | running a future on the calling thread |
//! | `worker_loop` | `WorkerLoop`, and the life of a worker's thread |
//! | `runtime` | `Runtime` |
//! | `builder` | a runtime's settings |
//! | `global` | the default runtime |
//! | `handle` | `Handle` |

mod abort;
mod block_on;
mod builder;
mod context;
mod directory;
mod error;
mod global;
mod handle;
mod idle;
mod join;
mod queue;
mod registry;
mod runtime;
mod scheduler;
mod spawners;
mod task;
mod threads;
mod worker;
mod worker_loop;
mod yield_now;

pub use abort::AbortHandle;
pub use block_on::block_on;
pub use builder::Builder;
pub use error::{JoinError, RuntimeError};
pub use global::{set_workers, spawn, workers};
pub use handle::Handle;
pub use join::JoinHandle;
pub use runtime::Runtime;
pub use worker_loop::WorkerLoop;
pub use yield_now::yield_now;

use crate::base::sync::lock_std as lock;

/// The most workers that one runtime may have.
const MAX_WORKERS: usize = 4096;
