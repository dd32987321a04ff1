//! `discard` drops an object, counts a refusal, and leaves nothing in use.

use std::sync::Arc;

use ebbpool::{BufferLease, BufferPool, OwnedBufferLease, OwnedVecLease, VecLease, VecPool};
use ebbpool::{Lease, OwnedLease, Pool, Stats};

use crate::common::{Census, long_pin, panic_message};

#[track_caller]
fn assert_only_refused(stats: Stats, refusals: u64) {
    assert_eq!((stats.refusals, stats.in_use, stats.idle), (refusals, 0, 0));
}

#[test]
fn an_object_is_dropped_once_and_not_reset() {
    let census = Census::default();
    let pool = Pool::builder(census.maker()).reset(|_| panic!("it was reset"));
    let pool = Arc::new(pool.build());
    Lease::discard(pool.lease());
    OwnedLease::discard(pool.lease_owned());
    assert_only_refused(pool.stats(), 2);
    assert_eq!((census.made(), census.dropped()), (2, 2));
    assert_eq!(Arc::strong_count(&pool), 1);
}

#[test]
fn a_destructor_that_panics_still_counts_and_releases_the_pool() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("broken");
        }
    }

    let pool = Arc::new(Pool::new(|| Bomb));
    assert_eq!(
        panic_message(|| OwnedLease::discard(pool.lease_owned())),
        "broken"
    );
    assert_only_refused(pool.stats(), 1);
    assert_eq!(Arc::strong_count(&pool), 1);
}

#[test]
fn a_vectors_elements_are_dropped() {
    let (census, pool) = (Census::default(), Arc::new(VecPool::new(1 << 20)));
    let (mut borrowed, mut owned) = (pool.lease(4).unwrap(), pool.lease_owned(4).unwrap());
    borrowed.push(census.make());
    owned.push(census.make());
    VecLease::discard(borrowed);
    OwnedVecLease::discard(owned);
    assert_only_refused(pool.stats(), 2);
    assert_eq!(census.dropped(), 2);

    let empty = VecPool::<()>::new(1 << 20);
    VecLease::discard(empty.lease(4).unwrap());
    assert_only_refused(empty.stats(), 0);
}

#[test]
fn a_buffer_counts_whatever_its_size_and_frees_its_surplus() {
    let _pin = long_pin();
    let pool = Arc::new(BufferPool::new(1 << 20));
    BufferLease::discard(pool.lease(100).unwrap());
    OwnedBufferLease::discard(pool.lease_owned(2 << 20).unwrap());
    assert_only_refused(pool.stats(), 2);

    // The limit allows the surplus of only one such buffer at a time.
    for refusals in 3..6 {
        pool.lease(64).unwrap().reserve_exact(400_000);
        let grown = pool.lease(64).unwrap();
        assert_eq!(grown.capacity(), 400_000);
        BufferLease::discard(grown);
        assert_only_refused(pool.stats(), refusals);
    }
}

#[test]
fn it_hides_no_method_of_the_object() {
    struct Hand;

    impl Hand {
        fn discard(&self) -> u8 {
            7
        }
    }

    assert_eq!(Pool::new(|| Hand).lease().discard(), 7);
}
