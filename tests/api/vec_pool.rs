//! `VecPool`.

use crate::common;

use std::collections::VecDeque;
use std::sync::Arc;

use common::{Census, Tracked, isolated, panic_message};
use ebbpool::runtime::{collect, proc_pin};
use ebbpool::{VecLease, VecPool};

const MIB: usize = 1 << 20;

#[test]
fn a_few_long_series_do_not_make_every_vector_long() {
    let _pin = proc_pin();
    let (pool, mut held) = (VecPool::<(i64, f64)>::new(64 * MIB), VecDeque::new());
    for n in 0..50_000 {
        let len = if n % 100 == 0 { 10_000 } else { 20 };
        held.push_back(pool.lease(len).unwrap());
        held.back_mut().unwrap().resize(len, (0, 0.0));
        held.drain(..held.len().saturating_sub(500));
    }
    drop(held);
    let stats = pool.stats();
    assert!(
        stats.idle_bytes < 5 * MIB && stats.misses < 510,
        "{stats:?}"
    );
}

/// Each size comes back to the class that serves it, whether by its lease or by `put`.
fn reuses_each_size<T: Send + 'static>() {
    let _pin = proc_pin();
    for len in 1..70 {
        let pool = VecPool::<T>::new(64 * MIB);
        let first = pool.lease(len).unwrap();
        let address = first.as_ptr();
        assert!(first.capacity() >= len && address.is_aligned());
        drop(first);
        pool.put(VecLease::detach(pool.lease(len).unwrap()));
        assert_eq!(pool.lease(len).unwrap().as_ptr(), address);
        assert_eq!((pool.stats().misses, pool.stats().in_use), (1, 0));
    }
}

#[test]
fn elements_of_any_size_and_alignment_are_pooled() {
    #[repr(align(4096))]
    struct Page(#[expect(dead_code, reason = "it gives the page a size")] [u8; 4096]);
    reuses_each_size::<Page>();
    reuses_each_size::<[u8; 3]>();
    reuses_each_size::<[u8; 100]>();
    reuses_each_size::<[u8; 5000]>();
}

#[test]
fn a_lease_keeps_its_elements_as_it_grows() {
    let pool = Arc::new(VecPool::new(MIB));
    let mut lease = pool.lease_owned(0).unwrap();
    let words = Vec::from_iter((0..5000).map(|n| n.to_string()));
    words.chunks(7).for_each(|it| lease.extend_from_slice(it));
    assert_eq!((&*lease, pool.stats().in_use), (&words, 1));
}

#[test]
fn zero_sized_elements_are_dropped_and_nothing_is_cached() {
    struct Loud;
    impl Drop for Loud {
        fn drop(&mut self) {
            panic!("dropped");
        }
    }
    let pool = VecPool::new(MIB);
    let mut lease = pool.lease(usize::MAX).unwrap();
    lease.push(Loud);
    assert_eq!(panic_message(|| drop(lease)), "dropped");
    assert_eq!((pool.stats().idle, pool.stats().in_use), (0, 0));
}

#[test]
fn a_size_that_overflows_is_an_error() {
    let pool = VecPool::<u64>::new(usize::MAX);
    for len in [usize::MAX, usize::MAX / 8 + 1, usize::MAX / 8] {
        assert_eq!(
            pool.lease(len).unwrap_err().requested,
            len.saturating_mul(8)
        );
    }
    assert_eq!(pool.stats().in_use, 0);
}

#[test]
fn destructors_may_collect_and_panic_and_nothing_else_is_lost() {
    struct Element(Tracked);
    impl Drop for Element {
        fn drop(&mut self) {
            collect();
            assert!(self.0.id % 3 != 1, "element {}", self.0.id);
        }
    }
    isolated(|| {
        let (census, pool) = (Census::default(), VecPool::new(MIB));
        let mut lease = pool.lease(10).unwrap();
        lease.extend((0..10).map(|_| Element(census.make())));
        assert_eq!(panic_message(|| drop(lease)), "element 1");
        assert_eq!((census.live(), pool.stats().idle), (0, 1));
    });
}
