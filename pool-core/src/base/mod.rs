//! Helpers that know nothing of pools.

pub(crate) mod lock;
pub(crate) mod own;
pub(crate) mod streak;
pub(crate) mod sync;
pub(crate) mod table;
pub(crate) mod unwind;
