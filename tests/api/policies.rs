//! Resets, filters, limits, `clear` and `prefill`.

use crate::common;

use std::iter;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use common::{Census, Crew, Tracked, isolated, on_threads, panic_message, while_repeating};
use ebbpool::runtime::{self, collect, proc_pin};
use ebbpool::{NoConstructor, Policy, Pool};

#[test]
fn the_filter_sees_an_object_before_the_reset() {
    static TEXTS: Pool<String> = Pool::with_policy(
        String::new,
        Policy::new().reset(String::clear).filter(|it| it.len() < 5),
    );
    let _pin = proc_pin();
    TEXTS.put("too long".into());
    assert_eq!((TEXTS.try_get(), TEXTS.stats().refusals), (None, 1));
    TEXTS.put("ok".into());
    let text = TEXTS.try_get().unwrap();
    assert_eq!((text.len(), text.capacity()), (0, 2));
}

fn limited(limit: usize) -> Pool<Tracked, NoConstructor> {
    Pool::with_policy(NoConstructor, Policy::new().max_idle(limit))
}

#[test]
fn a_limit_counts_private_slots_and_victims() {
    isolated(|| {
        let (census, crew, pool) = (Census::default(), Crew::new(8), limited(5));
        let put_everywhere = || (0..8).for_each(|n| crew.on(n, || pool.put(census.make())));
        put_everywhere();
        assert_eq!((census.live(), pool.stats().refusals), (5, 3));
        collect();
        put_everywhere();
        assert_eq!((census.live(), pool.stats().refusals), (5, 11));
        collect();
        assert_eq!(census.live(), 0);
        put_everywhere();
        assert_eq!(census.live(), 5);
    });
}

#[test]
fn a_limit_of_zero_turns_pooling_off() {
    let (census, pool) = (Census::default(), limited(0));
    pool.put(census.make());
    assert_eq!(census.live(), 0);

    let empties = Pool::with_policy(Vec::<u8>::new, Policy::new().max_idle_bytes(0, Vec::len));
    drop(empties.lease());
    assert_eq!(empties.try_get(), None);
}

#[test]
fn room_that_an_idle_processor_made_serves_the_others() {
    isolated(|| {
        let (census, crew, pool) = (Census::default(), Crew::new(3), limited(10));
        for n in [0, 1, 2, 0] {
            crew.on(n, || {
                (0..15).for_each(|_| pool.put(census.make()));
                assert_eq!(iter::from_fn(|| pool.try_get()).count(), 10);
            });
        }
    });
}

#[test]
fn a_byte_limit_goes_by_the_size_at_return() {
    let _pin = proc_pin();
    let pool = Pool::with_policy(NoConstructor, Policy::new().max_idle_bytes(100, |n| *n));
    [60, 50, usize::MAX, 30, 10, 0]
        .into_iter()
        .for_each(|n| pool.put(n));
    assert_eq!((pool.stats().idle_bytes, pool.stats().refusals), (100, 3));
    assert_eq!(pool.try_get(), Some(10));
    assert_eq!(pool.stats().idle_bytes, 90);
    [11, usize::MAX, 10].into_iter().for_each(|n| pool.put(n));
    assert_eq!(
        Vec::from_iter(iter::from_fn(|| pool.try_get())),
        [10, 30, 60]
    );
}

#[test]
fn the_largest_limit_works() {
    let _pin = proc_pin();
    let (census, pool) = (Census::default(), limited(usize::MAX));
    (0..100).for_each(|_| pool.put(census.make()));
    assert_eq!(census.live(), 100);

    // It acts as 2³⁰ − 1 on a 32-bit target.
    let most = usize::MAX / 4;
    let policy = Policy::new().max_idle_bytes(usize::MAX, |size| *size);
    let pool = Pool::with_policy(NoConstructor, policy);
    [most + 1, most, 1].into_iter().for_each(|it| pool.put(it));
    assert_eq!((pool.stats().idle_bytes, pool.stats().refusals), (most, 2));
}

#[test]
fn two_limits_are_a_clear_error() {
    let both = || {
        Policy::<String>::new()
            .max_idle(1)
            .max_idle_bytes(1, String::len)
    };
    assert!(panic_message(both).contains("one limit"));
}

