//! The pacer's timer, its thread and its setting.

use crate::common;

use common::{Census, isolated, isolated_with, panic_message, wait_until};
use ebbpool::Pool;
use ebbpool::runtime::{auto_collect, collect, proc_pin, set_auto_collect, stats};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{panic, thread};

const VARIABLE: &str = "EBBPOOL_AUTO_COLLECT";
const SHORT: Duration = Duration::from_millis(5);
const HOUR: Duration = Duration::from_secs(3600);

/// Gives a wrong cycle or wake-up many periods in which to happen.
fn linger() {
    thread::sleep(SHORT * 20);
}

/// Pools two objects and waits for the pacer to drop them.
fn assert_idle_objects_expire() {
    let census = Census::default();
    let pool = Pool::new(census.maker());
    pool.put(census.make());
    pool.put(census.make());
    wait_until(|| census.live() == 0);
}

#[test]
fn idle_objects_go_in_two_timer_cycles_and_then_the_cycles_stop() {
    isolated_with(&[(VARIABLE, "5ms")], || {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        for round in 1..=3 {
            let start = Instant::now();
            pool.put(census.make());
            wait_until(|| census.live() == 0);
            assert!(start.elapsed() >= SHORT * 2);
            linger();
            assert_eq!(stats().timer_cycles, round * 2);
        }
    });
}

#[test]
fn the_variable_is_read_leniently_and_a_bad_value_is_reported_once() {
    let ten_seconds = Some(Duration::from_secs(10));
    for (value, period, reports) in [
        ("", ten_seconds, 0),
        (" OFF ", None, 0),
        ("250MS", Some(Duration::from_millis(250)), 0),
        ("0s", ten_seconds, 1),
        ("soon", ten_seconds, 1),
    ] {
        let stderr = isolated_with(&[(VARIABLE, value)], || {
            thread::scope(|scope| {
                for _ in 0..4 {
                    scope.spawn(|| assert_eq!(auto_collect(), period));
                }
            });
        });
        if let Some(stderr) = stderr {
            assert_eq!(stderr.lines().count(), reports, "{stderr}");
            let names_all = |line: &str| [VARIABLE, value, "`off`"].map(|word| line.contains(word));
            assert!(stderr.lines().all(|line| names_all(line) == [true; 3]));
        }
    }
}

#[test]
fn a_zero_period_is_refused_and_the_extremes_work() {
    isolated(|| {
        set_auto_collect(Some(HOUR));
        let message = panic_message(|| set_auto_collect(Some(Duration::ZERO)));
        assert!(message.contains("above zero"), "{message}");
        assert_eq!(auto_collect(), Some(HOUR));

        set_auto_collect(Some(Duration::MAX));
        let pool = Pool::new(|| 0);
        pool.put(1);
        linger();
        assert_eq!(stats().timer_cycles, 0);
        set_auto_collect(Some(Duration::from_nanos(1)));
        assert_idle_objects_expire();
    });
}

#[test]
fn turning_it_on_ages_what_is_already_held() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        pool.put(census.make());
        set_auto_collect(Some(SHORT));
        wait_until(|| census.live() == 0);
    });
}

#[test]
fn the_timer_finishes_what_a_manual_collect_began() {
    isolated(|| {
        set_auto_collect(Some(HOUR));
        let census = Census::default();
        let pool = Pool::new(census.maker());
        pool.put(census.make());
        collect();
        set_auto_collect(Some(SHORT));
        wait_until(|| census.live() == 0);
        assert_eq!(stats().timer_cycles, 1);
    });
}

#[test]
fn no_arming_is_lost_among_collects_and_changes_of_the_setting() {
    isolated(|| {
        let period = Some(Duration::from_millis(1));
        let census = Census::default();
        let pool = Pool::new(census.maker());
        for _ in 0..100 {
            thread::scope(|scope| {
                scope.spawn(|| pool.put(census.make()));
                scope.spawn(collect);
                set_auto_collect(None);
                set_auto_collect(period);
            });
            wait_until(|| census.live() == 0);
        }
    });
}

