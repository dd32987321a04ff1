//! What a `BufferPool` keeps when its leases grow, and when it is full.

use crate::common;

use std::io::Write;

use common::{Crew, isolated, long_pin as proc_pin, on_threads};
use ebbpool::runtime::collect;
use ebbpool::{BufferLease, BufferPool};

const MIB: usize = 1 << 20;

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
        assert_eq!(capacity(), 100_000);
        collect();
        assert!((0..1000).all(|_| capacity() == 2048));
        assert_eq!(pool.stats().idle_bytes, 2048);
    });
}

#[test]
fn one_lease_in_a_batch_that_grows_changes_no_other() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    let batch = |round: usize| {
        let mut leases = [(); 100].map(|()| pool.lease(4096).unwrap());
        assert!(leases.iter().all(|it| it.capacity() == 4096));
        leases[round % 100].reserve(100_000);
    };
    assert!(percent_missed(&pool, || (0..1000).for_each(batch)) < 2.0);
    assert_eq!(pool.stats().idle_bytes, 100 * 4096 + (112 << 10));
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

#[test]
fn a_huge_request_that_recurs_does_not_keep_evicting_a_hot_class() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    let round = |_| (burst(&pool, 640, 64 << 10), burst(&pool, 1, 32 * MIB)).1;
    assert!(percent_missed(&pool, || (0..300).for_each(round)) < 1.0);
    assert_eq!(pool.stats().idle, 640);
}

#[test]
fn the_order_within_a_batch_does_not_hide_growth() {
    for (size, growing) in [(100, 96), (10, 6), (1000, 600)] {
        let _pin = proc_pin();
        let pool = BufferPool::new(64 * MIB);
        let batch = |_| {
            let mut leases = Vec::from_iter((0..size).map(|_| pool.lease(1500).unwrap()));
            for lease in &mut leases[..growing] {
                lease.reserve(5000);
            }
        };
        assert!(percent_missed(&pool, || (0..200_000 / size).for_each(batch)) < 1.0);
        assert!(
            pool.stats().idle_bytes < 2 * size * 5000,
            "{:?}",
            pool.stats()
        );
    }
}

#[test]
fn rare_growth_to_any_size_pins_little() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    for round in 0..200 {
        let mut leases = [(); 100].map(|()| pool.lease(4096).unwrap());
        leases[0].reserve(100_000 << (round % 9));
    }
    assert!(pool.stats().idle_bytes < 8 * MIB, "{:?}", pool.stats());
}

#[test]
fn buffers_that_grow_while_detached_hoard_nothing() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    for _ in 0..10_000 {
        let mut buffer = BufferLease::detach(pool.lease(1500).unwrap());
        buffer.reserve(5000);
        pool.put(buffer);
    }
    assert!(pool.stats().idle_bytes < MIB, "{:?}", pool.stats());
}

#[test]
fn idle_threads_keep_no_room_from_a_hot_class() {
    isolated(|| {
        let (pool, crew) = (BufferPool::new(64 * MIB), Crew::new(8));
        for thread in 0..8 {
            for request in (6..20).map(|bit| 1 << bit) {
                let grow = |_| pool.lease(request).unwrap().reserve(MIB);
                let hold = || drop([(); 8].map(|()| lease_and_fill(&pool, request, 0)));
                crew.on(thread, || ((0..50).for_each(grow), hold()));
            }
        }
        let work = || (0..300).for_each(|_| burst(&pool, 400, 100_000));
        assert!(percent_missed(&pool, work) < 1.0, "{:?}", pool.stats());
    });
}

#[test]
fn waves_just_over_a_power_of_two_fit_the_limit() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    (0..5).for_each(|_| burst(&pool, 3000, (16 << 10) + 29));
    assert_eq!(pool.stats().misses, 3000);
}

#[test]
fn a_buffer_of_over_half_the_limit_is_kept_beside_small_ones() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    [64, 4096]
        .into_iter()
        .for_each(|size| burst(&pool, 1, size));
    (0..100).for_each(|_| burst(&pool, 1, 40 * MIB));
    assert_eq!(pool.stats().misses, 3);
}

#[test]
fn nothing_is_evicted_for_a_buffer_that_is_then_refused() {
    let _pin = proc_pin();
    for (at_once, times) in [(1, 3), (3, 1)] {
        let pool = BufferPool::new(64 * MIB);
        burst(&pool, 1, 64);
        burst(&pool, 1000, 4096);
        (0..times).for_each(|_| burst(&pool, at_once, 64 * MIB));
        assert_eq!((pool.stats().idle, pool.stats().refusals), (1001, 3));
    }
}

#[test]
fn buffers_that_grew_by_themselves_take_an_eighth_of_the_limit_and_can_be_evicted() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    burst(&pool, 1000, 4096);
    (0..100).for_each(|_| pool.lease(4096).unwrap().reserve_exact(MIB));
    assert_eq!(pool.stats().idle_bytes, 900 * 4096 + 8 * MIB);

    // These fill the rest, and each of their classes holds less than the grown buffers do.
    (0..8).for_each(|n| burst(&pool, (13 * MIB / 2) >> (13 + n), 1 << (13 + n)));
    let before = pool.stats();
    (0..10).for_each(|_| burst(&pool, 1, 3 * MIB));
    assert_eq!(pool.stats().misses - before.misses, 2);
}

#[test]
fn grown_buffers_that_are_swapped_out_of_their_leases_still_count() {
    let _pin = proc_pin();
    let (pool, mut kept) = (BufferPool::new(64 * MIB), Vec::new());
    for _ in 0..100 {
        let mut leases = [(); 2].map(|()| pool.lease(1024).unwrap());
        kept.push(std::mem::replace(&mut *leases[1], Vec::with_capacity(1024)));
        leases[0].reserve_exact(MIB);
    }
    assert!(kept.iter().map(Vec::capacity).sum::<usize>() < 9 * MIB);
}

#[test]
fn a_class_that_found_no_room_looks_again_after_a_64th_of_the_limit() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    // It fills the pool by itself, so there is no fuller class to take room from.
    burst(&pool, 64 * MIB / 4096 + 2, 4096);
    pool.clear();
    burst(&pool, 16, 4 * MIB);
    let before = pool.stats().misses;
    (0..1000).for_each(|_| burst(&pool, 1, 4096));
    assert_eq!(pool.stats().misses - before, 1 + (MIB / 4096) as u64);
}
