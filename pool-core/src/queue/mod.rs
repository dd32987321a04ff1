//! Layer 2: the lock-free queue. A chain is a list of dequeues, and a dequeue is a ring of slots.

pub(crate) mod chain;
pub(crate) mod dequeue;
pub(crate) mod shelf;
pub(crate) mod slot;
