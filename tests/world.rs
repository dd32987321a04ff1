//! Processors, pins, collects and cleanup hooks.

mod common;

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use std::{mem, thread};

use common::{Census, Crew, PATIENCE, isolated, on_threads, panic_message, while_repeating};
use ebbpool::Pool;
use ebbpool::runtime::{
    CollectError, ProcPin, collect, proc_pin, register_cleanup, stats, try_collect,
};

const SHORT: Duration = Duration::from_millis(30);

#[track_caller]
fn assert_blocked_by(id: usize) {
    let error = try_collect(SHORT).unwrap_err();
    assert!(matches!(error, CollectError::TimedOut { processor, .. } if processor == id));
    assert!(error.to_string().contains(&format!("processor {id} ")));
}

#[test]
fn processors_are_dense_and_distinct() {
    isolated(|| {
        let crew = Crew::new(100);
        let ids = (0..100).map(|n| crew.on(n, || proc_pin().id()));
        assert!(ids.eq(0..100));
        assert_eq!(stats().processors, 100);
        drop(crew);
        assert_eq!(stats().processors, 0);
    });
}

#[test]
fn collecting_is_an_error_until_the_last_pin_ends() {
    isolated(|| {
        let (outer, inner) = (proc_pin(), proc_pin());
        drop(outer);
        assert_eq!(try_collect(PATIENCE), Err(CollectError::Pinned));
        assert!(panic_message(collect).contains("while this thread is pinned"));
        drop(inner);
        assert_eq!(try_collect(Duration::ZERO), Ok(()));
        assert_eq!(try_collect(Duration::MAX), Ok(()));
        let stats = stats();
        assert_eq!(stats.manual_cycles, 2);
        assert!(Duration::ZERO < stats.last_pause && stats.last_pause <= stats.longest_pause);
    });
}

#[test]
fn no_pin_is_alive_while_a_hook_runs() {
    static PINNED: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        register_cleanup(|_| (0..100).for_each(|_| assert_eq!(PINNED.load(SeqCst), 0)));
        let pin = || {
            let _pin = proc_pin();
            PINNED.fetch_add(1, SeqCst);
            let _nested = proc_pin();
            PINNED.fetch_sub(1, SeqCst);
        };
        while_repeating(3, pin, || (0..300).for_each(|_| collect()));
    });
}

#[test]
fn hooks_run_in_order_and_their_deferred_work_after_the_restart() {
    isolated(|| {
        let (log, events) = mpsc::channel();
        for name in ["a", "b"] {
            let log = log.clone();
            register_cleanup(move |stopped| {
                log.send(format!("stopped {name}")).unwrap();
                let log = log.clone();
                stopped.defer(move || {
                    on_threads(1, |_| drop(proc_pin()));
                    log.send(format!("running {name}")).unwrap();
                });
            });
        }
        collect();
        let expected = ["stopped a", "stopped b", "running a", "running b"];
        assert_eq!(Vec::from_iter(events.try_iter()), expected);
    });
}

#[test]
fn statistics_can_be_read_and_other_collects_time_out_while_the_world_is_stopped() {
    isolated(|| {
        register_cleanup(|_| {
            on_threads(1, |_| {
                assert_eq!(stats().manual_cycles, 0);
                assert_eq!(try_collect(SHORT), Err(CollectError::Busy));
            });
        });
        collect();
    });
}

#[test]
fn a_leaked_pin_is_named_and_the_other_threads_keep_running() {
    isolated(|| {
        let leak = || {
            let pin = proc_pin();
            let id = pin.id();
            mem::forget(pin);
            id
        };
        let id = thread::spawn(leak).join().unwrap();
        assert_blocked_by(id);

        // These never return, and keep trying to stop the world.
        (0..4).for_each(|_| drop(thread::spawn(collect)));
        assert_blocked_by(id);
        let pool = Pool::new(String::new);
        on_threads(3, |_| {
            for _ in 0..50 {
                assert_ne!(proc_pin().id(), id);
                (0..1000).for_each(|_| drop(pool.lease()));
                thread::sleep(Duration::from_millis(1));
            }
        });
        assert_eq!(stats().manual_cycles, 0);
    });
}

