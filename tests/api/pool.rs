//! The pool's behaviour, as Go's has it, and where Rust's must differ.

use crate::common;

use std::iter;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use common::{Census, Crew, isolated, on_threads, private_slots, while_repeating};
use ebbpool::runtime::{collect, proc_pin, proc_unpin};
use ebbpool::{Lease, OwnedLease, Policy, Pool};

#[test]
fn under_one_pin_the_private_slot_comes_first_and_then_the_newest() {
    let pool = Pool::without_constructor();
    let pin = proc_pin();
    assert_eq!(pool.try_get(), None);
    (0..100).for_each(|n| pool.put(n));
    let order: Vec<_> = iter::from_fn(|| pool.try_get()).collect();
    proc_unpin(pin);
    assert_eq!(order, Vec::from_iter(iter::once(0).chain((1..100).rev())));
}

#[test]
fn only_a_miss_constructs() {
    let made = AtomicUsize::new(0);
    let pool = Pool::new(|| made.fetch_add(1, SeqCst));
    let _pin = proc_pin();
    assert_eq!((pool.get(), pool.get()), (0, 1));
    pool.put(42);
    assert_eq!((pool.get(), pool.try_get(), pool.get()), (42, None, 2));
}

#[test]
fn a_fallible_constructor_runs_only_on_a_miss() {
    let pool = Pool::without_constructor();
    let _pin = proc_pin();
    assert_eq!(pool.get_or_try(|| Err("no memory")), Err("no memory"));
    pool.put(1);
    assert_eq!(pool.get_or_try(|| Err("no memory")), Ok(1));
    assert_eq!(pool.get_or_try(|| Ok::<_, ()>(2)), Ok(2));
}

#[test]
fn objects_survive_one_collect_and_the_second_drops_them() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        (0..1000).for_each(|_| pool.put(census.make()));
        collect();
        assert_eq!(census.live(), 1000);
        let used: Vec<_> = (0..400).map(|_| pool.try_get().unwrap()).collect();
        used.into_iter().for_each(|object| pool.put(object));
        collect();
        assert_eq!(census.live(), 400);
        collect();
        assert_eq!(census.live(), 0);
        assert!(pool.try_get().is_none());
    });
}

#[test]
fn a_working_set_outlives_any_number_of_collects() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        for _ in 0..20 {
            let held: Vec<_> = (0..1000).map(|_| pool.get()).collect();
            held.into_iter().for_each(|object| pool.put(object));
            collect();
        }
        assert_eq!((census.made(), census.dropped()), (1000, 0));
    });
}

