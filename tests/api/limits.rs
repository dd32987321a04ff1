//! Limits on pools that are busy enough for their shards to hold credit.

use crate::common;

use std::iter;

use common::stepped::Stepped;
use common::{Census, Crew, Tracked, isolated, on_threads};
use ebbpool::{NoConstructor, Policy};

type Pool = pool_core::Pool<(Tracked, usize), Stepped, NoConstructor>;

/// Seeded puts and gets in runs, on twelve processors. Sizes are from 1 to `largest`.
fn run_against(limit: usize, largest: usize, policy: Policy<(Tracked, usize)>) {
    let (census, pool) = (Census::default(), Pool::with_policy(NoConstructor, policy));
    let (mut seed, mut cached, mut puts) = (limit as u64, 0, 0);
    let mut below = |bound: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) as usize % bound
    };
    for _ in 0..1500 {
        Stepped::switch_to(below(12));
        for _ in 0..1 << below(6) {
            for _ in 0..below(8) {
                let (size, live) = (1 + below(largest), census.live());
                pool.put((census.make(), size));
                let is_kept = census.live() > live;
                assert!(
                    is_kept || 4 * (cached + size) > 3 * limit,
                    "{cached} of {limit}"
                );
                assert!(is_kept || limit >= 8 || cached + size > limit);
                (cached, puts) = (cached + if is_kept { size } else { 0 }, puts + 1);
                assert!(cached <= limit);
            }
            cached -= (0..below(8))
                .filter_map(|_| pool.try_get())
                .map(|it| it.1)
                .sum::<usize>();
        }
        let stats = pool.stats();
        assert_eq!(stats.idle, census.live());
        assert_eq!(stats.hits + stats.refusals + stats.idle as u64, puts);
        assert!(stats.idle_bytes == cached || largest == 1);
    }
    // No credit was lost: once the shards are gone, all of it serves one processor.
    pool.clear();
    (0..=limit).for_each(|_| pool.put((census.make(), 1)));
    assert_eq!(iter::from_fn(|| pool.try_get()).count(), limit);
}

#[test]
fn a_limit_is_never_exceeded_and_refuses_only_past_three_quarters() {
    Stepped::watch_pins(true);
    for limit in [1, 4, 7, 8, 30, 200] {
        run_against(limit, 1, Policy::new().max_idle(limit));
        run_against(
            limit * 5,
            9,
            Policy::new().max_idle_bytes(limit * 5, |it| it.1),
        );
    }
}

#[test]
fn room_whose_object_is_in_use_serves_the_others() {
    Stepped::watch_pins(true);
    let census = Census::default();
    let pool = Pool::with_policy(NoConstructor, Policy::new().max_idle(4));
    let lease = || pool.try_get().unwrap_or_else(|| (census.make(), 1));
    let mut held = Vec::new();
    // Each processor is preempted while it holds a lease.
    for id in 0..16 {
        Stepped::switch_to(id);
        (0..1000).for_each(|_| pool.put(lease()));
        held.push(lease());
    }
    assert_eq!((census.made(), pool.stats().refusals), (16, 0));
    assert_eq!(Stepped::take_barriers(), 0);
}

/// Nearly all of each thread's time is in the pool, so that is where it is preempted.
#[test]
fn sixteen_threads_seldom_miss_under_a_limit_of_four() {
    isolated(|| {
        let by_bytes = Policy::new().max_idle_bytes(400, |_| 100);
        for policy in [Policy::new().max_idle(4), by_bytes] {
            let pool = ebbpool::Pool::with_policy(|| Box::new(0), policy);
            on_threads(16, |_| (0..200_000).for_each(|_| **pool.lease() += 1));
            let stats = pool.stats();
            assert!(stats.misses < stats.hits / 1000, "{stats:?}");
        }
    });
}

