//! Layer 7: the public pools and their leases. Only this layer knows the type of an object.

pub(crate) mod buffer;
mod lease_traits;
pub(crate) mod pool;