#[test]
fn a_limit_holds_under_contention_and_loses_no_room() {
    const LIMIT: usize = 16;
    const THREADS: usize = 4;
    isolated(|| {
        let (census, pool) = (Census::default(), limited(LIMIT));
        let most = AtomicUsize::new(0);
        let pause = std::sync::Barrier::new(THREADS);
        let work = |thread: usize| {
            for round in 0..300 {
                for step in 0..40 {
                    (0..(round + step + thread) % 9).for_each(|_| drop(pool.try_get()));
                    (0..(round * thread + step) % 11).for_each(|_| pool.put(census.make()));
                }
                pause.wait();
                most.fetch_max(census.live(), SeqCst);
                pause.wait();
            }
        };
        while_repeating(1, collect, || on_threads(THREADS, work));
        assert!(most.into_inner() <= LIMIT);

        pool.clear();
        common::wait_until(|| {
            pool.put(census.make());
            census.live() == LIMIT
        });
        pool.put(census.make());
        assert_eq!(census.live(), LIMIT);
    });
}

#[test]
fn clear_drops_everything_of_one_pool_and_ages_no_other() {
    isolated(|| {
        let (census, crew, pool) = (Census::default(), Crew::new(4), limited(80));
        let other = Pool::without_constructor();
        let fill = || (0..40).for_each(|n| crew.on(n % 4, || pool.put(census.make())));
        other.put(7);
        fill();
        collect();
        fill();
        // Nobody's pin delays it.
        crew.on(0, || std::mem::forget(proc_pin()));
        let _pin = proc_pin();
        pool.clear();
        assert_eq!((census.live(), pool.stats().expiries), (0, 0));
        assert_eq!(
            (other.try_get(), runtime::stats().manual_cycles),
            (Some(7), 1)
        );
        fill();
        fill();
        assert_eq!(census.live(), 80);
    });
}

#[test]
fn clear_races_users_and_collects() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        let work =
            |_| (0..5000).for_each(|n| drop(Vec::from_iter((0..n % 20).map(|_| pool.lease()))));
        while_repeating(1, collect, || {
            while_repeating(2, || pool.clear(), || on_threads(3, work));
        });
        pool.clear();
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn prefilled_objects_serve_any_thread_and_obey_the_policy() {
    isolated(|| {
        let pool = Pool::with_policy(|| 1, Policy::new().reset(|n| *n = 2).max_idle(10));
        assert_eq!(pool.prefill(25), 10);
        let taken = Crew::new(1).on(0, || Vec::from_iter(iter::from_fn(|| pool.try_get())));
        assert_eq!(taken, [2; 10]);
    });
}

#[test]
fn a_built_pool_captures_its_settings_and_has_the_plain_type() {
    struct State {
        texts: Pool<String>,
    }
    let (size, prefix) = (100, String::from("> "));
    let texts = Pool::builder(move || String::with_capacity(size))
        .reset(move |text| text.replace_range(.., &prefix))
        .filter(move |text| text.capacity() <= size)
        .max_idle_bytes(10 * size, move |text| text.capacity() + size)
        .min_idle(usize::MAX)
        .build();
    let state = std::sync::Arc::new(State { texts });
    on_threads(1, |_| assert_eq!(state.texts.prefill(20), 5));
    let mut text: ebbpool::Lease<'_, String> = state.texts.lease();
    assert_eq!((text.as_str(), text.capacity()), ("> ", 100));
    text.reserve(1000);
    drop(text);
    assert_eq!(state.texts.stats().idle_bytes, 800);

    let both = || {
        Pool::builder(String::new)
            .max_idle(1)
            .max_idle_bytes(1, String::len)
    };
    assert!(panic_message(both).contains("one limit"));
}

#[test]
fn debug_shows_the_reset_and_the_filter_of_a_policy_or_a_builder() {
    let builder = || Pool::builder(String::new);
    let by_policy = Pool::with_policy(String::new as fn() -> _, Policy::new().reset(String::clear));
    for (pool, shown) in [
        (builder().build(), "reset: false, filter: false"),
        (by_policy, "reset: true, filter: false"),
        (
            builder().reset(String::clear).build(),
            "reset: true, filter: false",
        ),
        (
            builder().filter(|_| true).build(),
            "reset: false, filter: true",
        ),
    ] {
        assert!(format!("{pool:?}").contains(shown), "{pool:?}");
    }
}