#[test]
fn threads_that_only_get_or_only_put_strand_little_room() {
    isolated(|| {
        let crew = Crew::new(9);
        for (limit, putters) in [8, 16, 100, 1000]
            .into_iter()
            .flat_map(|it| [(it, 1), (it, 8)])
        {
            let pool = ebbpool::Pool::with_policy(|| 0, Policy::new().max_idle(limit));
            // What a thread did earlier does not decide for good.
            for thread in (0..9).filter(|_| limit != 100) {
                crew.on(thread, || {
                    (0..3).for_each(|_| drop([pool.lease(), pool.lease()]))
                });
            }
            crew.on(0, || pool.prefill(limit));
            for _ in 0..40_000 / limit.max(100) {
                let wave = crew.on(0, || Vec::from_iter((0..limit).map(|_| pool.get())));
                for (putter, part) in wave.chunks(limit.div_ceil(putters)).enumerate() {
                    crew.on(1 + putter, || part.iter().for_each(|&it| pool.put(it)));
                }
            }
            let stats = pool.stats();
            assert!(
                stats.misses < stats.hits / 50,
                "{limit}, {putters}: {stats:?}"
            );
        }
    });
}

#[test]
fn a_thread_that_stops_getting_gives_up_its_room() {
    Stepped::watch_pins(true);
    let pool = pool_core::Pool::<_, Stepped, _>::with_policy(|| 0, Policy::new().max_idle(1000));
    let on = |id, step: &mut dyn FnMut()| (Stepped::switch_to(id), step()).1;
    for id in 0..2 {
        on(id, &mut || {
            (0..300).for_each(|_| drop([(); 100].map(|()| pool.lease())))
        });
    }
    let misses_in = |waves| {
        let before = pool.stats().misses;
        for _ in 0..waves {
            let mut wave = Vec::new();
            on(0, &mut || wave.resize_with(1000, || pool.get()));
            on(1, &mut || wave.drain(..).for_each(|it| pool.put(it)));
        }
        pool.stats().misses - before
    };
    misses_in(10);
    assert!(misses_in(10) < 200, "{:?}", pool.stats());
}

#[test]
fn room_that_a_lease_held_over_a_collect_serves_other_size_classes() {
    isolated(|| {
        let pool = ebbpool::BufferPool::new(1 << 20);
        (0..200).for_each(|_| drop(pool.lease(1 << 20)));
        let _held = pool.lease(1 << 20).unwrap();
        ebbpool::runtime::collect();
        drop(pool.lease(64));
        assert_eq!((pool.stats().idle_bytes, pool.stats().refusals), (64, 0));
    });
}

#[test]
fn a_thread_can_fill_the_room_that_it_has_kept_for_itself() {
    let _pin = ebbpool::runtime::proc_pin();
    for limit in 1..40 {
        let pool = ebbpool::Pool::with_policy(|| 0, Policy::new().max_idle(limit));
        (0..1000).for_each(|_| pool.put(pool.get()));
        let _ = pool.get();
        assert_eq!(pool.prefill(100), limit);
    }
}

#[test]
fn a_busy_thread_counts_objects_of_changing_and_absurd_sizes_exactly() {
    const LIMIT: usize = 1 << 20;
    // The first has a private slot, which keeps credit between a get and a put. The second has none.
    for minimum in [0, 1] {
        let _pin = ebbpool::runtime::proc_pin();
        let policy = Policy::new().max_idle_bytes(LIMIT, |size: &usize| *size);
        let pool = ebbpool::Pool::with_policy(|| 1, policy.min_idle(minimum));
        for round in 0..5000 {
            let size: usize = [100, 100, 7, 3000, 100][round % 5];
            let _ = pool.get();
            assert_eq!(pool.stats().idle_bytes, 0);
            pool.put(size);
            for absurd in [
                LIMIT + 1,
                usize::MAX / 2 + 1,
                size.wrapping_neg(),
                usize::MAX,
            ] {
                pool.put(absurd);
            }
            assert_eq!((pool.stats().idle, pool.stats().idle_bytes), (1, size));
        }
        assert_eq!((pool.stats().misses, pool.stats().refusals), (1, 20_000));
    }
}
