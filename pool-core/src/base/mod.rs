//! Layer 1: the scheduler, its pins and its list of pools, and helpers that know nothing of objects.

pub(crate) mod counts;
pub(crate) mod dyn_scheduler;
pub(crate) mod lock;
pub(crate) mod pin;
pub(crate) mod registry;
pub(crate) mod scheduler;
pub(crate) mod stats;
pub(crate) mod sync;
pub(crate) mod tuning;
pub(crate) mod unwind;
