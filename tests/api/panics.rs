//! User code that panics, or that comes back into the library.

use crate::common;

use std::panic::panic_any;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use common::{Census, Tracked, isolated, on_threads, panic_message};
use ebbpool::runtime::{collect, proc_pin, register_cleanup};
use ebbpool::{NoConstructor, Policy, Pool};

#[test]
fn a_constructor_that_panics_leaves_the_pool_usable() {
    isolated(|| {
        let fail = AtomicBool::new(true);
        let pool = Pool::new(|| assert!(!fail.swap(false, SeqCst), "no object"));
        assert_eq!(panic_message(|| pool.get()), "no object");
        collect();
        drop(pool.lease());
        assert_eq!(pool.stats().idle, 1);
    });
}

/// Each policy function panics on objects with even numbers.
fn faulty_pools(census: &Census) -> [Pool<Tracked, impl Fn() -> Tracked>; 3] {
    fn check(object: &Tracked) -> usize {
        assert!(object.id % 2 == 1, "bad object");
        1
    }
    [
        Policy::new().max_idle(1).reset(|it| _ = check(it)),
        Policy::new().max_idle(1).filter(|it| check(it) == 1),
        Policy::new().max_idle_bytes(1, check),
    ]
    .map(|policy| Pool::with_policy(census.maker(), policy))
}

#[test]
fn a_policy_function_that_panics_costs_only_that_object() {
    let census = Census::default();
    for pool in faulty_pools(&census) {
        assert_eq!(panic_message(|| drop(pool.lease())), "bad object");
        assert_eq!(census.live(), 0);
        let _pin = proc_pin();
        drop(pool.lease());
        assert_eq!((census.live(), pool.stats().idle), (1, 1));
    }
}

#[test]
fn a_policy_function_that_panics_during_unwinding_does_not_abort() {
    let census = Census::default();
    for pool in faulty_pools(&census) {
        let unwind = || {
            let _lease = pool.lease();
            panic!("first");
        };
        assert_eq!(panic_message(unwind), "first");
        drop(census.make());
        assert_eq!(census.live(), 0);
    }
}

/// Every third one panics when dropped.
struct Bomb(Tracked);

impl Drop for Bomb {
    fn drop(&mut self) {
        assert!(self.0.id % 3 != 0, "boom");
    }
}

fn bombs(census: &Census) -> Pool<Bomb, NoConstructor> {
    let pool = Pool::with_policy(NoConstructor, Policy::new().max_idle(20));
    (0..20).for_each(|_| pool.put(Bomb(census.make())));
    pool
}

#[test]
fn destructors_that_panic_do_not_save_the_other_objects() {
    isolated(|| {
        let census = Census::default();
        let pools = [bombs(&census), bombs(&census)];
        collect();
        assert_eq!(panic_message(collect), "boom");
        assert_eq!(census.live(), 0);

        (0..20).for_each(|_| pools[0].put(Bomb(census.make())));
        assert_eq!(census.live(), 20);
        assert_eq!(panic_message(|| pools[0].clear()), "boom");
        assert_eq!(panic_message(|| drop(bombs(&census))), "boom");
        assert_eq!(census.live(), 0);
        collect();
    });
}

