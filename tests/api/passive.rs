//! Passive pools age whenever anything collects. `guest/host.rs` shows what they leave alone.

use crate::common;

use std::thread;
use std::time::Duration;

use common::{Census, Tracked, isolated_with, wait_until};
use ebbpool::runtime::set_auto_collect;
use ebbpool::{NoConstructor, Policy, Pool};

const VARIABLE: &str = "EBBPOOL_AUTO_COLLECT";

static PASSIVE: Pool<Tracked, NoConstructor> =
    Pool::with_policy(NoConstructor, Policy::new().passive());

/// Twice, as the pacer goes to sleep in between.
fn assert_objects_expire() {
    for _ in 0..2 {
        let census = Census::default();
        PASSIVE.put(census.make());
        wait_until(|| census.live() == 0);
        thread::sleep(Duration::from_millis(50));
    }
}

#[test]
fn a_period_in_the_environment_ages_them() {
    isolated_with(&[(VARIABLE, "5ms")], assert_objects_expire);
}

#[test]
fn a_period_that_is_set_later_ages_what_they_hold() {
    isolated_with(&[(VARIABLE, "")], || {
        let census = Census::default();
        PASSIVE.put(census.make());
        set_auto_collect(Some(Duration::from_millis(5)));
        wait_until(|| census.live() == 0);
        assert_objects_expire();
    });
}

#[test]
fn the_pacer_that_another_pool_starts_ages_them() {
    isolated_with(&[(VARIABLE, "")], || {
        let census = Census::default();
        PASSIVE.put(census.make());
        Pool::new(|| 0).put(1);
        // It takes two default periods.
        wait_until(|| census.live() == 0);
    });
}

#[test]
fn they_take_fences_until_something_else_registers_for_membarrier() {
    use ebbpool::runtime::{Barrier, embed, stats};

    let census = Census::default();
    let puts_are_fence_free = || {
        (0..2).for_each(|_| PASSIVE.put(census.make()));
        let mut ran = false;
        // SAFETY: the closure calls nothing.
        unsafe { embed::try_pinned(|_| ran = true) };
        ran
    };
    for period in ["", "off"] {
        isolated_with(&[(VARIABLE, period)], || {
            assert!(!puts_are_fence_free());
            let is_registered = stats().barrier == Barrier::Membarrier;
            assert_eq!(puts_are_fence_free(), is_registered);
        });
    }
}
