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
//! | `EBBPOOL_PRESSURE` | `on`, `off` | `on` |
//! | `EBBPOOL_TRIM` | `on`, `off` | `on` |
//! | `EBBPOOL_BARRIER` | `auto`, `fence` | `auto` |
//!
//! Code overrides the environment. An unusable value gives one line on stderr, and the default
//! applies.

// The layers, from the bottom. Each uses only those before it.
mod base;

mod world;

mod collect;

mod pacer;

#[cfg(feature = "executor")]
mod executor;

mod cleanup;
pub mod embed;
mod stats;

pub use cleanup::register_cleanup;
pub use collect::hooks::Stopped;
pub use collect::{CollectError, collect, try_collect};
#[cfg(feature = "executor")]
pub use executor::{
    AbortHandle, Builder, JoinError, JoinHandle, Runtime, RuntimeError, block_on, set_workers,
    spawn, workers, yield_now,
};
pub use pacer::{PacedAlloc, auto_collect, set_auto_collect, set_pressure, set_trim, stop_pacer};
pub use stats::{Stats, stats};
pub use world::barrier::{Barrier, BarrierError, set_barrier};
pub use world::pin::{ProcPin, proc_pin, proc_unpin};
