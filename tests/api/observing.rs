//! Hit counts, named pools, and the switch that turns pooling off.

use crate::common;

use common::{Census, Crew, isolated, isolated_with, on_threads, while_repeating};
use ebbpool::runtime::collect;
use ebbpool::{BufferPool, Policy, Pool, named_pools, set_pooling};

#[test]
fn hits_count_every_get_that_found_an_object() {
    isolated(|| {
        let (pool, crew) = (Pool::new(String::new), Crew::new(2));
        crew.on(0, || {
            (0..1000).for_each(|_| drop([(); 3].map(|()| pool.lease())))
        });
        crew.on(1, || drop(pool.get()));
        collect();
        crew.on(0, || drop(pool.get()));
        (0..2).for_each(|_| collect());
        let it = pool.stats();
        assert_eq!(
            (it.hits, it.misses, it.steals, it.victim_hits),
            (2999, 3, 1, 1)
        );
    });
}

fn named(name: &'static str) -> Pool<String> {
    Pool::with_policy(String::new, Policy::new().name(name))
}

#[test]
fn named_pools_are_listed_from_first_use_until_dropped() {
    isolated(|| {
        let (twin, other, _unused) = (named("twin"), named("twin"), named("unused"));
        let built = Pool::builder(String::new).name("built").build();
        let buffers = BufferPool::with_name(1 << 20, "buffers");
        let nameless = Pool::new(String::new);
        assert_eq!(named_pools(), []);

        drop((twin.lease(), other.lease(), built.get(), nameless.lease()));
        drop([100, 100, 5000].map(|size| buffers.lease(size)));
        for idle in [3, 3, 0, 0] {
            let twins = ("twin", twin.stats());
            let all = [
                ("buffers", buffers.stats()),
                ("built", built.stats()),
                twins,
                twins,
            ];
            assert_eq!((named_pools(), buffers.stats().idle), (all.to_vec(), idle));
            collect();
        }
        drop((other, built, buffers));
        assert_eq!(named_pools(), [("twin", twin.stats())]);
    });
}

#[test]
fn the_list_can_be_read_while_pools_come_and_go() {
    isolated(|| {
        let stays = named("stays");
        drop(stays.lease());
        let churn = || {
            let pools = [(); 20].map(|()| named("goes"));
            pools.iter().for_each(|pool| drop(pool.lease()));
            collect();
        };
        let list = || (0..300).for_each(|_| assert_eq!(named_pools().last().unwrap().0, "stays"));
        while_repeating(2, churn, list);
    });
}

#[test]
fn turning_pooling_off_reaches_pools_in_full_swing() {
    isolated(|| {
        let census = Census::default();
        let policies = [Policy::new(), Policy::new().min_idle(usize::MAX)];
        let pools = policies.map(|policy| Pool::with_policy(census.maker(), policy));
        let buffers = BufferPool::new(1 << 20);
        let work = || {
            for _ in 0..1000 {
                pools.iter().for_each(|pool| drop(pool.lease()));
                drop(buffers.lease(100));
            }
        };
        for _ in 0..2 {
            work();
            assert_eq!((census.live(), buffers.stats().idle), (2, 1));
            let (made, refusals) = (census.made(), buffers.stats().refusals);
            set_pooling(false);
            work();
            assert_eq!((census.live(), census.made() - made), (0, 2 * 999));
            assert_eq!(buffers.stats().refusals - refusals, 1000);
            assert_eq!(pools[0].prefill(3), 0);
            set_pooling(true);
        }
    });
}

fn is_pooling() -> bool {
    let pool = Pool::without_constructor();
    pool.put(1);
    pool.try_get().is_some()
}

#[test]
fn the_variable_turns_pooling_off_unless_code_overrides_it() {
    isolated_with(&[("EBBPOOL_POOLING", " OfF ")], || {
        assert!(!is_pooling());
        set_pooling(true);
        assert!(is_pooling());
    });
    isolated_with(&[("EBBPOOL_POOLING", "off")], || {
        set_pooling(true);
        assert!(is_pooling());
    });
}

#[test]
fn an_unusable_value_is_reported_once_and_leaves_pooling_on() {
    let stderr = isolated_with(&[("EBBPOOL_POOLING", "never")], || {
        on_threads(8, |_| assert!(is_pooling()));
    });
    let report = "ebbpool: ignoring EBBPOOL_POOLING=\"never\"";
    assert!(stderr.is_none_or(|text| text.starts_with(report) && text.lines().count() == 1));
}

#[test]
fn in_use_counts_what_is_handed_out_and_not_yet_returned() {
    isolated(|| {
        let pool = Pool::with_policy(String::new, Policy::new().max_idle(256));
        let in_use = || pool.stats().in_use;
        assert_eq!((pool.prefill(300), in_use()), (256, 0));
        let mut held = Vec::from_iter((0..100).map(|_| pool.lease()));
        assert_eq!(in_use(), 100);
        pool.clear();
        assert_eq!((pool.try_get(), in_use()), (None, 100));
        assert!(pool.get_or_try(|| Err(())).is_err());
        held.push(pool.attach(pool.get_or_try(|| Ok::<_, ()>(String::new())).unwrap()));
        held.extend((0..200).map(|_| pool.lease()));
        let detached = ebbpool::Lease::detach(held.pop().unwrap());
        assert_eq!(in_use(), 301);
        drop(held);
        (0..2).for_each(|_| collect());
        assert_eq!(in_use(), 1);
        pool.put(detached);
        assert_eq!(in_use(), 0);
        pool.put(String::new());
        assert_eq!(in_use(), 0);
    });
}
