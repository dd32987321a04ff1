//! Tests that take the place of functions of the C library, which they do for the whole program.

#[path = "../common/mod.rs"]
mod common;

mod buffers;
mod pacer_pressure;
mod pacer_trim;
