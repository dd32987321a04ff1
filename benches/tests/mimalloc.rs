//! Under another global allocator, glibc's heap is seldom trimmed. The test is here because this package
//! has mimalloc.

#![cfg(test)]

use ebbpool::{Pool, runtime};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[test]
fn many_small_objects_expire_with_few_trims() {
    runtime::set_auto_collect(None);
    let pool = Pool::new(|| Box::new([1_u8; 64]));
    for _ in 0..3 {
        pool.prefill(500_000);
        (0..2).for_each(|_| runtime::collect());
    }
    assert_eq!(pool.stats().expiries, 1_500_000);
    assert!(runtime::stats().trims <= 12, "{:?}", runtime::stats());
}
