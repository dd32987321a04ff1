//! Go's `sync.Pool` for Rust: a cache of temporary objects that costs a few nanoseconds on any thread
//! and gives its memory back when the load ebbs.
//!
//! ```
//! use ebbpool::{Pool, runtime};
//!
//! static BUFFERS: Pool<Vec<u8>> = Pool::new(Vec::new);
//!
//! let mut buffer = BUFFERS.lease(); // a cached buffer, else a new one
//! buffer.clear();
//! buffer.extend_from_slice(b"hello");
//! drop(buffer); // back to the pool
//!
//! runtime::collect(); // an idle object survives one cycle...
//! runtime::collect(); // ...and the second drops it
//! assert_eq!(BUFFERS.try_get(), None);
//! ```
//!
//! It needs no set-up under tokio, rayon or plain threads. By default a cycle runs every ten seconds
//! while any pool is in use; [`runtime`] has the settings and a small executor.
//!
//! The types here are aliases that fix the scheduler. The methods are documented on
//! [`pool_core::Pool`] and [`pool_core::BufferPool`].

#[cfg(doctest)]
mod compile_fail;
mod global;

pub use global::{Global, named_pools, set_pooling};
pub use pool_core::{CapacityError, NoConstructor, Policy, Stats};
pub use pool_runtime as runtime;

/// A cache of temporary objects, constructed by `F`. See [`pool_core::Pool`] for its methods.
pub type Pool<T, F = fn() -> T> = pool_core::Pool<T, Global, F>;

/// The options of a pool, for values known only at run time. See [`pool_core::Builder`].
pub type Builder<T, F = fn() -> T> = pool_core::Builder<T, Global, F>;

/// An object that goes back to its pool when dropped. See [`pool_core::Lease`].
pub type Lease<'a, T, F = fn() -> T> = pool_core::Lease<'a, T, Global, F>;

/// A lease that keeps its pool alive. See [`pool_core::OwnedLease`].
pub type OwnedLease<T, F = fn() -> T> = pool_core::OwnedLease<T, Global, F>;

/// Byte buffers in size classes. See [`pool_core::BufferPool`] for its methods.
pub type BufferPool = pool_core::BufferPool<Global>;

/// A buffer that goes back to its pool when dropped. See [`pool_core::BufferLease`].
pub type BufferLease<'a> = pool_core::BufferLease<'a, Global>;

/// A buffer lease that keeps its pool alive. See [`pool_core::OwnedBufferLease`].
pub type OwnedBufferLease = pool_core::OwnedBufferLease<Global>;
