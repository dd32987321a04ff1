//! Dropping a runtime.

use std::cell::RefCell;
use std::future::pending;
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use ebbpool::runtime::{self, Runtime, block_on, spawn, yield_now};

use crate::common::{Census, PATIENCE, Tracked, isolated, wait_until};
use crate::scheduling::on_each_worker;
use crate::{OnDrop, export_waker, receive, with_workers};

async fn hold_for_ever(_object: Tracked) {
    pending().await
}

#[test]
fn it_cancels_waiting_queued_and_yielding_tasks() {
    let (runtime, census) = (with_workers(2), Census::default());
    let (wakers, polls) = mpsc::channel();
    for _ in 0..100 {
        let (object, wakers) = (census.make(), wakers.clone());
        runtime.spawn(async move { (export_waker(wakers).await, object) });
        let object = census.make();
        runtime.spawn(async move {
            let _object = object;
            loop {
                yield_now().await;
            }
        });
    }
    // A foreign waker holds half of the waiting tasks, and nothing at all holds the rest.
    let mut foreign: Vec<_> = (0..100).map(|_| receive(&polls)).collect();
    foreign.truncate(50);
    let queued: Vec<_> = (0..1_000)
        .map(|_| runtime.spawn(hold_for_ever(census.make())))
        .collect();

    drop(runtime);
    assert_eq!((census.made(), census.live()), (1_200, 0));
    for task in queued {
        assert!(task.is_finished());
        task.abort();
        assert!(block_on(task.try_join()).unwrap_err().is_cancelled());
    }
    for waker in foreign {
        waker.wake_by_ref();
        waker.wake();
    }
    assert!(polls.try_recv().is_err());
}

#[test]
fn a_finished_tasks_output_outlives_it() {
    let runtime = with_workers(1);
    let task = runtime.spawn(async { "kept" });
    wait_until(|| task.is_finished());
    drop(runtime);
    assert_eq!(block_on(task), "kept");
}

#[test]
fn tasks_that_destructors_spawn_meanwhile_are_cancelled_too() {
    let (runtime, census) = (with_workers(2), Census::default());
    for _ in 0..100 {
        let make = census.maker();
        let respawn = OnDrop(move || drop(spawn(hold_for_ever(make()))));
        runtime.spawn(async move { (pending::<()>().await, respawn) });
    }
    drop(runtime);
    assert_eq!((census.made(), census.live()), (100, 0));
}

#[test]
fn a_blocked_task_is_released_by_the_cancelling_of_another() {
    let runtime = with_workers(2);
    let ((sender, receiver), (started, start)) = (mpsc::channel::<()>(), mpsc::channel());
    runtime.spawn(async move { (pending::<()>().await, sender) });
    let blocked = runtime.spawn(async move { started.send(()).map(|()| receiver.recv()) });
    receive(&start);
    drop(runtime);
    assert_eq!(block_on(blocked), Ok(Err(mpsc::RecvError)));
}

#[test]
fn a_poll_under_way_can_still_wait_for_a_task_that_it_spawns() {
    let runtime = with_workers(2);
    let ((sender, receiver), (started, start)) = (mpsc::channel::<()>(), mpsc::channel());
    runtime.spawn(async move { (pending::<()>().await, sender) });
    let parent = runtime.spawn(async move {
        started.send(()).unwrap();
        receiver.recv().unwrap_err();
        // The drop has begun. Give the other worker time to leave too early.
        thread::sleep(Duration::from_millis(50));
        let (reply, replies) = mpsc::channel();
        spawn(async move { reply.send(()) });
        replies.recv_timeout(PATIENCE)
    });
    receive(&start);
    drop(runtime);
    assert_eq!(block_on(parent), Err(mpsc::RecvTimeoutError::Disconnected));
}

#[test]
fn wakes_and_resizes_that_race_with_it_lose_no_task() {
    for round in 0..200 {
        let (runtime, census) = (with_workers(3), Census::default());
        let (wakers, polls) = mpsc::channel();
        let (dropper, droppers) = mpsc::channel();
        for _ in 0..8 {
            let (object, wakers, dropper) = (census.make(), wakers.clone(), dropper.clone());
            let report = OnDrop(move || dropper.send(thread::current().id()).unwrap());
            runtime.spawn(async move { (export_waker(wakers).await, object, report) });
        }
        drop(wakers);
        receive(&polls).wake();
        let waking = thread::spawn(move || polls.iter().for_each(|waker| waker.wake()));
        runtime.set_workers(1 + round % 4).unwrap();
        drop(runtime);
        assert_eq!(census.dropped(), 8);
        assert!(droppers.try_iter().all(|id| id != waking.thread().id()));
        waking.join().unwrap();
    }
}

#[test]
fn its_own_task_can_drop_it() {
    for workers in [1, 3] {
        let (runtime, census) = (with_workers(workers), Census::default());
        for _ in 0..50 {
            runtime.spawn(hold_for_ever(census.make()));
        }
        let (give, take) = async_channel::bounded::<Runtime>(1);
        let (object, (dropped, returned)) = (census.make(), mpsc::channel());
        let owner = runtime.spawn(async move {
            drop(take.recv().await);
            dropped.send(()).unwrap();
            hold_for_ever(object).await;
        });
        give.try_send(runtime).unwrap();
        receive(&returned);
        assert!(block_on(owner.try_join()).unwrap_err().is_cancelled());
        wait_until(|| census.live() == 0);
    }
}

#[test]
fn a_retired_workers_thread_local_can_drop_it_while_its_successor_waits() {
    thread_local!(static AT_EXIT: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });

    let (runtime, census) = (with_workers(2), Census::default());
    runtime.spawn(hold_for_ever(census.make()));
    let ((give, take), (report, reports)) = (mpsc::channel::<Runtime>(), mpsc::channel());
    let at_exit: Box<dyn Send> = Box::new(OnDrop(move || {
        report.send("retired").unwrap();
        drop(receive(&take));
        report.send("dropped").unwrap();
    }));

    let (barrier, shared) = (
        Arc::new(Barrier::new(2)),
        Arc::new(Mutex::new(Some(at_exit))),
    );
    let tasks = [(); 2].map(|()| {
        let (barrier, shared) = (Arc::clone(&barrier), Arc::clone(&shared));
        runtime.spawn(async move {
            barrier.wait();
            if thread::current().name().unwrap().ends_with("-1") {
                AT_EXIT.set(shared.lock().unwrap().take());
            }
        })
    });
    tasks.into_iter().for_each(block_on);

    runtime.set_workers(1).unwrap();
    assert_eq!(receive(&reports), "retired");
    runtime.set_workers(2).unwrap();
    give.send(runtime).unwrap();
    assert_eq!(receive(&reports), "dropped");
    wait_until(|| census.live() == 0);
}

#[test]
fn it_joins_its_threads_and_frees_their_processors() {
    thread_local!(static AT_EXIT: RefCell<Option<Tracked>> = const { RefCell::new(None) });
    static CENSUS: std::sync::LazyLock<Census> = std::sync::LazyLock::new(Census::default);

    isolated(|| {
        for round in 1..=30 {
            let runtime = with_workers(4);
            let processors = on_each_worker(&runtime, 4, || {
                AT_EXIT.set(Some(CENSUS.make()));
                runtime::proc_pin().id()
            });
            assert!(processors.iter().all(|&id| id < 4), "{processors:?}");
            runtime.set_workers(1 + round % 4).unwrap();
            drop(runtime);
            assert_eq!(CENSUS.dropped(), 4 * round);
        }
    });
}
