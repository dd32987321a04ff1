//! When pools give memory back, and a small executor. Pools work with no call from here.
//!
//! | To | See |
//! |---|---|
//! | age every pool now | [`collect()`], [`try_collect`] |
//! | change the period, or stop the background thread | [`set_auto_collect`], [`stop_pacer`] |
//! | collect as the heap grows, or when memory is short | [`PacedAlloc`], [`set_pressure`] |
//! | choose whether freed memory goes back to the system | [`set_trim`] |
//! | count collects and time their pauses | [`stats()`] |
#![cfg_attr(
    feature = "executor",
    doc = "| run tasks, with the `executor` feature | [`spawn`], [`block_on`], [`Runtime`], [`Handle`] |"
)]
//! | run in a sandbox that forbids `membarrier` | [`set_barrier`] |
//! | build a per-processor structure of your own | [`proc_pin`], [`register_cleanup`], [`embed`] |
//!
//! These are the items of the crate `pool_runtime`. Where an example names that, write
//! `ebbpool::runtime`.
//!
//! # Examples
//!
//! ```
//! use ebbpool::{Pool, runtime};
//!
//! static LINES: Pool<String> = Pool::new(String::new);
//!
//! drop(LINES.lease());
//! runtime::collect(); // an idle object survives one collect...
//! assert_eq!(LINES.stats().idle, 1);
//! runtime::collect(); // ...and the second drops it
//! assert_eq!(LINES.stats().idle, 0);
//! ```
//!
//! # Settings
//!
//! | Variable | Values | Default | In code |
//! |---|---|---|---|
//! | `EBBPOOL_AUTO_COLLECT` | `off`, or a period such as `100ms` | `10s` | [`set_auto_collect`] |
//! | `EBBPOOL_PRESSURE` | `on`, `off` | `on` | [`set_pressure`] |
//! | `EBBPOOL_TRIM` | `on`, `off` | `on` | [`set_trim`] |
//! | `EBBPOOL_BARRIER` | `auto`, `fence` | `auto` | [`set_barrier`] |
#![cfg_attr(
    feature = "executor",
    doc = "| `EBBPOOL_WORKERS` | executor threads | the available parallelism | [`set_workers`] |"
)]
//!
//! Code overrides the environment. An unusable value gives one line on stderr, and the default
//! applies.
//!
//! # Terms
//!
//! A *processor* is a small index, which a thread takes on first use and gives up when it exits. A
//! thread is *pinned* during each get and put. A collect, or *cycle*, *stops the world*: it waits for
//! the pins to end and holds off new ones while it ages the pools. The *pacer* is the thread that
//! decides when.

#[doc(inline)]
pub use pool_runtime::*;
