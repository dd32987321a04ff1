//! What a `BufferPool` keeps when its leases grow, and when it is full.

use crate::common;

use std::io::Write;

use common::{Crew, isolated, long_pin, on_threads};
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
        let _pin = long_pin();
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
    let _pin = long_pin();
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
    let _pin = long_pin();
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
        let _pin = long_pin();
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
    let _pin = long_pin();
    let pool = BufferPool::new(64 * MIB);
    burst(&pool, 48, MIB);
    burst(&pool, 1, 32 * MIB);
    assert_eq!((pool.stats().idle, pool.stats().refusals), (48, 1));
}

#[test]
fn a_huge_request_that_recurs_does_not_keep_evicting_a_hot_class() {
    let _pin = long_pin();
    let pool = BufferPool::new(64 * MIB);
    let round = |_| (burst(&pool, 640, 64 << 10), burst(&pool, 1, 32 * MIB)).1;
    assert!(percent_missed(&pool, || (0..300).for_each(round)) < 1.0);
    assert_eq!(pool.stats().idle, 640);
}

#[test]
fn the_order_within_a_batch_does_not_hide_growth() {
    for (size, growing) in [(100, 96), (10, 6), (1000, 600)] {
        let _pin = long_pin();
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
fn growth_through_the_lease_keeps_about_twice_its_last_size() {
    let _pin = long_pin();
    let pool = BufferPool::new(64 * MIB);
    for _ in 0..3 {
        let mut lease = pool.lease(4096).unwrap();
        while lease.capacity() < 16 * MIB {
            let more = lease.capacity() + 1;
            lease.reserve(more);
        }
    }
    let stats = pool.stats();
    assert_eq!((stats.misses, stats.regrown), (13, 0));
    assert_eq!(stats.idle_bytes, 32 * MIB - 4096);
}

#[test]
fn buffers_that_grow_while_detached_hoard_nothing() {
    let _pin = long_pin();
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
    let _pin = long_pin();
    let pool = BufferPool::new(64 * MIB);
    (0..5).for_each(|_| burst(&pool, 3000, (16 << 10) + 29));
    assert_eq!(pool.stats().misses, 3000);
}

#[test]
fn a_buffer_of_over_half_the_limit_is_kept_beside_small_ones() {
    let _pin = long_pin();
    let pool = BufferPool::new(64 * MIB);
    [64, 4096]
        .into_iter()
        .for_each(|size| burst(&pool, 1, size));
    (0..100).for_each(|_| burst(&pool, 1, 40 * MIB));
    assert_eq!(pool.stats().misses, 3);
}

#[test]
fn a_full_pool_evicts_only_for_a_size_that_it_dropped_and_then_missed() {
    let _pin = long_pin();
    for (at_once, times, idle) in [(3, 1, 60), (1, 2, 56 + 1)] {
        let pool = BufferPool::new(64 * MIB).passive();
        burst(&pool, 60, MIB);
        (0..times).for_each(|_| burst(&pool, at_once, 8 * MIB));
        assert_eq!(pool.stats().idle, idle);
    }
}

#[test]
fn two_busy_sizes_do_not_evict_each_other() {
    isolated(|| {
        let pool = BufferPool::new(64 * MIB);
        for round in 0..20 {
            burst(&pool, 40, MIB);
            if round % 4 == 3 {
                collect();
            }
            burst(&pool, 10, 4 * MIB);
        }
        assert_eq!(pool.stats().misses, 40 + 10 + 19 * 4);
    });
}

#[test]
fn a_full_pool_that_keeps_looking_for_room_lets_unused_buffers_expire() {
    isolated(|| {
        let pool = BufferPool::new(64 * MIB);
        (0..2).for_each(|_| burst(&pool, 17, 4 * MIB));
        pool.clear();
        // These come back after the last miss of the large size, so they do not give way to it.
        burst(&pool, 8, MIB);
        for _ in 0..3 {
            (0..30).for_each(|_| pool.put(Vec::with_capacity(4 * MIB)));
            collect();
        }
        assert_eq!(percent_missed(&pool, || burst(&pool, 8, MIB)), 100.0);
    });
}

#[test]
fn another_threads_busy_buffer_does_not_shield_stale_ones() {
    isolated(|| {
        let (pool, crew) = (BufferPool::new(64 * MIB), Crew::new(2));
        crew.on(0, || burst(&pool, 7, 8 * MIB));
        for _ in 0..100 {
            crew.on(1, || burst(&pool, 1, 8 * MIB));
            crew.on(0, || burst(&pool, 1, 16 * MIB));
        }
        assert!(pool.stats().misses <= 7 + 4, "{:?}", pool.stats());
    });
}

#[test]
fn only_the_limit_bounds_the_buffers_that_grew_by_themselves() {
    let _pin = long_pin();
    let pool = BufferPool::new(64 * MIB);
    let wave = || drop([(); 30].map(|()| lease_and_fill(&pool, 4096, MIB)));
    (0..3).for_each(|_| wave());
    let stats = pool.stats();
    assert_eq!((stats.misses, stats.regrown), (30, 30));
    assert_eq!(stats.idle_bytes, 30 * MIB);
}

#[test]
fn the_surplus_is_settled_however_a_lease_ends() {
    let ends: [fn(BufferLease<'_>); 5] = [
        |lease| drop(BufferLease::detach(lease)),
        |mut lease| drop(std::mem::take(&mut *lease)),
        |mut lease| lease.shrink_to(64),
        |mut lease| lease.reserve(5 * MIB),
        |mut lease| lease.reserve(9 * MIB),
    ];
    let _pin = long_pin();
    for end in ends {
        let pool = BufferPool::new(8 * MIB);
        for _ in 0..4 {
            pool.lease(4096).unwrap().reserve_exact(3 * MIB);
            let lease = pool.lease(4096).unwrap();
            assert_eq!(lease.capacity(), 3 * MIB);
            end(lease);
            pool.clear();
        }
    }
}

#[test]
fn detach_cuts_back_a_grown_buffer_unless_its_contents_need_half() {
    let _pin = long_pin();
    for (len, capacity, idle) in [(5, 4096, 1), (9000, 9000, 1), (MIB / 2, MIB, 0)] {
        let pool = BufferPool::new(64 * MIB);
        pool.lease(4096).unwrap().reserve_exact(MIB);
        let kept = BufferLease::detach(lease_and_fill(&pool, 4096, len));
        assert_eq!((kept.capacity(), &kept), (capacity, &vec![1; len]));
        assert_eq!((pool.stats().idle, pool.stats().in_use), (idle, 1));
    }
}