#[test]
fn a_pinned_thread_can_wait_for_one_that_needs_the_pool() {
    isolated(|| {
        let pool = Pool::new(String::new);
        let pin = proc_pin();
        let collector = thread::spawn(collect);
        for _ in 0..30 {
            on_threads(1, |_| drop(pool.lease()));
            drop(pool.lease());
            thread::sleep(Duration::from_millis(1));
        }
        assert!(!collector.is_finished());
        drop(pin);
        collector.join().unwrap();
        assert_eq!(stats().manual_cycles, 1);
    });
}

#[test]
fn a_thread_that_spins_outside_a_pin_does_not_delay_a_collect() {
    isolated(|| {
        let (pool, started) = (Pool::new(|| 0), AtomicBool::new(false));
        let spin = || {
            if !started.load(SeqCst) {
                pool.put(1);
                started.store(true, SeqCst);
            }
        };
        while_repeating(1, spin, || {
            common::wait_until(|| started.load(SeqCst));
            assert_eq!(try_collect(Duration::ZERO), Ok(()));
        });
    });
}

#[test]
fn pool_users_progress_while_many_threads_collect_in_tight_loops() {
    for collectors in ["1", "8"] {
        common::isolated_with(&[("COLLECTORS", collectors)], || {
            let census = Census::default();
            let pool = Pool::new(census.maker());
            let work = |_| (0..200_000).for_each(|_| drop((pool.lease(), pool.lease())));
            while_repeating(collectors.parse().unwrap(), collect, || {
                on_threads(3, work);
                // Each collector gets its turn, too.
                (0..20).for_each(|_| collect());
            });
            drop(pool);
            assert_eq!(census.live(), 0);
        });
    }
}

#[test]
fn a_hook_may_pin_and_use_pools_but_not_collect() {
    static POOL: Pool<u8> = Pool::new(|| 0);
    isolated(|| {
        POOL.put(1);
        let result = Arc::new(Mutex::new(None));
        let seen = Arc::clone(&result);
        register_cleanup(move |_| {
            drop(proc_pin());
            POOL.put(POOL.get() + 1);
            Pool::new(String::new).prefill(2);
            assert!(panic_message(collect).contains("inside a cleanup hook"));
            *seen.lock().unwrap() = Some(try_collect(PATIENCE));
        });
        collect();
        assert_eq!(*result.lock().unwrap(), Some(Err(CollectError::InsideHook)));
        assert_eq!(POOL.get(), 2);
    });
}

#[test]
fn a_hook_that_keeps_a_pin_stops_the_cycle_before_the_next_hook() {
    thread_local!(static KEPT: RefCell<Option<ProcPin>> = const { RefCell::new(None) });
    isolated(|| {
        let once = AtomicBool::new(true);
        register_cleanup(move |_| KEPT.set(once.swap(false, SeqCst).then(proc_pin)));
        let census = Census::default();
        let pool = Pool::new(census.maker());
        pool.prefill(3);
        assert_eq!(try_collect(PATIENCE), Err(CollectError::HookKeptPin));
        KEPT.take();
        collect();
        assert_eq!(census.live(), 3);
        collect();
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn a_collect_outlasts_long_pins_that_overlap() {
    isolated(|| {
        let turn = AtomicUsize::new(0);
        let hold = || {
            let _pin = proc_pin();
            let stagger = turn.fetch_add(1, SeqCst) as u64 * 13 % 40;
            thread::sleep(Duration::from_millis(100 + stagger));
        };
        while_repeating(8, hold, || {
            common::wait_until(|| turn.load(SeqCst) > 24);
            assert_eq!(try_collect(PATIENCE), Ok(()));
        });
    });
}

#[test]
fn deferred_work_may_collect_before_the_pools_have_released_theirs() {
    isolated(|| {
        let armed = Arc::new(AtomicBool::new(false));
        let trigger = Arc::clone(&armed);
        register_cleanup(move |stopped| {
            if trigger.swap(false, SeqCst) {
                stopped.defer(collect);
            }
        });
        let census = Census::default();
        let pool = Pool::new(census.maker());
        pool.prefill(3);
        collect();
        pool.prefill(3);
        armed.store(true, SeqCst);
        collect();
        assert_eq!(census.live(), 0);
    });
}
