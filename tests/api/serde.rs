//! Both kinds of statistics, through the `serde` feature.

#![cfg(feature = "serde")]

use crate::common;

use std::time::Duration;

use common::isolated;
use ebbpool::runtime::{self, Barrier};
use ebbpool::{Policy, Pool, Stats};
use serde_json::{from_value, json, to_value};

#[test]
fn a_pools_statistics_go_by_their_field_names_and_come_back() {
    isolated(|| {
        let policy = Policy::new().max_idle_bytes(100, String::capacity);
        let pool = Pool::with_policy(|| String::with_capacity(64), policy);
        (0..3).for_each(|_| drop(pool.lease()));
        pool.put(String::with_capacity(200));
        let expected = json!({
            "hits": 2, "misses": 1, "steals": 0, "victim_hits": 0,
            "refusals": 1, "expiries": 0, "idle": 1, "idle_bytes": 64, "in_use": 0,
            "regrown": 0,
        });
        assert_eq!(to_value(pool.stats()).unwrap(), expected);
        assert_eq!(from_value::<Stats>(expected).unwrap(), pool.stats());
    });
}

#[test]
fn the_runtimes_statistics_come_back() {
    isolated(|| {
        runtime::collect();
        let stats = runtime::stats();
        let value = to_value(stats).unwrap();
        assert_eq!(value["manual_cycles"], 1);
        assert_eq!(
            value["last_pause"]["nanos"],
            stats.last_pause.subsec_nanos()
        );
        assert_eq!(from_value::<runtime::Stats>(value).unwrap(), stats);
    });
}

#[test]
fn a_barrier_is_written_as_it_is_displayed() {
    for barrier in [Barrier::Membarrier, Barrier::Fence] {
        assert_eq!(to_value(barrier).unwrap(), barrier.to_string());
    }
}

#[test]
fn a_reading_from_another_version_may_lack_fields_or_have_more() {
    let pool: Stats = from_value(json!({ "misses": 3, "unheard_of": 1 })).unwrap();
    assert_eq!((pool.misses, pool.hits), (3, 0));

    let world: runtime::Stats = from_value(json!({ "trims": 3, "unheard_of": 1 })).unwrap();
    assert_eq!((world.trims, world.timer_cycles), (3, 0));
    assert_eq!(
        (world.last_pause, world.barrier),
        (Duration::ZERO, Barrier::Fence)
    );
}