#[test]
fn it_survives_panicking_destructors() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    /// Panics when dropped, with a payload that does the same, this many times over.
    struct Bomb(u8);
    impl Drop for Bomb {
        fn drop(&mut self) {
            DROPS.fetch_add(1, SeqCst);
            match self.0 {
                0 => panic::resume_unwind(Box::new(())),
                more => panic::panic_any(Bomb(more - 1)),
            }
        }
    }

    isolated_with(&[(VARIABLE, "5ms")], || {
        let pool = Pool::new(|| Bomb(0));
        pool.put(Bomb(1));
        wait_until(|| DROPS.load(SeqCst) == 2);
        assert_idle_objects_expire();
    });
}

#[test]
fn a_destructor_that_never_returns_does_not_delay_exit() {
    struct Stuck(mpsc::Sender<Option<String>>);
    impl Drop for Stuck {
        fn drop(&mut self) {
            let name = thread::current().name().map(str::to_owned);
            self.0.send(name).unwrap();
            loop {
                thread::park();
            }
        }
    }

    isolated_with(&[(VARIABLE, "5ms")], || {
        static POOL: Pool<Stuck> = Pool::new(|| unreachable!());
        let (sender, dropping) = mpsc::channel();
        POOL.put(Stuck(sender));
        assert_eq!(dropping.recv().unwrap().unwrap(), "ebbpool-pacer");
    });
}

#[test]
fn a_destructor_may_turn_the_pacer_off() {
    struct Switch;
    impl Drop for Switch {
        fn drop(&mut self) {
            set_auto_collect(None);
        }
    }

    isolated_with(&[(VARIABLE, "5ms")], || {
        let pool = Pool::new(|| Switch);
        pool.put(Switch);
        wait_until(|| auto_collect().is_none());
        set_auto_collect(Some(SHORT));
        assert_idle_objects_expire();
    });
}

