//! Keeps tests of process-wide state apart, and counts objects exactly.

#![allow(dead_code, reason = "each test binary uses a part")]

mod census;
mod crew;
#[cfg(unix)]
pub mod forking;
pub mod heap;
mod isolation;
#[cfg(target_os = "linux")]
pub mod seccomp;
pub mod stepped;
mod threads;

#[allow(unused_imports, reason = "each test binary uses a part")]
pub use {census::*, crew::*, isolation::*, threads::*};
