//! Layer 6: the public pools and their leases.

pub(crate) mod buffer;
mod lease_traits;
pub(crate) mod pool;
