//! The pool of ebbpool, generic over the [`Scheduler`] that pins and rotates it.
//!
//! Most programs want the `ebbpool` crate, which joins this pool to a scheduler that serves any
//! thread; the examples here use its aliases. Depend on this crate alone to run pools on your own
//! processors. It starts no thread and has no dependency by default.
//!
//! The feature `bytes` gives leases `bytes::BufMut`, and `serde` makes [`Stats`] serializable.

// Functions that pass an object by value are force-inlined only in optimised builds. Unoptimised, one
// stack frame would hold every branch's copies of a large object.

// All else is left out on such a target, so that this is the only error.
#[cfg(not(target_has_atomic = "64"))]
compile_error!("ebbpool needs 64-bit atomics, which this target lacks");

#[cfg(target_has_atomic = "64")]
mod api;
#[cfg(target_has_atomic = "64")]
mod base;
#[cfg(target_has_atomic = "64")]
mod cache;
#[cfg(target_has_atomic = "64")]
mod limit;
#[cfg(target_has_atomic = "64")]
mod queue;
#[cfg(target_has_atomic = "64")]
mod shard;
#[cfg(target_has_atomic = "64")]
mod store;
#[cfg(all(target_has_atomic = "64", test))]
mod tests;

#[cfg(target_has_atomic = "64")]
pub use {
    api::buffer::{
        BufferLease, BufferPool, CapacityError, OwnedBufferLease, OwnedVecLease, VecLease, VecPool,
    },
    api::pool::{Builder, Lease, NoConstructor, OwnedLease, Policy, Pool},
    base::registry::{Registry, expired::Expired},
    base::scheduler::{Exclusive, Scheduler},
    base::stats::Stats,
};