#[test]
fn a_long_pin_is_reported_once_and_collecting_resumes_after_it() {
    let stderr = isolated_with(&[(VARIABLE, "5ms")], || {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        let pin = proc_pin();
        pool.put(census.make());
        // Long enough for two attempts to time out. Another thread uses the pool all the while.
        let use_pool = || {
            for _ in 0..330 {
                drop(pool.lease());
                thread::sleep(Duration::from_millis(10));
            }
        };
        thread::scope(|scope| scope.spawn(use_pool).join().unwrap());
        assert_eq!(stats().timer_cycles, 0);
        drop(pin);
        wait_until(|| census.live() == 0);
    });
    if let Some(stderr) = stderr {
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
        assert!(stderr.contains("processor 0 stayed pinned"), "{stderr}");
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use super::*;
    use common::forking::in_child;
    use std::fs;
    use std::path::PathBuf;

    /// The directories in `/proc` of the threads that bear the pacer's name.
    fn pacers() -> Vec<PathBuf> {
        let tasks = fs::read_dir("/proc/self/task").unwrap();
        let named = |task: &PathBuf| {
            fs::read_to_string(task.join("comm")).is_ok_and(|name| name == "ebbpool-pacer\n")
        };
        let tasks = tasks.map(|task| task.unwrap().path());
        tasks.filter(named).collect()
    }

    #[test]
    fn the_thread_lives_from_the_first_put_until_it_is_turned_off() {
        isolated(|| {
            set_auto_collect(Some(HOUR));
            let pool = Pool::new(|| 0);
            let object = pool.get();
            collect();
            linger();
            assert!(pacers().is_empty());

            pool.put(object);
            wait_until(|| pacers().len() == 1);
            set_auto_collect(None);
            wait_until(|| pacers().is_empty());

            for _ in 0..100 {
                set_auto_collect(None);
                set_auto_collect(Some(HOUR));
            }
            linger();
            wait_until(|| pacers().len() == 1);
        });
    }

    #[test]
    fn with_off_there_is_no_thread() {
        isolated(|| {
            let pool = Pool::new(|| 0);
            pool.put(1);
            collect();
            linger();
            assert!(pacers().is_empty());
            assert_eq!(pool.get(), 1);
        });
    }

    #[test]
    fn while_nothing_is_held_the_thread_never_wakes() {
        isolated_with(&[(VARIABLE, "5ms")], || {
            assert_idle_objects_expire();
            let status = pacers()[0].join("status");
            let switches = || {
                let status = fs::read_to_string(&status).unwrap();
                let lines = status.lines().filter(|line| line.contains("ctxt_switches"));
                lines.collect::<String>()
            };
            // Longer than the gap between two looks for memory pressure.
            wait_until(|| {
                let before = switches();
                thread::sleep(Duration::from_millis(1200));
                !before.is_empty() && switches() == before
            });
        });
    }

    #[test]
    #[cfg(target_pointer_width = "64")]
    fn a_thread_that_cannot_start_is_reported_once() {
        // No address space has room for this stack. The harness then runs the test on its main thread.
        let vars = [(VARIABLE, "5ms"), ("RUST_MIN_STACK", "1152921504606846976")];
        let stderr = isolated_with(&vars, || {
            let census = Census::default();
            let pool = Pool::new(census.maker());
            pool.put(census.make());
            collect();
            collect();
            assert_eq!(census.live(), 0);
        });
        if let Some(stderr) = stderr {
            assert_eq!(stderr.matches("cannot start the pacer").count(), 1);
        }
    }

    #[test]
    fn a_start_that_failed_under_seccomp_is_tried_again() {
        static POOL: Pool<u8> = Pool::new(|| 0);
        let cases: [(&str, fn()); 2] = [
            ("a new thread", || common::on_threads(1, |_| _ = POOL.get())),
            ("a manual collect", collect),
        ];
        for (name, retry) in cases {
            isolated_with(&[(VARIABLE, "5ms"), ("CASE", name)], || {
                drop(proc_pin());
                let crew = common::Crew::new(1);
                crew.on(0, || {
                    common::seccomp::refuse(libc::SYS_clone3, libc::EAGAIN);
                    common::seccomp::refuse(libc::SYS_clone, libc::EAGAIN);
                    POOL.put(1);
                });
                assert!(pacers().is_empty());
                retry();
                wait_until(|| POOL.stats().expiries == 1);
            });
        }
    }

    #[test]
    fn a_forked_child_gets_a_pacer_at_its_first_pin() {
        isolated(|| {
            set_auto_collect(Some(SHORT * 40));
            let census = Census::default();
            let pool = Pool::new(census.maker());
            pool.put(census.make());
            wait_until(|| pacers().len() == 1);
            linger();
            in_child(|| {
                assert!(pacers().is_empty());
                drop(proc_pin());
                wait_until(|| pool.stats().idle == 0);
                assert_eq!(pacers().len(), 1);
            });
            wait_until(|| census.live() == 0);

            // The parent's thread is parked now.
            linger();
            set_auto_collect(Some(SHORT));
            in_child(assert_idle_objects_expire);
        });
    }

    #[test]
    fn a_refused_barrier_is_reported_once_and_nothing_is_lost() {
        let stderr = isolated_with(&[("EBBPOOL_BARRIER", "auto")], || {
            static POOL: Pool<u8> = Pool::new(|| 0);
            POOL.put(7);
            if stats().barrier != ebbpool::runtime::Barrier::Membarrier {
                return eprintln!("skipped: no membarrier");
            }
            common::seccomp::refuse(libc::SYS_membarrier, libc::EPERM);
            set_auto_collect(Some(SHORT));
            // Long enough for a second attempt.
            thread::sleep(Duration::from_millis(1500));
            assert_eq!((stats().timer_cycles, POOL.get()), (0, 7));
        });
        if let Some(stderr) = stderr.filter(|stderr| !stderr.contains("skipped")) {
            assert_eq!(stderr.lines().count(), 1, "{stderr}");
            assert!(stderr.contains("EBBPOOL_BARRIER=fence"), "{stderr}");
        }
    }
}
