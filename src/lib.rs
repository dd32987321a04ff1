//! Go's `sync.Pool` for Rust.

pub use pool_runtime as runtime;
