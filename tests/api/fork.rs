//! Pools and collects in a child of `fork()`.

#![cfg(target_os = "linux")]

use crate::common;

use std::sync::{Mutex, OnceLock, mpsc};
use std::{iter, thread};

use common::forking::in_child;
use common::{Crew, PATIENCE, isolated, on_threads, while_repeating};
use ebbpool::runtime::{CollectError, collect, proc_pin, register_cleanup, stats, try_collect};
use ebbpool::{Policy, Pool};

static POOL: Pool<u64> = Pool::with_policy(|| 0, Policy::new().max_idle(1 << 20));

fn everything_works() {
    POOL.prefill(100);
    assert_eq!(stats().processors, 1);
    assert!(iter::from_fn(|| POOL.try_get()).count() >= 100);
    drop(Pool::new(String::new).lease());
    POOL.prefill(100);
    collect();
    assert!(POOL.stats().idle >= 100);
    collect();
    assert_eq!(POOL.stats().idle, 0);
    POOL.prefill(1);
    POOL.clear();
    assert_eq!(POOL.try_get(), None);
}

#[test]
fn while_another_thread_is_pinned() {
    isolated(|| {
        let crew = Crew::new(1);
        crew.on(0, || std::mem::forget(proc_pin()));
        crew.on(0, || POOL.prefill(5));
        in_child(|| {
            everything_works();
            on_threads(3, |_| drop(POOL.lease()));
            collect();
        });
        assert_eq!(POOL.stats().idle, 5);
    });
}

#[test]
fn while_another_thread_has_stopped_the_world() {
    isolated(|| {
        POOL.prefill(5);
        let (entered, in_hook) = mpsc::channel();
        let (resume, resumed) = mpsc::channel::<()>();
        let once = Mutex::new(Some(resumed));
        register_cleanup(move |_| {
            let resumed = once.lock().unwrap().take();
            if let Some(resumed) = resumed {
                entered.send(()).unwrap();
                resumed.recv().unwrap_err();
            }
        });
        let collector = thread::spawn(collect);
        in_hook.recv().unwrap();
        in_child(everything_works);
        drop(resume);
        collector.join().unwrap();
        assert_eq!(POOL.stats().idle, 5);
    });
}

#[test]
fn while_other_threads_use_pools_and_collect() {
    isolated(|| {
        let work = || {
            drop([(); 20].map(|()| POOL.lease()));
            drop(Pool::new(|| 0).lease());
        };
        work();
        let forks = || (0..50).for_each(|_| in_child(everything_works));
        while_repeating(2, work, || while_repeating(2, collect, forks));
    });
}

#[test]
fn a_programs_own_handlers_may_use_pools_and_wait_for_threads_that_do() {
    static CREW: OnceLock<Crew> = OnceLock::new();
    extern "C" fn in_parent() {
        // As when it takes a lock that another thread holds around a put.
        CREW.get().unwrap().on(0, || POOL.put(1));
        POOL.put(1);
    }
    extern "C" fn in_new_child() {
        POOL.put(1);
    }

    isolated(|| {
        // These come before the first use of a pool.
        // SAFETY: the handlers are safe functions.
        let status =
            unsafe { libc::pthread_atfork(Some(in_parent), Some(in_parent), Some(in_new_child)) };
        assert_eq!(status, 0);
        CREW.get_or_init(|| Crew::new(1)).on(0, || POOL.get());
        in_child(|| assert_eq!(POOL.stats().idle, 3));
        assert_eq!(POOL.stats().idle, 4);
    });
}

#[test]
fn the_forking_thread_keeps_its_pin() {
    isolated(|| {
        let pin = proc_pin();
        in_child(|| {
            assert_eq!(try_collect(PATIENCE), Err(CollectError::Pinned));
            drop(pin);
            everything_works();
        });
    });
}

/// `raise` runs the handler before it returns, so a test chooses just what the fork interrupts.
mod in_a_signal_handler {
    use std::os::unix::thread::JoinHandleExt;
    use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

    use common::forking::{assert_succeeds, fork};
    use common::{panic_message, wait_until};
    use ebbpool::runtime::embed::{exclusively, pinned};

    use super::*;

