//! `BufferPool`.

mod common;

use std::io::{self, Read, Write};
use std::sync::Arc;

use common::{isolated, on_threads};
use ebbpool::runtime::{collect, proc_pin};
use ebbpool::{BufferLease, BufferPool};

const MIB: usize = 1 << 20;

#[test]
fn a_buffer_is_empty_and_fits_its_request() {
    let pool = BufferPool::new(64 * MIB);
    for _ in 0..2 {
        for request in (0..22).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]) {
            let mut buffer = pool.lease(request).unwrap();
            assert!(buffer.is_empty());
            assert!((request..4 * request.max(64)).contains(&buffer.capacity()));
            buffer.write_all(&vec![0xAA; request + 100]).unwrap();
        }
    }
}

#[test]
fn a_buffer_that_grew_goes_to_its_new_class() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    let mut buffer = pool.lease(100).unwrap();
    buffer.reserve_exact(MIB + 5);
    let address = buffer.as_ptr();
    drop(buffer);
    assert_eq!(pool.lease(100).unwrap().capacity(), 128);
    assert_eq!(pool.lease(MIB).unwrap().as_ptr(), address);
    assert_eq!(pool.stats().idle_bytes, MIB + 5 + 128);
}

#[test]
fn small_requests_do_not_keep_huge_buffers_alive() {
    isolated(|| {
        let pool = BufferPool::new(1024 * MIB);
        drop(Vec::from_iter(
            (0..10).map(|_| pool.lease(64 * MIB).unwrap()),
        ));
        assert_eq!(pool.stats().idle_bytes, 640 * MIB);
        for _ in 0..2 {
            (0..1000).for_each(|_| drop(pool.lease(1024)));
            collect();
        }
        assert_eq!((pool.stats().idle_bytes, pool.stats().expiries), (1024, 10));
    });
}

#[test]
fn one_limit_covers_all_classes() {
    let _pin = proc_pin();
    let pool = BufferPool::new(4096 + 1024);
    drop([4096, 2048, 1024, 64].map(|size| pool.lease(size).unwrap()));
    let stats = pool.stats();
    assert_eq!((stats.idle, stats.idle_bytes, stats.refusals), (2, 5120, 2));
    assert_eq!(pool.lease(9000).unwrap().capacity(), 9000);
    pool.clear();
    assert_eq!((pool.stats().idle, pool.stats().idle_bytes), (0, 0));

    let off = BufferPool::new(0);
    drop(off.lease(64));
    assert_eq!((off.stats().idle, off.stats().misses), (0, 1));
}

#[test]
fn a_buffer_that_no_class_serves_does_not_crowd_out_the_rest() {
    let _pin = proc_pin();
    let pool = BufferPool::new(100 << 10);
    for _ in 0..10 {
        drop(pool.lease(100 << 10));
        drop(pool.lease(1 << 10));
    }
    assert_eq!((pool.stats().misses, pool.stats().idle_bytes), (11, 1024));
}

#[test]
fn an_absurd_size_is_a_clear_error() {
    let pool = BufferPool::new(usize::MAX);
    for size in [usize::MAX, usize::MAX / 2 + 1, usize::MAX / 4] {
        let error = pool.lease(size).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("cannot allocate a buffer of {size} bytes")
        );
        assert_eq!(io::Error::from(error).kind(), io::ErrorKind::OutOfMemory);
    }
}

#[test]
fn a_lease_backs_bytes_until_the_last_clone_goes() {
    static POOL: BufferPool = BufferPool::new(MIB);
    let _pin = proc_pin();
    let mut buffer = POOL.lease(64).unwrap();
    write!(buffer, "hello, {}", 42).unwrap();
    let number = bytes::Bytes::from_owner(buffer).slice(7..);
    assert_eq!((&number[..], POOL.stats().idle), (&b"42"[..], 0));
    drop(number);
    assert_eq!(POOL.stats().idle, 1);

    let pool = Arc::new(BufferPool::new(MIB));
    drop(bytes::Bytes::from_owner(pool.lease_owned(64).unwrap()));
    assert_eq!(pool.stats().idle, 1);
}

#[test]
fn a_detached_buffer_stays_out() {
    let pool = BufferPool::new(MIB);
    assert_eq!(BufferLease::detach(pool.lease(64).unwrap()).capacity(), 64);
    assert_eq!((pool.stats().idle, pool.stats().refusals), (0, 0));
}

#[test]
fn a_detached_buffer_can_go_back() {
    let _pin = proc_pin();
    let pool = BufferPool::new(MIB);
    let mut buffer = BufferLease::detach(pool.lease(4096).unwrap());
    buffer.extend_from_slice(b"secret");
    let address = buffer.as_ptr();
    pool.put(buffer);
    let again = pool.lease(4096).unwrap();
    assert_eq!((again.as_ptr(), again.len()), (address, 0));

    [0, 10, 2 * MIB]
        .into_iter()
        .for_each(|size| pool.put(Vec::with_capacity(size)));
    assert_eq!((pool.stats().idle, pool.stats().refusals), (0, 2));
}

