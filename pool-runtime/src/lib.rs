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

// All else is left out on such a target, so that this is the only error.
#[cfg(not(target_has_atomic = "64"))]
compile_error!("ebbpool needs 64-bit atomics, which this target lacks");

// The layers, from the bottom. Each uses only those before it.
#[cfg(target_has_atomic = "64")]
mod base;

#[cfg(target_has_atomic = "64")]
mod world;

#[cfg(target_has_atomic = "64")]
mod collect;

#[cfg(target_has_atomic = "64")]
mod pacer;

#[cfg(all(target_has_atomic = "64", feature = "executor"))]
mod executor;

#[cfg(target_has_atomic = "64")]
mod cleanup;
#[cfg(target_has_atomic = "64")]
pub mod embed;
#[cfg(target_has_atomic = "64")]
mod stats;

#[cfg(all(target_has_atomic = "64", feature = "executor"))]
pub use executor::{
    AbortHandle, Builder, Handle, JoinError, JoinHandle, Runtime, RuntimeError, WorkerLoop,
    block_on, set_workers, spawn, workers, yield_now,
};
#[cfg(target_has_atomic = "64")]
pub use {
    cleanup::register_cleanup,
    collect::hooks::Stopped,
    collect::{CollectError, collect, try_collect},
    pacer::{PacedAlloc, auto_collect, set_auto_collect, set_pressure, set_trim, stop_pacer},
    stats::{Stats, stats},
    world::barrier::{Barrier, BarrierError, set_barrier},
    world::pin::{ProcPin, proc_pin, proc_unpin},
};
