//! The lock-free queue: slots, a ring of them, and a chain of rings.
//!
//! Where an owner stores, takes the `light` barrier and loads, another processor stores, takes the
//! `heavy` barrier and loads, and at least one sees the other's store.

pub(crate) mod chain;
pub(crate) mod dequeue;
pub(crate) mod slot;
