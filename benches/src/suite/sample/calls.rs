//! Two more things that a function may do with a pool: lease a large value, or make its own pool.

use std::hint::black_box;
use std::time::Duration;

use ebbpool::Pool;
use ebbpool_bench::heap::allocated_by;
use ebbpool_bench::object::escape;

use super::race::{on_threads, time_calls};
use super::record;
use crate::case::Contender;

/// The size of the value that is leased without a box.
pub const ARRAY: usize = 4096;

pub fn by_value(who: Contender, budget: Duration) {
    match who {
        Contender::Ebbpool => time_calls(1, budget, lease_array),
        Contender::Memcpy => on_threads(1, budget, 1, |_, steps| copy_arrays(steps)),
        _ => panic!("{who:?} holds no arrays"),
    }
}

#[inline(never)]
fn lease_array() {
    static POOL: Pool<[u8; ARRAY]> = Pool::new(|| [0; ARRAY]);
    let mut array = POOL.lease();
    array[0] = 1;
    escape(array.as_mut_ptr());
}

/// A copy at its fastest: aligned, cached, and between different offsets of a page.
#[inline(never)]
fn copy_arrays(steps: usize) {
    #[repr(align(64))]
    struct Space([u8; 5 * ARRAY / 2]);
    let mut space = Space([1; 5 * ARRAY / 2]);
    for _ in 0..steps {
        space.0.copy_within(..ARRAY, 3 * ARRAY / 2);
        escape(space.0.as_mut_ptr());
    }
}

pub fn new_pool(budget: Duration) {
    const POOLS: usize = 1000;
    time_calls(1, budget, use_own_pool);
    // What a thread sets up once is no pool's cost.
    use_own_pool();
    let bytes = allocated_by(|| (0..POOLS).for_each(|_| use_own_pool()));
    record("bytes", bytes as f64 / POOLS as f64);
}

/// The object allocates nothing, so that every byte is the pool's.
#[inline(never)]
fn use_own_pool() {
    let pool = Pool::<Vec<u8>>::new(Vec::new);
    escape(black_box(&pool).lease().as_mut_ptr());
}
