//! Dropping a pool whose objects a collect has expired.

use crate::common;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::Duration;

use common::{Census, Tracked, isolated, on_threads, wait_until, while_repeating};
use ebbpool::runtime::{collect, register_cleanup, set_auto_collect};
use ebbpool::{NoConstructor, Policy, Pool};

/// Runs a closure when it is dropped.
struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

fn on_drop(work: impl FnOnce() + Send + 'static) -> OnDrop {
    OnDrop(Some(Box::new(work)))
}

fn pool_of<T: Send>(objects: impl IntoIterator<Item = T>) -> Pool<T, NoConstructor> {
    let pool = Pool::without_constructor();
    objects.into_iter().for_each(|object| pool.put(object));
    pool
}

#[test]
fn no_destructor_runs_after_a_drop_that_met_the_pacer() {
    static BEGUN: AtomicUsize = AtomicUsize::new(0);
    static ENDED: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        let slow = || {
            BEGUN.fetch_add(1, SeqCst);
            thread::sleep(Duration::from_millis(1));
            ENDED.fetch_add(1, SeqCst);
        };
        let pool = pool_of((0..100).map(|_| on_drop(slow)));
        set_auto_collect(Some(Duration::from_millis(1)));
        wait_until(|| BEGUN.load(SeqCst) > 0);
        drop(pool);
        assert_eq!(ENDED.load(SeqCst), 100);
    });
}

/// Both orders are tried, as a collect may come to either pool first.
#[test]
fn a_drop_does_not_wait_behind_another_pools_destructor() {
    isolated(|| {
        for blocker_first in [true, false] {
            let (census, gate) = (Census::default(), Arc::new(Barrier::new(2)));
            let inside = Arc::clone(&gate);
            let blocker = || pool_of([on_drop(move || (0..2).for_each(|_| _ = inside.wait()))]);
            let tracked = || pool_of((0..100).map(|_| census.make()));
            let early = (!blocker_first).then(tracked);
            let (_blocker, tracked) = (blocker(), early.unwrap_or_else(tracked));
            let collector = thread::spawn(|| (0..2).for_each(|_| collect()));
            gate.wait();
            drop(tracked);
            assert_eq!(census.live(), 0);
            gate.wait();
            collector.join().unwrap();
        }
    });
}

#[test]
fn a_hook_may_drop_a_pool_that_its_own_cycle_has_expired() {
    static POOL: Mutex<Option<Pool<Tracked, NoConstructor>>> = Mutex::new(None);
    isolated(|| {
        let census = Census::default();
        *POOL.lock().unwrap() = Some(pool_of((0..10).map(|_| census.make())));
        collect();
        register_cleanup(move |_| {
            drop(POOL.lock().unwrap().take());
            assert_eq!(census.live(), 0);
        });
        collect();
    });
}

#[test]
fn two_expiries_may_each_drop_the_others_pool() {
    static POOLS: [Mutex<Option<Pool<OnDrop, NoConstructor>>>; 2] = [const { Mutex::new(None) }; 2];
    static BOTH: Barrier = Barrier::new(2);
    static BEGUN: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        let fill = |own: usize| {
            let work = move || {
                BEGUN.fetch_add(1, SeqCst);
                BOTH.wait();
                drop(POOLS[1 - own].lock().unwrap().take());
            };
            *POOLS[own].lock().unwrap() = Some(pool_of([on_drop(work)]));
        };
        fill(0);
        collect();
        fill(1);
        let first = thread::spawn(collect);
        wait_until(|| BEGUN.load(SeqCst) == 1);
        collect();
        first.join().unwrap();
        assert!(POOLS.iter().all(|it| it.lock().unwrap().is_none()));
    });
}

#[cfg(unix)]
#[test]
fn a_forked_child_does_not_wait_for_a_collector_that_stayed_behind() {
    static GATE: Barrier = Barrier::new(2);
    isolated(|| {
        let pool = Mutex::new(Some(pool_of([on_drop(|| {
            (0..2).for_each(|_| _ = GATE.wait())
        })])));
        let collector = thread::spawn(|| (0..2).for_each(|_| collect()));
        GATE.wait();
        common::forking::in_child(|| drop(pool.lock().unwrap().take()));
        GATE.wait();
        collector.join().unwrap();
    });
}

#[test]
fn drops_that_race_collects_leave_no_destructor_behind() {
    isolated(|| {
        let churn = |thread: usize| {
            for round in 0..300 {
                let closed = Arc::new(AtomicBool::new(false));
                let object = || {
                    let closed = Arc::clone(&closed);
                    on_drop(move || {
                        thread::yield_now();
                        assert!(!closed.load(SeqCst), "a destructor ran after the drop");
                    })
                };
                let pool = Pool::with_policy(object, Policy::new().min_idle(thread));
                pool.prefill(10);
                (0..round % 8).for_each(|_| thread::yield_now());
                drop(pool);
                closed.store(true, SeqCst);
                assert_eq!(Arc::strong_count(&closed), 1);
            }
        };
        while_repeating(2, collect, || on_threads(3, churn));
    });
}

/// A pool whose one object another thread is dropping. Its destructor does `work` once `GO` is set.
fn expiring_elsewhere(work: fn()) -> (Pool<OnDrop, NoConstructor>, thread::JoinHandle<()>) {
    static BEGUN: AtomicBool = AtomicBool::new(false);
    let pool = pool_of([on_drop(move || {
        BEGUN.store(true, SeqCst);
        wait_until(|| GO.load(SeqCst));
        work();
    })]);
    let collector = thread::spawn(|| (0..2).for_each(|_| collect()));
    wait_until(|| BEGUN.load(SeqCst));
    (pool, collector)
}

static GO: AtomicBool = AtomicBool::new(false);

#[test]
fn a_hook_does_not_wait_for_a_destructor_that_needs_the_world() {
    static OTHER: Pool<String> = Pool::new(String::new);
    isolated(|| {
        let (pool, collector) = expiring_elsewhere(|| drop(OTHER.lease()));
        let pool = Mutex::new(Some(pool));
        register_cleanup(move |_| {
            GO.store(true, SeqCst);
            drop(pool.lock().unwrap().take());
        });
        collect();
        collector.join().unwrap();
        assert_eq!(OTHER.stats().idle, 1);
    });
}

#[test]
fn a_pinned_thread_does_not_wait_for_a_destructor_that_collects() {
    isolated(|| {
        let (pool, collector) = expiring_elsewhere(collect);
        let pin = ebbpool::runtime::proc_pin();
        GO.store(true, SeqCst);
        drop((pool, pin));
        collector.join().unwrap();
        assert_eq!(ebbpool::runtime::stats().manual_cycles, 3);
    });
}
