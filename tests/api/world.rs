//! Processors, pins, collects and cleanup hooks.

use crate::common;

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use std::{mem, thread};

use common::{Census, Crew, PATIENCE, isolated, on_threads, panic_message, while_repeating};
use ebbpool::Pool;
use ebbpool::runtime::{
    Barrier, CollectError, ProcPin, collect, embed, proc_pin, register_cleanup, stats, try_collect,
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

#[test]
fn no_panic_payload_is_dropped_while_the_world_is_stopped() {
    static COLLECTED: Mutex<Vec<Result<(), CollectError>>> = Mutex::new(Vec::new());
    struct Payload;
    impl Drop for Payload {
        fn drop(&mut self) {
            let result = try_collect(PATIENCE);
            COLLECTED.lock().unwrap().push(result);
        }
    }

    isolated(|| {
        for _ in 0..3 {
            let once = AtomicBool::new(true);
            register_cleanup(move |_| {
                if once.swap(false, SeqCst) {
                    std::panic::panic_any(Payload);
                }
            });
        }
        assert!(std::panic::catch_unwind(collect).is_err_and(|it| it.is::<Payload>()));
        assert_eq!(*COLLECTED.lock().unwrap(), [Ok(()); 3]);
    });
}

/// The indices that `try_pinned` and `try_pinned_with_any_barrier` give.
fn tries() -> [Option<usize>; 2] {
    let [mut fence_free, mut any] = [None; 2];
    // SAFETY: the closure calls nothing.
    unsafe { embed::try_pinned(|id| fence_free = Some(id)) };
    // SAFETY: as above.
    unsafe { embed::try_pinned_with_any_barrier(|id| any = Some(id)) };
    [fence_free, any]
}

#[test]
fn an_inlined_pin_declines_until_a_full_one_has_found_the_gate_open() {
    for barrier in ["auto", "fence"] {
        common::isolated_with(&[("EBBPOOL_BARRIER", barrier)], || {
            let fence_free = stats().barrier == Barrier::Membarrier;
            let crew = Crew::new(70);
            let check = |id| {
                assert_eq!(tries(), [None; 2]);
                // SAFETY: the closure calls nothing.
                assert_eq!(unsafe { embed::pinned(|id| id) }, id);
                assert_eq!(tries(), [fence_free.then_some(id), Some(id)]);
            };
            let check_crew = || [0, 69].map(|id| crew.on(id, || check(id)));
            check_crew();
            check(70);
            collect();
            check_crew();
            embed::exclusively(|| assert_eq!(crew.on(0, tries), [None; 2])).unwrap();
            check_crew();
        });
    }
}

#[test]
fn a_brief_pin_ends_when_its_closure_panics() {
    isolated(|| {
        // SAFETY: the panic machinery here uses no pool.
        let full = || unsafe { embed::pinned(|_| panic!("full")) };
        // SAFETY: as above.
        let inlined = || unsafe { embed::try_pinned_with_any_barrier(|_| panic!("inlined")) };
        assert_eq!(panic_message(full), "full");
        assert_eq!(try_collect(SHORT), Ok(()));
        drop(Pool::new(|| 0).lease());
        assert_eq!(panic_message(inlined), "inlined");
        assert_eq!(try_collect(SHORT), Ok(()));
    });
}

#[test]
fn a_nested_hold_panics_and_reopens_the_gate() {
    isolated(|| {
        let nested = || embed::exclusively(|| embed::exclusively(|| ()));
        assert!(panic_message(nested).contains("cannot nest"));
        assert_eq!(embed::exclusively(|| 1), Ok(1));
    });
}

#[test]
fn a_switch_follows_the_rules_of_settings() {
    let report = "ebbpool: ignoring A_SWITCH=\"1\": expected `on` or `off`\n";
    let cases = [
        (" On", true, ""),
        ("OFF ", false, ""),
        (" ", true, ""),
        ("1", true, report),
    ];
    for (value, expected, complaint) in cases {
        let stderr = common::isolated_with(&[("A_SWITCH", value)], || {
            let switch = embed::Switch::new("A_SWITCH");
            assert_eq!([switch.is_on(), switch.is_on()], [expected; 2]);
        });
        assert!(stderr.is_none_or(|text| text == complaint));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_thread_that_is_bound_to_one_core_counts_them_all() {
    isolated(|| {
        const SIZE: usize = size_of::<libc::cpu_set_t>();
        // SAFETY: all zeros is the empty set, and each call stays within the set's size.
        let all = unsafe {
            let mut set = mem::zeroed();
            assert_eq!(libc::sched_getaffinity(0, SIZE, &mut set), 0);
            libc::CPU_COUNT(&set) as usize
        };
        on_threads(1, |_| {
            // SAFETY: as above.
            unsafe {
                let mut set = mem::zeroed();
                libc::CPU_SET(libc::sched_getcpu() as usize, &mut set);
                assert_eq!(libc::sched_setaffinity(0, SIZE, &set), 0);
            }
            assert_eq!(embed::cores(), all);
        });
    });
}
