//! Pools and the runtime, through the public interface and on the default allocator.
//!
//! These tests share a process, whose pacer may collect at any moment. So a test that counts objects
//! holds a pin or uses `isolated`. One that collects, forks, changes a setting or looks at the whole
//! process uses `isolated`.

#[path = "../common/mod.rs"]
mod common;

mod barrier;
mod buffer_loads;
mod buffers;
mod discard;
mod embedding;
mod fork;
mod go_traces;
mod guest;
mod handshake;
mod lease_traits;
mod limits;
mod observing;
mod pacer;
mod pacer_stop;
mod pacer_thread;
mod panics;
mod passive;
mod policies;
mod pool;
mod pool_drop;
mod preemption;
mod properties;
mod serde;
mod thread_exit;
mod vec_pool;
mod world;
