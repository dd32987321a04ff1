//! Layer 2: the lock-free queue. A chain is a list of dequeues, and a dequeue is a ring of slots.
//!
//! From here up to the API, an object is only bytes of some [`Shape`](shape::Shape).

pub(crate) mod chain;
pub(crate) mod dequeue;
pub(crate) mod object;
pub(crate) mod shape;
pub(crate) mod slot;
pub(crate) mod slots;
