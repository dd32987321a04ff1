//! Layer 3: one cycle, whose turn it is, cleanup hooks, and the cycles' counters.

pub(crate) mod counters;
mod cycle;
mod error;
pub(crate) mod hooks;
pub(crate) mod queue;

pub(crate) use counters::Cause;
pub(crate) use cycle::{OBSERVER, Observer, run};
pub use cycle::{collect, try_collect};
pub use error::CollectError;
