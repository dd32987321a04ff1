//! `stop_pacer` waits for the pacer's thread, unless that thread could be waiting for the caller.

use crate::common;

use common::{Census, isolated, on_threads, wait_until};
use ebbpool::Pool;
use ebbpool::runtime::{
    auto_collect, collect, proc_pin, register_cleanup, set_auto_collect, stop_pacer,
};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

const SHORT: Option<Duration> = Some(Duration::from_millis(1));

/// Runs its closure when it is dropped.
struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|work| work());
    }
}

fn on_drop(work: impl FnOnce() + Send + 'static) -> OnDrop {
    OnDrop(Some(Box::new(work)))
}

static POOL: Pool<OnDrop> = Pool::new(|| OnDrop(None));

/// Returns once the pacer is in a destructor, which waits for the sender to go and then runs `rest`.
fn hold_pacer(rest: impl FnOnce() + Send + 'static) -> mpsc::Sender<()> {
    let (entered, inside) = mpsc::channel();
    let (release, released) = mpsc::channel();
    POOL.put(on_drop(move || {
        entered.send(()).unwrap();
        released.recv().unwrap_err();
        rest();
    }));
    set_auto_collect(SHORT);
    inside.recv().unwrap();
    release
}

/// Checks that the pacer is off, and that it can be stopped for good and started again.
fn assert_off_and_restartable() {
    wait_until(|| auto_collect().is_none());
    stop_pacer();
    let census = Census::default();
    let pool = Pool::new(census.maker());
    pool.put(census.make());
    set_auto_collect(SHORT);
    wait_until(|| census.live() == 0);
    stop_pacer();
}

#[test]
fn every_caller_waits_for_a_destructor_that_has_begun() {
    static DONE: AtomicBool = AtomicBool::new(false);

    isolated(|| {
        drop(hold_pacer(|| {
            thread::sleep(Duration::from_millis(200));
            DONE.store(true, SeqCst);
        }));
        on_threads(3, |_| {
            stop_pacer();
            assert!(DONE.load(SeqCst));
        });
        assert_off_and_restartable();
    });
}

#[test]
fn beside_a_blocked_destructor_pools_work_and_drop_objects_on_the_calling_thread() {
    isolated(|| {
        let _held = hold_pacer(|| ());
        let (sender, dropped_on) = mpsc::channel();
        let object = || {
            let sender = sender.clone();
            on_drop(move || sender.send(thread::current().id()).unwrap())
        };
        let assert_dropped_here = || assert_eq!(dropped_on.try_recv(), Ok(thread::current().id()));

        POOL.put(object());
        drop(POOL.lease());
        (0..2).for_each(|_| collect());
        assert_dropped_here();

        let pool = Pool::builder(|| OnDrop(None)).max_idle(1).build();
        (0..2).for_each(|_| pool.put(object()));
        assert_dropped_here();
        pool.clear();
        assert_dropped_here();
        pool.put(object());
        drop(pool);
        assert_dropped_here();
    });
}

#[test]
fn turning_it_on_again_ends_the_wait() {
    isolated(|| {
        let _held = hold_pacer(|| ());
        let stopper = thread::spawn(stop_pacer);
        wait_until(|| auto_collect().is_none());
        set_auto_collect(SHORT);
        stopper.join().unwrap();
    });
}

#[test]
fn it_returns_in_a_destructor_on_the_pacers_thread() {
    isolated(|| {
        drop(hold_pacer(stop_pacer));
        assert_off_and_restartable();
    });
}

#[test]
fn it_returns_in_a_hook_on_the_pacers_thread() {
    static CALLED: AtomicBool = AtomicBool::new(false);

    isolated(|| {
        register_cleanup(|_| (!CALLED.swap(true, SeqCst)).then(stop_pacer).unwrap_or(()));
        POOL.put(OnDrop(None));
        set_auto_collect(SHORT);
        assert_off_and_restartable();
    });
}

#[test]
fn it_returns_in_a_thread_local_destructor_of_the_pacers_thread() {
    thread_local! {
        static LOCAL: Cell<Option<OnDrop>> = const { Cell::new(None) };
    }

    isolated(|| {
        let (called, returned) = mpsc::channel();
        let stop = move || (stop_pacer(), called.send(())).1.unwrap();
        drop(hold_pacer(|| LOCAL.set(Some(on_drop(stop)))));
        stop_pacer();
        returned.recv().unwrap();
        assert_off_and_restartable();
    });
}

#[test]
fn it_returns_in_a_pin_that_the_pacer_waits_for() {
    isolated(|| {
        let held = hold_pacer(collect);
        let pin = proc_pin();
        drop(held);
        stop_pacer();
        drop(pin);
        assert_off_and_restartable();
    });
}

#[test]
fn it_returns_in_a_hook_on_another_thread() {
    static CALLED: AtomicBool = AtomicBool::new(false);

    isolated(|| {
        let held = hold_pacer(|| ());
        register_cleanup(|_| (!CALLED.swap(true, SeqCst)).then(stop_pacer).unwrap_or(()));
        collect();
        drop(held);
        assert_off_and_restartable();
    });
}

#[test]
fn it_returns_in_a_destructor_that_another_threads_collect_runs() {
    isolated(|| {
        let held = hold_pacer(|| ());
        POOL.put(on_drop(stop_pacer));
        collect();
        collect();
        drop(held);
        assert_off_and_restartable();
    });
}

/// Each object's destructor stops the pacer, whether that thread or the pool's drop runs it.
#[test]
fn it_returns_in_the_destructors_of_a_pool_that_is_dropped_while_it_expires() {
    isolated(|| {
        for _ in 0..20 {
            let pool = Pool::new(|| OnDrop(None));
            for _ in 0..10 {
                pool.put(on_drop(|| {
                    stop_pacer();
                    thread::sleep(Duration::from_millis(1));
                }));
            }
            set_auto_collect(SHORT);
            wait_until(|| auto_collect().is_none());
            drop(pool);
            stop_pacer();
        }
    });
}

#[test]
fn it_returns_in_a_thread_local_destructor_that_starts_the_pacer() {
    thread_local! {
        static LOCAL: Cell<Option<OnDrop>> = const { Cell::new(None) };
    }

    isolated(|| {
        set_auto_collect(SHORT);
        let start_and_stop = || (POOL.put(OnDrop(None)), stop_pacer()).1;
        on_threads(1, |_| LOCAL.set(Some(on_drop(start_and_stop))));
        assert_off_and_restartable();
    });
}

#[test]
fn it_returns_in_a_hold_that_the_pacer_waits_for() {
    isolated(|| {
        let held = hold_pacer(collect);
        let stop = || {
            drop(held);
            stop_pacer();
        };
        ebbpool::runtime::embed::exclusively(stop).unwrap();
        assert_off_and_restartable();
    });
}
