//! The pool of ebbpool, generic over the [`Scheduler`] that pins and rotates it.
//!
//! Most programs want the `ebbpool` crate, which joins this pool to a scheduler that serves any
//! thread; the examples here use its aliases. Depend on this crate alone to run pools on your own
//! processors. It starts no thread and has no dependency.

// Functions that pass an object by value are force-inlined only in optimised builds. Unoptimised, one
// stack frame would hold every branch's copies of a large object.

mod barriers;
mod buffer;
mod chain;
mod dequeue;
mod generation;
#[cfg(test)]
mod harness;
mod lease;
mod lease_traits;
mod ledger;
#[cfg(all(test, ebbpool_loom))]
mod models;
mod policy;
mod pool;
mod registry;
mod scheduler;
mod shard;
mod slot;
mod stats;
mod store;
mod sync;
mod table;
#[cfg(all(test, not(ebbpool_loom)))]
mod tests;
mod throttle;
mod unwind;

pub use buffer::{BufferLease, BufferPool, CapacityError, OwnedBufferLease};
pub use lease::{Lease, OwnedLease};
pub use policy::Policy;
pub use pool::{NoConstructor, Pool};
pub use registry::{Expired, Registry};
pub use scheduler::{Exclusive, Scheduler};
pub use stats::Stats;
