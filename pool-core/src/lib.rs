//! The pool of ebbpool, generic over the [`Scheduler`] that pins and rotates it.
//!
//! Most programs want the `ebbpool` crate, which joins this pool to a scheduler that serves any
//! thread; the examples here use its aliases. Depend on this crate alone to run pools on your own
//! processors. It starts no thread and has no dependency by default.
//!
//! The feature `bytes` gives leases `bytes::BufMut`, and `serde` makes [`Stats`] serializable.

// Functions that pass an object by value are force-inlined only in optimised builds. Unoptimised, one
// stack frame would hold every branch's copies of a large object.

mod base;
mod buffer;
mod cache;
mod generation;
mod lease_traits;
mod limit;
mod pool;
mod queue;
mod registry;
mod scheduler;
mod stats;
mod store;
#[cfg(test)]
mod tests;

pub use buffer::{BufferLease, BufferPool, CapacityError, OwnedBufferLease};
pub use pool::{Builder, Lease, NoConstructor, OwnedLease, Policy, Pool};
pub use registry::{Expired, Registry};
pub use scheduler::{Exclusive, Scheduler};
pub use stats::Stats;
