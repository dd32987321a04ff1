//! The runtime under ebbpool: processors, stop-the-world, cleanup hooks, the pacer and an executor.
//!
//! It knows nothing of pools. The `ebbpool` crate joins the two and re-exports this one as
//! `ebbpool::runtime`.
//!
//! A *processor* is a small dense index. A thread takes a free one on first use and gives it up when
//! it exits. While a thread is [pinned](proc_pin), the world cannot stop. [`collect`] stops it and
//! runs the [cleanup hooks](register_cleanup).
//!
//! | Variable | Values | Default |
//! |---|---|---|
//! | `EBBPOOL_WORKERS` | executor threads | `available_parallelism()` |
//! | `EBBPOOL_AUTO_COLLECT` | `off`, or a period such as `100ms`, `10s` | `10s` |
//! | `EBBPOOL_BARRIER` | `auto`, `fence` | `auto` |
//!
//! Code overrides the environment. An unusable value gives one line on stderr, and the default
//! applies.

mod barrier;
mod collect;
mod current;
pub mod embed;
mod error;
#[cfg(feature = "executor")]
mod executor;
mod fork;
mod hooks;
mod os;
mod pacer;
mod pin;
mod settings;
mod stats;
mod sync;
mod turn;
mod unwind;
mod world;

pub use barrier::{Barrier, set_barrier};
pub use collect::{collect, try_collect};
pub use error::{BarrierError, CollectError};
#[cfg(feature = "executor")]
pub use executor::{
    Builder, JoinError, JoinHandle, Runtime, RuntimeError, block_on, set_workers, spawn, workers,
    yield_now,
};
pub use hooks::{Stopped, register_cleanup};
pub use pacer::{PacedAlloc, auto_collect, set_auto_collect};
pub use pin::{ProcPin, proc_pin, proc_unpin};
pub use stats::{Stats, stats};
