//! Windows, batches and sweeps, stepped by hand so that each barrier can be counted.

use crate::common;

use std::iter;

use common::isolated;
use common::stepped::Stepped;
use ebbpool::NoConstructor;

type Pool = pool_core::Pool<usize, Stepped, NoConstructor>;

/// The pops by exchange after which an owner first opens its window.
const PATIENCE: usize = 256;

fn pool() -> Pool {
    Stepped::watch_pins(true);
    Pool::without_constructor()
}

fn on<R>(id: usize, step: impl FnOnce() -> R) -> R {
    Stepped::switch_to(id);
    step()
}

fn drain(pool: &Pool) -> Vec<usize> {
    iter::from_fn(|| pool.try_get()).collect()
}

/// Pops so many times from the chain, and leaves the pool as it was.
fn spin(pool: &Pool, pops: usize) {
    for _ in 0..pops {
        (0..2).for_each(|_| pool.put(0));
        (0..2).for_each(|_| assert_eq!(pool.try_get(), Some(0)));
    }
}

#[test]
fn each_barrier_doubles_the_pops_that_the_next_one_takes() {
    let pool = pool();
    for round in 0..20 {
        on(0, || spin(&pool, 5 * PATIENCE));
        on(0, || (0..2).for_each(|_| pool.put(round)));
        assert_eq!(on(1, || drain(&pool)), [round]);
        assert_eq!(on(0, || drain(&pool)), [round]);
    }
    // The owner opened its window after 1, 2 and 4 times the patience, and never saw 8.
    assert_eq!(Stepped::take_barriers(), 3);
}

#[test]
fn the_doubling_ends_at_65_536_pops_and_starts_again_after_a_collect() {
    isolated(|| {
        let pool = pool();
        let barriers_after = |pops| {
            on(0, || (spin(&pool, pops), (0..2).for_each(|n| pool.put(n))));
            assert_eq!([1, 0].map(|id| on(id, || drain(&pool))), [[1], [0]]);
            Stepped::take_barriers()
        };
        for pops in (8..=16).map(|bit| 1 << bit).chain([65_536]) {
            assert_eq!(barriers_after(pops + 10), 1, "after {pops} pops");
        }
        Stepped::collect();
        assert_eq!([PATIENCE - 10, PATIENCE + 10].map(barriers_after), [0, 1]);
    });
}

#[test]
fn a_scheduler_that_cannot_watch_pins_needs_no_barrier() {
    let pool = Pool::without_constructor();
    on(0, || {
        (spin(&pool, 5 * PATIENCE), (0..9).for_each(|n| pool.put(n)))
    });
    assert_eq!(on(1, || drain(&pool)), Vec::from_iter(1..9));
    assert_eq!(Stepped::take_barriers(), 0);
}

#[test]
fn a_preempted_owner_keeps_only_its_newest_object_and_costs_one_barrier() {
    let pool = pool();
    on(0, || {
        (spin(&pool, 2 * PATIENCE), (0..6).for_each(|n| pool.put(n)))
    });
    Stepped::preempt(Some(0));
    assert_eq!(on(1, || drain(&pool)), [1, 2, 3, 4]);
    assert!((2..100).all(|id| on(id, || pool.try_get()).is_none()));
    Stepped::preempt(None);
    assert_eq!(on(2, || drain(&pool)), [5]);
    assert_eq!(Stepped::take_barriers(), 1);
}

#[test]
fn a_thief_takes_batches_only_after_256_steals_in_a_row() {
    let pool = pool();
    on(0, || (0..5000).for_each(|n| pool.put(n)));
    Stepped::switch_to(1);
    // Hits of its own keep ending the run, so the order stays Go's.
    for n in 1..1000 {
        if n % 200 == 1 {
            spin(&pool, 1);
        }
        assert_eq!(pool.try_get(), Some(n));
    }
    let before = pool.stats().steals;
    let mut seen = Vec::from_iter((0..2000).filter_map(|_| pool.try_get()));
    assert!(pool.stats().steals - before < 256 + 30);
    // What is left of a batch can be stolen in turn.
    seen.extend(on(2, || drain(&pool)));
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(1000..5000));
}

#[test]
fn a_steal_takes_up_to_128_more_objects() {
    let pool = pool();
    on(0, || (0..5000).for_each(|n| pool.put(n)));
    let steals_so_far = || pool.try_get().map(|_| pool.stats().steals);
    let steals = on(1, || Vec::from_iter(iter::from_fn(steals_so_far)));
    let most_for_one_steal = steals.chunk_by(u64::eq).map(<[_]>::len).max();
    assert_eq!(most_for_one_steal, Some(1 + 128));
}

#[test]
fn misses_stop_visiting_processors_that_were_once_busy() {
    const PROCESSORS: usize = 4096;
    let pool = pool();
    (1..=PROCESSORS).for_each(|id| on(id, || spin(&pool, PATIENCE + 10)));
    Stepped::take_barriers();
    let miss = |times| on(0, || assert!((0..times).all(|_| pool.try_get().is_none())));
    miss(70_000);
    assert_eq!(Stepped::take_barriers(), 1);
    // Visits to empty shards would lead to further sweeps.
    Stepped::take_looks();
    miss(200_000);
    assert_eq!((Stepped::take_barriers(), Stepped::take_looks()), (0, 0));

    (9..=PROCESSORS).for_each(|id| on(id, || pool.put(id)));
    assert_eq!(on(0, || drain(&pool)).len(), PROCESSORS - 8);
}
