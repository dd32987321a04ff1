//! Spawning through a `Handle`.

use std::cell::RefCell;
use std::fmt::Debug;
use std::future::pending;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use ebbpool::runtime::{Handle, JoinHandle, Runtime, block_on, spawn};

use crate::common::{Census, wait_until};
use crate::{OnDrop, receive, with_workers};

/// A runtime whose one worker is called `name-0`.
fn named(name: &str) -> Runtime {
    let builder = Runtime::builder().workers(1).thread_name(name);
    builder.build().unwrap()
}

async fn worker_name() -> String {
    thread::current().name().unwrap().to_owned()
}

fn of_a_dropped_runtime() -> Handle {
    with_workers(1).handle()
}

#[track_caller]
fn assert_cancelled<T>(task: JoinHandle<T>) {
    assert!(task.is_finished());
    assert!(block_on(task.try_join()).is_err_and(|error| error.is_cancelled()));
}

#[test]
fn it_can_be_cloned_shared_and_printed() {
    fn print(handle: impl Clone + Send + Sync + Debug + UnwindSafe + RefUnwindSafe) -> String {
        format!("{handle:?}")
    }
    assert_eq!(print(of_a_dropped_runtime()), "Handle { .. }");
}

#[test]
fn a_spawn_inside_unblock_stays_in_its_runtime_and_ends_with_it() {
    let runtime = named("own");
    let (name, endless) = block_on(runtime.spawn(async {
        let handle = Handle::current();
        blocking::unblock(move || {
            assert!(Handle::try_current().is_none());
            (handle.spawn(worker_name()), handle.spawn(pending::<()>()))
        })
        .await
    }));
    assert_eq!(block_on(name), "own-0");
    drop(runtime);
    assert_cancelled(endless);
}

#[test]
fn outside_a_runtime_only_current_falls_back_to_the_default_one() {
    assert!(Handle::try_current().is_none());
    assert!(block_on(async { Handle::try_current() }).is_none());
    let in_its_task = block_on(spawn(async { Handle::try_current() })).unwrap();
    for handle in [Handle::current(), in_its_task] {
        assert!(block_on(handle.spawn(worker_name())).starts_with("ebbpool-work-"));
    }
}

#[test]
fn the_innermost_block_on_is_current() {
    let (outer, inner) = (named("outer"), named("inner"));
    let current = || block_on(Handle::try_current().unwrap().spawn(worker_name()));
    outer.block_on(async {
        assert_eq!(current(), "outer-0");
        assert_eq!(inner.block_on(async { current() }), "inner-0");
        assert_eq!(block_on(async { current() }), "outer-0");
    });
    assert!(Handle::try_current().is_none());
}

#[test]
fn a_task_can_spawn_on_any_runtime_and_stays_in_its_own() {
    let (own, other) = (named("own"), named("other"));
    let (other, dropped) = (other.handle(), of_a_dropped_runtime());
    let names = own.spawn(async move {
        let late = dropped.spawn(worker_name()).try_join().await;
        assert!(late.unwrap_err().is_cancelled());
        let there = other.spawn(worker_name()).await;
        [there, Handle::current().spawn(worker_name()).await]
    });
    assert_eq!(block_on(names), ["other-0", "own-0"]);
}

#[test]
fn a_late_spawn_drops_its_future_without_a_poll() {
    let (handle, census) = (of_a_dropped_runtime(), Census::default());
    let (small, large) = (census.make(), (census.make(), [0_u8; 4096]));
    let small = handle.spawn(async move { small });
    let large = handle.spawn(async move { large });
    assert_eq!(census.dropped(), 2);
    small.abort();
    assert_cancelled(small);
    assert_cancelled(large);
}

#[test]
fn a_late_futures_destructor_may_panic() {
    let guard = OnDrop(|| panic!("in a destructor"));
    let task = of_a_dropped_runtime().spawn(async move { drop(guard) });
    assert!(block_on(task.try_join()).unwrap_err().is_panic());
    assert!(Handle::try_current().is_none());
}

#[test]
fn what_a_late_futures_destructor_spawns_is_cancelled_too() {
    let (report, reports) = mpsc::channel();
    let guard = OnDrop(move || {
        report.send(spawn(async {})).unwrap();
        report.send(Handle::current().spawn(async {})).unwrap();
    });
    assert_cancelled(of_a_dropped_runtime().spawn(async move { drop(guard) }));
    assert_cancelled(receive(&reports));
    assert_cancelled(receive(&reports));
}

#[test]
fn a_task_that_has_dropped_its_runtime_spawns_only_cancelled_tasks() {
    let (runtime, (give, take)) = (with_workers(2), mpsc::channel::<Runtime>());
    let owner = runtime.spawn(async move {
        drop(receive(&take));
        [Handle::current().spawn(async {})]
    });
    give.send(runtime).unwrap();
    let [late] = block_on(owner);
    wait_until(|| late.is_finished());
    assert_cancelled(late);
}

#[test]
fn spawns_that_race_with_the_drop_are_all_cancelled() {
    for round in 0..200 {
        let (runtime, census) = (with_workers(1 + round % 3), Census::default());
        let start = Arc::new(Barrier::new(3));
        let spawners = [(); 2].map(|()| {
            let (handle, make, start) = (runtime.handle(), census.maker(), Arc::clone(&start));
            thread::spawn(move || {
                start.wait();
                let objects = (0..100).map(|_| make());
                let hold = |object| async move { (pending::<()>().await, object) };
                Vec::from_iter(objects.map(|object| handle.spawn(hold(object))))
            })
        });
        start.wait();
        drop(runtime);
        for spawner in spawners {
            (spawner.join().unwrap().into_iter()).for_each(assert_cancelled);
        }
        assert_eq!((census.made(), census.live()), (200, 0));
    }
}

#[test]
fn threads_that_never_stop_spawning_do_not_hold_up_the_drop() {
    let (runtime, stop) = (with_workers(2), AtomicBool::new(false));
    let (handle, start) = (runtime.handle(), Barrier::new(4));
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                start.wait();
                while !stop.load(Relaxed) {
                    handle.spawn(async {});
                }
            });
        }
        start.wait();
        let _stop = OnDrop(|| stop.store(true, Relaxed));
        let dropping = scope.spawn(|| drop(runtime));
        wait_until(|| dropping.is_finished());
    });
}

#[test]
fn it_works_in_thread_local_destructors() {
    thread_local!(static AT_EXIT: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });

    let (runtime, (report, reports)) = (named("own"), mpsc::channel());
    let spawn_at_exit = || {
        let (handle, report) = (runtime.handle(), report.clone());
        let at_exit = OnDrop(move || {
            let task = handle.spawn(worker_name());
            report.send((Handle::try_current(), task)).unwrap();
        });
        move || AT_EXIT.set(Some(Box::new(at_exit)))
    };

    thread::spawn(spawn_at_exit()).join().unwrap();
    let (current, task) = receive(&reports);
    assert!(current.is_none());
    assert_eq!(block_on(task), "own-0");

    // A worker's destructors run when it has taken its last task.
    let on_worker = spawn_at_exit();
    block_on(runtime.spawn(async { on_worker() }));
    drop(runtime);
    let (current, task) = receive(&reports);
    assert!(current.is_none());
    assert_cancelled(task);
}