    const NONE: i32 = -1;
    /// What the handler's last `fork()` returned.
    static FORKED: AtomicI32 = AtomicI32::new(NONE);
    static CHILD_RETURNS: AtomicBool = AtomicBool::new(true);

    fn install_handler() {
        extern "C" fn handler(_: i32) {
            let child = fork();
            if child.is_none() && !CHILD_RETURNS.load(SeqCst) {
                exit(false);
            }
            FORKED.store(child.unwrap_or(0), SeqCst);
        }
        // SAFETY: no test sends the signal to a thread that is inside the C library's own locks.
        unsafe { libc::signal(libc::SIGUSR1, handler as *const () as usize) };
    }

    fn raise() {
        // SAFETY: the handler is installed.
        unsafe { libc::raise(libc::SIGUSR1) };
    }

    fn exit(failed: bool) -> ! {
        // SAFETY: this ends the child without running the parent's exit handlers.
        unsafe { libc::_exit(failed.into()) }
    }

    /// Runs `body` in the child that the handler made, and waits for it in the parent.
    fn then_in_child(body: fn()) {
        match FORKED.swap(NONE, SeqCst) {
            0 => exit(std::panic::catch_unwind(body).is_err()),
            child => assert_succeeds(child),
        }
    }

    #[test]
    fn that_interrupts_a_brief_pin_or_a_hold() {
        isolated(|| {
            install_handler();
            Crew::new(1).on(0, || POOL.prefill(5));
            // SAFETY: the closure stands for an operation that a signal interrupts.
            unsafe { pinned(|_| raise()) };
            then_in_child(everything_works);

            let crew = Crew::new(1);
            crew.on(0, || drop(POOL.lease()));
            exclusively(raise).unwrap();
            then_in_child(everything_works);
            drop(crew);
            everything_works();
        });
    }

    #[test]
    fn that_another_pin_waits_for_leaves_a_child_that_refuses_pools() {
        static ENTERED: AtomicBool = AtomicBool::new(false);
        isolated(|| {
            install_handler();
            let wait_for_fork = |_| {
                ENTERED.store(true, SeqCst);
                wait_until(|| FORKED.load(SeqCst) != NONE);
            };
            // SAFETY: the closure stands for one that waits for a lock which the other pin has.
            let other = thread::spawn(move || unsafe { pinned(wait_for_fork) });
            wait_until(|| ENTERED.load(SeqCst));
            // SAFETY: the closure stands for an operation that a signal interrupts.
            unsafe { pinned(|_| raise()) };
            if FORKED.load(SeqCst) != 0 {
                other.join().unwrap();
            }
            then_in_child(|| {
                assert!(panic_message(|| POOL.put(1)).contains("forked by a signal handler"));
                assert!(panic_message(collect).contains("forked by a signal handler"));
                in_child(|| ());
            });
            everything_works();
        });
    }

    #[test]
    fn at_any_instruction() {
        static DONE: AtomicBool = AtomicBool::new(false);
        // None of them allocates, as glibc's own `fork()` would wait for an interrupted `malloc`.
        let steps: [fn(); 3] = [
            // SAFETY: the closure calls nothing.
            || unsafe { pinned(|_| ()) },
            || drop(proc_pin()),
            || exclusively(|| ()).unwrap(),
        ];
        isolated(|| {
            install_handler();
            CHILD_RETURNS.store(false, SeqCst);
            let (ready, started) = mpsc::sync_channel(steps.len());
            let threads = steps.map(|step| {
                let ready = ready.clone();
                thread::spawn(move || {
                    step();
                    ready.send(()).unwrap();
                    while !DONE.load(SeqCst) {
                        step();
                    }
                })
            });
            assert_eq!(started.iter().take(steps.len()).count(), steps.len());
            while_repeating(1, collect, || {
                for thread in threads.iter().cycle().take(90) {
                    // SAFETY: the thread runs until `DONE`.
                    unsafe { libc::pthread_kill(thread.as_pthread_t() as _, libc::SIGUSR1) };
                    wait_until(|| FORKED.load(SeqCst) != NONE);
                    assert_succeeds(FORKED.swap(NONE, SeqCst));
                }
            });
            DONE.store(true, SeqCst);
            threads.into_iter().for_each(|it| it.join().unwrap());
        });
    }
}