#[test]
fn a_zeroed_lease_can_be_read_into_and_shows_nothing_old() {
    let _pin = proc_pin();
    let pool = BufferPool::new(MIB);
    let mut buffer = pool.lease_zeroed(1500).unwrap();
    assert_eq!((&b"ping"[..]).read(&mut buffer).unwrap(), 4);
    drop(buffer);
    assert_eq!(*pool.lease_zeroed(1400).unwrap(), [0; 1400]);
    assert_eq!(pool.stats().hits, 1);
    assert!(pool.lease_zeroed(usize::MAX).is_err());
}

/// The share of the leases in `work` that miss, in percent.
fn percent_missed(pool: &BufferPool, work: impl FnOnce()) -> f64 {
    let before = pool.stats();
    work();
    let (hits, misses) = (
        pool.stats().hits - before.hits,
        pool.stats().misses - before.misses,
    );
    100.0 * misses as f64 / (hits + misses) as f64
}

fn lease_and_fill(pool: &BufferPool, request: usize, len: usize) -> BufferLease<'_> {
    let mut buffer = pool.lease(request).unwrap();
    buffer.resize(len, 1);
    buffer
}

#[test]
fn leases_that_usually_grow_hit_and_hoard_nothing() {
    let ways: [fn(&mut Vec<u8>, usize); 5] = [
        |it, _| it.write_all(&[1; 5000]).unwrap(),
        |it, _| it.reserve(5000),
        |it, _| (it.extend_from_slice(&[1; 5000]), it.clear()).1,
        |it, n| it.reserve(3000 + n * 7919 % 14_000),
        // Three in four grow, and one in a thousand is huge.
        |it, n| it.reserve([5000, 5000, 5000, 0][n % 4] + usize::from(n % 1000 == 0) * MIB / 2),
    ];
    for grow in ways {
        let _pin = proc_pin();
        let pool = BufferPool::new(64 * MIB);
        let work = || (0..100_000).for_each(|n| grow(&mut pool.lease(1500).unwrap(), n));
        assert!(percent_missed(&pool, work) < 1.0, "{:?}", pool.stats());
        assert!(pool.stats().idle_bytes < MIB, "{:?}", pool.stats());

        for request in [100, 2049, 4096, 8192] {
            assert!(pool.lease(request).unwrap().capacity() < 4 * request);
        }
    }
}

#[test]
fn batches_that_usually_grow_hit_on_every_thread() {
    isolated(|| {
        let pool = BufferPool::new(64 * MIB);
        let batch = || drop([(); 20].map(|()| lease_and_fill(&pool, 1500, 5000)));
        let work = || on_threads(4, |_| (0..1000).for_each(|_| batch()));
        assert!(percent_missed(&pool, work) < 1.0, "{:?}", pool.stats());
        assert!(pool.stats().idle_bytes < MIB, "{:?}", pool.stats());
    });
}

#[test]
fn a_class_forgets_growth_that_has_stopped() {
    isolated(|| {
        let pool = BufferPool::new(64 * MIB);
        let capacity = || pool.lease(1500).unwrap().capacity();
        (0..1000).for_each(|_| drop(lease_and_fill(&pool, 1500, 100_000)));
        assert!([capacity(), capacity()].contains(&100_000));

        (0..2000).for_each(|_| _ = capacity());
        for _ in 0..2 {
            assert!((0..1000).all(|_| capacity() == 2048));
            collect();
        }
        assert_eq!(pool.stats().idle_bytes, 2048);
    });
}

#[test]
fn one_lease_in_a_batch_that_grows_costs_one_miss_and_changes_no_other() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    let batch = |round: usize| {
        let mut leases = [(); 100].map(|()| pool.lease(4096).unwrap());
        assert!(leases.iter().all(|it| it.capacity() == 4096));
        leases[round % 100].reserve(100_000);
    };
    assert!(percent_missed(&pool, || (0..1000).for_each(batch)) < 2.0);
    assert_eq!(pool.stats().idle_bytes, 99 * 4096 + 100_000);
}

#[test]
fn leases_that_shrink_hoard_nothing() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    (0..1000).for_each(|_| pool.lease(MIB).unwrap().shrink_to(4096));
    assert_eq!(pool.stats().idle, 1);
}

fn burst(pool: &BufferPool, count: usize, size: usize) {
    drop(Vec::from_iter(
        (0..count).map(|_| pool.lease(size).unwrap()),
    ));
}

#[test]
fn cold_buffers_make_room_for_hot_ones() {
    for (cold, hot) in [
        (MIB, [4096, 4096]),
        (4096, [MIB, MIB]),
        (4096, [MIB, 64 << 10]),
    ] {
        let _pin = proc_pin();
        let pool = BufferPool::new(64 * MIB);
        burst(&pool, 64 * MIB / cold, cold);
        assert_eq!(pool.stats().idle_bytes, 64 * MIB);
        let work = || (0..2000).for_each(|n| drop(pool.lease(hot[n % 2])));
        assert!(percent_missed(&pool, work) < 1.0, "{:?}", pool.stats());
        assert!(pool.stats().idle_bytes <= 64 * MIB);
    }
}

#[test]
fn a_rare_huge_request_evicts_nothing() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    burst(&pool, 48, MIB);
    burst(&pool, 1, 32 * MIB);
    assert_eq!((pool.stats().idle, pool.stats().refusals), (48, 1));
}