#[test]
fn the_private_slots_of_an_exhausted_victim_are_still_dropped() {
    isolated(|| {
        let (census, crew) = (Census::default(), Crew::new(2));
        let pool = Pool::new(census.maker());
        crew.on(0, || pool.put(census.make()));
        collect();
        assert!(crew.on(1, || pool.try_get()).is_none());
        assert!(crew.on(0, || pool.try_get()).is_none());
        assert_eq!(census.live(), 1);
        collect();
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn objects_stay_reachable_when_processors_are_added() {
    isolated(|| {
        let pool = Pool::without_constructor();
        (0..=300).for_each(|n| pool.put(n));
        let crew = Crew::new(300);
        for n in 0..300 {
            assert_eq!(crew.on(n, || pool.try_get()), Some(n + 1));
        }
        (0..300).for_each(|n| crew.on(n, || pool.put(1000 + n)));
        assert_eq!(pool.try_get(), Some(0));
        for n in 0..300 {
            assert_eq!(crew.on(n, || pool.try_get()), Some(1000 + n));
        }
    });
}

#[test]
fn a_shard_that_searches_skip_is_found_again_after_a_put() {
    isolated(|| {
        // Only shards without a private slot are swept, and only busy threads get one of those.
        let late = private_slots()..private_slots() + 4;
        let (pool, crew) = (Pool::without_constructor(), Crew::new(late.end));
        (0..late.start).for_each(|n| crew.on(n, || pool.put(n)));
        for n in late.clone() {
            crew.on(n, || {
                (0..1000).for_each(|_| _ = (pool.put(n), pool.try_get()))
            });
        }
        for round in 0..3 {
            // Enough misses for the empty shards to be swept.
            assert!((0..1000).all(|_| pool.try_get().is_none()));
            late.clone().for_each(|n| crew.on(n, || pool.put(n)));
            let mut found = Vec::from_iter(iter::from_fn(|| pool.try_get()));
            found.sort_unstable();
            assert_eq!(found, Vec::from_iter(late.clone()), "round {round}");
        }
    });
}

#[test]
fn each_object_has_one_owner_and_one_drop_under_stress_and_collects() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::new(|| (census.make(), Box::new(AtomicBool::new(false))));
        let work = |thread: usize| {
            for round in 0..2000 {
                let held: Vec<_> = (0..(round * (thread + 1)) % 70)
                    .map(|_| pool.get())
                    .collect();
                assert!(held.iter().all(|(_, in_use)| !in_use.swap(true, SeqCst)));
                for object in held.into_iter().skip(round % 2) {
                    object.1.store(false, SeqCst);
                    pool.put(object);
                }
            }
        };
        while_repeating(1, collect, || on_threads(6, work));
        collect();
        collect();
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn a_used_pool_can_be_moved_and_dropped() {
    isolated(|| {
        let (census, crew) = (Census::default(), Crew::new(3));
        let mut pools = Vec::new();
        for _ in 0..20 {
            let pool = Pool::new(census.maker());
            (0..3).for_each(|n| crew.on(n, || (0..10).for_each(|_| pool.put(census.make()))));
            pools.push(pool);
        }
        collect();
        pools.reverse();
        pools.iter().for_each(|pool| pool.put(census.make()));
        assert_eq!(census.live(), 20 * 31);
        pools.retain(|pool| pool.try_get().unwrap().id % 2 == 0);
        assert_eq!(census.live(), 10 * 30);
        collect();
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn pools_dropped_during_collects_drop_each_object_once() {
    isolated(|| {
        let census = Census::default();
        let churn = |_| {
            for _ in 0..2000 {
                let pool = Box::new(Pool::new(census.maker()));
                pool.prefill(12);
                let moved = *pool;
                drop(moved.lease());
            }
        };
        while_repeating(2, collect, || on_threads(3, churn));
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn zero_sized_objects_are_counted_exactly() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    struct Token;
    impl Drop for Token {
        fn drop(&mut self) {
            DROPS.fetch_add(1, SeqCst);
        }
    }

    let _pin = proc_pin();
    let pool = Pool::without_constructor();
    (0..100).for_each(|_| pool.put(Token));
    assert_eq!((0..30).filter_map(|_| pool.try_get()).count(), 30);
    assert_eq!((DROPS.load(SeqCst), pool.stats().idle), (30, 70));
    drop(pool);
    assert_eq!(DROPS.load(SeqCst), 100);
}

#[test]
fn over_aligned_and_large_objects_come_back_whole() {
    #[derive(Debug, PartialEq)]
    #[repr(align(4096))]
    struct Page(u8);

    fn round_trip<T: PartialEq + Send + 'static>(make: fn(u8) -> T) {
        let _pin = proc_pin();
        let pool = Pool::without_constructor();
        (0..20).for_each(|n| pool.put(make(n)));
        for n in iter::once(0).chain((1..20).rev()) {
            assert!(pool.try_get() == Some(make(n)));
        }
    }
    round_trip(Page);
    round_trip(|n| [n; 64 << 10]);
}

#[test]
fn a_lease_goes_back_unless_it_is_detached() {
    let _pin = proc_pin();
    let pool = Arc::new(Pool::new(String::new));
    pool.lease().push('a');
    pool.lease_owned().push('b');
    assert_eq!(format!("{0} {0:?}", pool.lease()), r#"ab "ab""#);
    pool.clear();
    drop(pool.attach("c".into()));
    assert_eq!(Lease::detach(pool.lease()), "c");
    pool.put("d".into());
    assert_eq!(OwnedLease::detach(pool.lease_owned()), "d");
    assert_eq!((pool.try_get(), Arc::strong_count(&pool)), (None, 1));
}

#[test]
fn an_owned_lease_keeps_its_pool_alive() {
    let census = Census::default();
    let lease = Arc::new(Pool::new(census.maker())).lease_owned();
    assert_eq!((lease.id, census.live()), (0, 1));
    std::thread::spawn(|| drop(lease)).join().unwrap();
    assert_eq!(census.live(), 0);
}

#[test]
fn pools_and_leases_cross_threads() {
    fn shared<T: Send + Sync>() {}
    fn sent<T: Send>() {}
    fn unwinds<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    shared::<Pool<std::cell::Cell<u8>>>();
    shared::<(
        Lease<'_, String>,
        OwnedLease<String>,
        ebbpool::BufferLease<'_>,
    )>();
    sent::<Lease<'_, std::cell::Cell<u8>>>();
    unwinds::<(Pool<String>, ebbpool::BufferPool)>();
}

#[test]
fn statistics_tell_where_each_object_came_from() {
    isolated(|| {
        let (pool, crew) = (Pool::new(|| 0), Crew::new(2));
        let read = || {
            let it = pool.stats();
            (it.misses, it.steals, it.victim_hits, it.expiries, it.idle)
        };
        assert_eq!(read(), (0, 0, 0, 0, 0));
        crew.on(0, || drop(Vec::from_iter((0..10).map(|_| pool.lease()))));
        assert_eq!(read(), (10, 0, 0, 0, 10));
        crew.on(0, || pool.get());
        crew.on(1, || (pool.get(), pool.get()));
        assert_eq!(read(), (10, 2, 0, 0, 7));
        collect();
        crew.on(1, || (pool.get(), pool.get(), pool.get()));
        assert_eq!(read(), (10, 2, 3, 0, 4));
        collect();
        assert_eq!(read(), (10, 2, 3, 4, 0));
        assert_eq!(ebbpool::runtime::stats().manual_cycles, 2);
    });
}

#[test]
fn a_fallible_constructor_can_give_an_owned_lease() {
    let _pin = proc_pin();
    let pool = Arc::new(Pool::without_constructor());
    let lease = |made: Result<u8, ()>| pool.get_or_try(|| made).map(|it| pool.attach_owned(it));
    assert!(lease(Err(())).is_err());
    drop(lease(Ok(7)));
    assert_eq!(*lease(Err(())).unwrap(), 7);
}

#[test]
fn a_drain_returns_every_object_wherever_it_lies() {
    isolated(|| {
        let (census, crew) = (Census::default(), Crew::new(12));
        let new = Policy::new;
        for (policy, kept) in [
            (new(), 0),
            (new().max_idle(50), 0),
            (new().min_idle(40), 16),
        ] {
            let pool = Pool::with_policy(census.maker(), policy);
            assert!(pool.drain().is_empty());
            // A minimum keeps these. The later ones lie in private slots, chains and both generations.
            pool.prefill(16);
            for _ in 0..2 {
                collect();
                (0..12).for_each(|n| crew.on(n, || pool.put(census.make())));
            }
            let drained = pool.drain();
            assert_eq!((drained.len(), census.live()), (24 + kept, 24 + kept));
            assert_eq!((pool.stats().idle, pool.try_get().is_none()), (0, true));
            assert_eq!(pool.prefill(50), 50);
        }
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn drained_objects_keep_their_layout_and_are_not_in_use() {
    #[derive(Debug, PartialEq)]
    #[repr(align(256))]
    struct Aligned(u8, String);
    let keeping = Policy::new().min_idle(usize::MAX);
    let pool = Pool::with_policy(|| Aligned(7, "seven".into()), keeping);
    let (_held, _) = (pool.lease(), pool.prefill(20));
    assert_eq!(pool.drain(), [(); 20].map(|()| Aligned(7, "seven".into())));
    assert_eq!(pool.stats().in_use, 1);

    let nothings = Pool::with_policy(|| (), Policy::new().min_idle(usize::MAX));
    assert_eq!((nothings.prefill(20), nothings.drain().len()), (20, 20));
}

#[test]
fn accumulators_that_are_drained_during_use_lose_nothing() {
    isolated(|| {
        let pool = Pool::with_policy(|| 0, Policy::new().min_idle(usize::MAX));
        let total = AtomicUsize::new(0);
        let gather = || _ = total.fetch_add(pool.drain().iter().sum(), SeqCst);
        let add = |_| (0..20_000).for_each(|_| *pool.lease() += 1);
        while_repeating(1, || (gather(), collect()).1, || on_threads(4, add));
        gather();
        assert_eq!(total.into_inner(), 80_000);
    });
}

#[test]
fn the_leases_that_may_fail_give_their_objects_back() {
    let _pin = proc_pin();
    let pool = Pool::without_constructor();
    assert!(pool.try_lease().is_none());
    assert_eq!(pool.lease_or_try(|| Err("no")).unwrap_err(), "no");
    let lease = pool.lease_or_try(|| Ok::<_, ()>(5)).unwrap();
    assert_eq!((*lease, pool.stats().in_use), (5, 1));
    drop(lease);
    assert_eq!(*pool.lease_or_try(|| Err(())).unwrap(), 5);
    assert_eq!(pool.try_lease().as_deref(), Some(&5));
    assert_eq!((pool.stats().idle, pool.stats().in_use), (1, 0));
}
