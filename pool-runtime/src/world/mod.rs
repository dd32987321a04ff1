//! Layer 2: barriers, processors, the gate, a thread's processor, and pins.

pub(crate) mod barrier;
pub(crate) mod current;
pub(crate) mod fork;
mod gate;
#[cfg(all(test, ebbpool_loom))]
mod models;
mod parking;
pub(crate) mod pin;
mod processors;

pub(crate) use gate::{Close, WORLD, World};
pub(crate) use processors::Processor;
