//! `Policy::min_idle`.

use crate::common;

use std::iter;
use std::time::Duration;

use common::heap::Counting;
use common::stepped::Stepped;
use common::{Census, Crew, isolated, wait_until, while_repeating};
use ebbpool::runtime::{self, collect, set_auto_collect};
use ebbpool::{NoConstructor, Policy, Pool};

#[test]
fn collects_leave_the_minimum_where_any_thread_reaches_it() {
    isolated(|| {
        let (census, crew) = (Census::default(), Crew::new(12));
        for collects in 0..5 {
            let pool = Pool::with_policy(NoConstructor, Policy::new().min_idle(4));
            (0..11).for_each(|n| crew.on(n, || pool.put(census.make())));
            (0..collects).for_each(|_| collect());
            let left = if collects < 2 { 11 } else { 4 };
            assert_eq!((census.live(), pool.stats().idle), (left, left));
            assert_eq!(pool.stats().expiries, 11 - left as u64);
            assert_eq!(
                crew.on(11, || iter::from_fn(|| pool.try_get()).count()),
                left
            );
        }
    });
}

#[test]
fn a_job_that_is_slower_than_the_collects_constructs_once() {
    isolated(|| {
        let (census, crew) = (Census::default(), Crew::new(3));
        let pool = Pool::with_policy(census.maker(), Policy::new().min_idle(1));
        for run in 0..30 {
            crew.on(run % 3, || drop(pool.lease()));
            (0..run % 4).for_each(|_| collect());
        }
        assert_eq!(census.made(), 1);
    });
}

#[test]
fn the_minimum_holds_at_every_moment_of_other_threads_collects() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::with_policy(census.maker(), Policy::new().min_idle(3));
        while_repeating(2, collect, || {
            for round in 0..1000 {
                drop([(); 3].map(|()| pool.lease()));
                let until = runtime::stats().manual_cycles + round % 4;
                while runtime::stats().manual_cycles < until {
                    std::thread::yield_now();
                }
            }
        });
        assert_eq!(census.made(), 3);
    });
}

#[test]
fn an_object_counts_once_when_expiries_overlap() {
    isolated(|| {
        let policy = Policy::new().min_idle(4);
        let pool = pool_core::Pool::<_, Stepped, _>::with_policy(String::new, policy);
        pool.prefill(2);
        Stepped::collect();
        pool.prefill(2);
        let (first, second) = (Stepped::rotate(), Stepped::rotate());
        drop((second, first));
        assert_eq!((pool.stats().idle, pool.stats().expiries), (4, 0));
    });
}

#[test]
fn objects_in_use_count_towards_the_minimum() {
    isolated(|| {
        let pool = Pool::with_policy(String::new, Policy::new().min_idle(4));
        pool.prefill(10);
        for _ in 0..5 {
            drop(pool.lease());
            collect();
        }
        assert_eq!(pool.stats().idle, 4);
    });
}

#[test]
fn a_limit_wins_and_clear_and_drop_take_the_minimum_too() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::with_policy(census.maker(), Policy::new().min_idle(9).max_idle(5));
        for _ in 0..2 {
            pool.clear();
            assert_eq!((census.live(), pool.prefill(9)), (0, 5));
            (0..3).for_each(|_| collect());
            assert_eq!((pool.prefill(1), census.live()), (0, 5));
        }
        drop(pool);
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn the_rings_of_a_burst_go_though_the_minimum_stays() {
    isolated(|| {
        let pool = Pool::with_policy(|| [0_u8; 1024], Policy::new().min_idle(2));
        collect();
        let before = Counting::live_bytes();
        pool.prefill(10_000);
        (0..2).for_each(|_| collect());
        assert_eq!(pool.stats().idle, 2);
        assert!(Counting::live_bytes() < before + (64 << 10));
    });
}

#[test]
fn gets_during_a_collect_do_not_make_it_copy_the_minimum_again() {
    const MINIMUM: usize = 100_000;
    isolated(|| {
        let pool = Pool::with_policy(|| 0_u64, Policy::new().min_idle(MINIMUM));
        pool.prefill(MINIMUM);
        collect();
        let take = || {
            let _ = pool.try_get();
            std::thread::sleep(Duration::from_micros(100));
        };
        let before = Counting::allocated_bytes();
        while_repeating(1, take, collect);
        // One copy takes under 100 bytes an object, with the rings and the list that double as it grows.
        assert!(Counting::allocated_bytes() - before < 100 * MINIMUM);
        let stats = pool.stats();
        assert_eq!(
            (stats.idle + stats.hits as usize, stats.expiries),
            (MINIMUM, 0)
        );
    });
}

fn timer_cycles_in_a_while() -> u64 {
    std::thread::sleep(Duration::from_millis(200));
    runtime::stats().timer_cycles
}

#[test]
fn the_largest_minimum_keeps_collects_and_the_pacer_away() {
    isolated(|| {
        set_auto_collect(Some(Duration::from_millis(1)));
        let census = Census::default();
        let pool = Pool::with_policy(census.maker(), Policy::new().min_idle(usize::MAX));
        pool.prefill(100);
        assert_eq!(timer_cycles_in_a_while(), 0);
        (0..3).for_each(|_| collect());
        assert_eq!(
            Crew::new(1).on(0, || iter::from_fn(|| pool.try_get()).count()),
            100
        );
        assert_eq!((pool.stats().victim_hits, pool.stats().expiries), (0, 0));
    });
}

#[test]
fn the_pacer_sleeps_when_only_minimums_remain() {
    isolated(|| {
        let pool = Pool::with_policy(String::new, Policy::new().min_idle(2));
        pool.prefill(10);
        set_auto_collect(Some(Duration::from_millis(1)));
        wait_until(|| pool.stats().expiries == 8);
        assert_eq!((timer_cycles_in_a_while(), pool.stats().idle), (2, 2));
    });
}
