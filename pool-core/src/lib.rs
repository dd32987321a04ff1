//! The pool of ebbpool, generic over the [`Scheduler`] that pins and rotates it.
//!
//! Most programs want the `ebbpool` crate, which joins this pool to a scheduler that serves any
//! thread; the examples here use its aliases. Depend on this crate alone to run pools on your own
//! processors. It starts no thread and has no dependency by default.
//!
//! The feature `bytes` gives leases `bytes::BufMut`, and `serde` makes [`Stats`] serializable.

// These types prove a right, so that the functions which take them can be safe. Each comes from a pin, a lock,
// an exchange that was won, an unsafe function, or another type in this list.
//
// | Type          | In                   | Allows |
// |---------------|----------------------|--------|
// | `Pin`         | `base/pin.rs`        | reading a store's generations, as no rotation runs |
// | `Ticket`      | `base/pin.rs`        | one lookup of the processor's own shard; a pin has one |
// | `InlinedStep` | `shard/inlined.rs`   | one inlined get or put in that shard |
// | `Owner`       | `shard/owner.rs`     | any change to that shard's private slot, window and credit |
// | `OwnShard`    | `store/own_shard.rs` | what `Owner` does; its drop puts the shard back in searches |
// | `Producer`    | `queue/chain.rs`     | pushes and pops at a chain's head; the window wraps it in its own |
// | `Room`        | `queue/chain.rs`     | filling some empty slots at that head |
// | `Claim`       | `queue/slot.rs`      | taking the object out of one full slot |
// | `Loot`        | `queue/dequeue.rs`   | a `Claim` on each object that one steal has won |
// | `Object`      | `queue/object.rs`    | moving one object into a pool of its shape, or dropping it |
// | `Place`       | `queue/object.rs`    | writing one object of its shape there |
// | `Sweeping`    | `store/search.rs`    | taking shards out of searches |
// | `Taken`       | `store/handle.rs`    | dropping or handing out all that a store held |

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
