//! Tests that count the heap. Each uses `isolated`, since the counts cover the whole process.
//!
//! The global allocator is in `buffer_memory`, and forwards to `common::heap::Counting`.

#[path = "../common/mod.rs"]
mod common;

mod buffer_memory;
mod footprint;
mod many_threads;
mod minimum;
mod other_needs;
mod recipes;
