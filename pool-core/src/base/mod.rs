//! Layer 1: the scheduler, its pins and its list of pools, and helpers that know nothing of pools.

pub(crate) mod lock;
pub(crate) mod own;
pub(crate) mod pin;
pub(crate) mod registry;
pub(crate) mod scheduler;
pub(crate) mod stats;
pub(crate) mod sync;
pub(crate) mod unwind;
