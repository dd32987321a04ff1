//! Pools and collects in a child of `fork()`.

#![cfg(target_os = "linux")]

mod common;

use std::sync::{Mutex, mpsc};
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