#[test]
fn destructors_that_panic_during_unwinding_do_not_abort() {
    struct CollectOnDrop;
    impl Drop for CollectOnDrop {
        fn drop(&mut self) {
            collect();
            collect();
        }
    }

    isolated(|| {
        let census = Census::default();
        let unwind = || {
            let _expiring = bombs(&census);
            let _collect = CollectOnDrop;
            let dropped = bombs(&census);
            let _refused = [(); 3].map(|()| dropped.attach(Bomb(census.make())));
            panic!("first");
        };
        assert_eq!(panic_message(unwind), "first");
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn a_panic_whose_payload_panics_when_dropped_is_contained() {
    struct Payload(bool);
    impl Drop for Payload {
        fn drop(&mut self) {
            if self.0 {
                panic_any(Payload(false));
            }
        }
    }
    struct Thrower(#[expect(dead_code, reason = "it counts the drop")] Tracked);
    impl Drop for Thrower {
        fn drop(&mut self) {
            static FIRST: AtomicBool = AtomicBool::new(true);
            assert!(!FIRST.swap(false, SeqCst), "boom");
            panic_any(Payload(true));
        }
    }

    let census = Census::default();
    let pool = Pool::without_constructor();
    let _pin = proc_pin();
    (0..5).for_each(|_| pool.put(Thrower(census.make())));
    assert_eq!(panic_message(|| drop(pool)), "boom");
    assert_eq!(census.live(), 0);
}

#[test]
fn a_hook_that_panics_does_not_stop_the_cycle() {
    isolated(|| {
        register_cleanup(|stopped| {
            stopped.defer(|| panic!("deferred"));
            panic!("hook");
        });
        let census = Census::default();
        let pool = Pool::new(census.maker());
        pool.prefill(10);
        assert_eq!([(); 2].map(|()| panic_message(collect)), ["hook"; 2]);
        assert_eq!(census.live(), 0);
        on_threads(1, |_| drop(pool.lease()));
        assert_eq!(census.live(), 1);
    });
}

/// Would fail or hang inside a pin, or while the world is stopped.
fn come_back_in(pool: &Pool<Reentrant, impl Fn() -> Reentrant>) {
    static OTHER: Pool<String> = Pool::new(String::new);
    static BUDGET: AtomicUsize = AtomicUsize::new(300);
    static DEPTH: AtomicUsize = AtomicUsize::new(0);
    let spend = |left: usize| left.checked_sub(1);
    if DEPTH.fetch_add(1, SeqCst) < 3 && BUDGET.fetch_update(SeqCst, SeqCst, spend).is_ok() {
        on_threads(1, |_| drop(OTHER.lease()));
        drop(pool.lease());
        collect();
        OTHER.clear();
    }
    DEPTH.fetch_sub(1, SeqCst);
}

type Maker = Box<dyn Fn() -> Reentrant + Send + Sync>;
static REENTERED: OnceLock<Pool<Reentrant, Maker>> = OnceLock::new();

struct Reentrant(#[expect(dead_code, reason = "it counts the drop")] Tracked);

fn reenter() -> bool {
    come_back_in(REENTERED.get().unwrap());
    true
}

impl Drop for Reentrant {
    fn drop(&mut self) {
        reenter();
    }
}

#[test]
fn user_code_may_use_any_pool_and_collect() {
    let policies = [
        ("none", Policy::new()),
        ("reset", Policy::new().reset(|_| _ = reenter())),
        ("filter", Policy::new().filter(|_| !reenter())),
        (
            "size",
            Policy::new().max_idle_bytes(2, |_| reenter().into()),
        ),
    ];
    for (name, policy) in policies {
        common::isolated_with(&[("POLICY", name)], || {
            let census = Census::default();
            let make = census.maker();
            let maker: Maker = Box::new(move || {
                reenter();
                Reentrant(make())
            });
            let pool = REENTERED.get_or_init(|| Pool::with_policy(maker, policy));
            while census.dropped() < 400 {
                pool.prefill(3);
                collect();
            }
            common::wait_until(|| {
                collect();
                census.live() == 0
            });
        });
    }
}

#[test]
fn an_expiring_object_may_own_the_last_handle_to_its_pool() {
    struct Owner(#[expect(dead_code, reason = "held to be dropped")] (Arc<Owners>, Tracked));
    type Owners = Pool<Owner, NoConstructor>;

    isolated(|| {
        let census = Census::default();
        let pool = Arc::new(Owners::without_constructor());
        (0..10).for_each(|_| pool.put(Owner((Arc::clone(&pool), census.make()))));
        drop(pool);
        collect();
        collect();
        assert_eq!(census.live(), 0);
    });
}
