//! The executor in a child of `fork()`.

use std::cell::Cell;
use std::sync::mpsc;

use ebbpool::runtime::{self, Handle, RuntimeError, block_on, spawn, yield_now};

use crate::common::forking::{assert_succeeds, fork, in_child};
use crate::common::{isolated, isolated_with, panic_message, wait_until};
use crate::scheduling::on_each_worker;
use crate::{OnDrop, export_waker, receive, with_workers};

/// A thread that is still starting holds locks of the standard library, which a child would inherit.
fn start_default_workers(count: usize) {
    runtime::set_workers(count).unwrap();
    let barrier = std::sync::Arc::new(std::sync::Barrier::new(count + 1));
    for barrier in vec![barrier.clone(); count] {
        spawn(async move { barrier.wait() });
    }
    barrier.wait();
}

#[test]
fn the_default_runtime_starts_afresh_in_the_child_of_a_busy_parent() {
    isolated(|| {
        start_default_workers(3);
        let busy = spawn(async {
            loop {
                yield_now().await;
            }
        });
        for _ in 0..10 {
            in_child(|| {
                assert_eq!(runtime::workers(), 3);
                assert_eq!(block_on(spawn(async { spawn(async { 8 }).await })), 8);
                block_on(spawn(async { runtime::collect() }));
            });
        }
        assert!(!busy.is_finished());
    });
}

#[test]
fn an_inherited_runtime_fails_clearly_and_a_new_one_works() {
    isolated(|| {
        let runtime = with_workers(2);
        on_each_worker(&runtime, 2, || ());
        let (wakers, polls) = mpsc::channel();
        let waiting = runtime.spawn(export_waker(wakers));
        let finished = runtime.spawn(async { 4 });
        let waker = receive(&polls);
        wait_until(|| finished.is_finished());

        let mut inherited = Some((runtime, waiting, finished));
        in_child(|| {
            let (runtime, waiting, finished) = inherited.take().unwrap();
            assert!(panic_message(|| runtime.spawn(async {})).contains("fork()"));
            assert!(panic_message(|| runtime.block_on(async {})).contains("fork()"));
            assert!(matches!(runtime.set_workers(1), Err(RuntimeError::Forked)));
            waker.wake_by_ref();
            waiting.abort();
            waiting.abort_handle().abort();
            let error = block_on(waiting.try_join()).unwrap_err();
            assert!(error.is_cancelled() && error.to_string().contains("fork()"));
            assert_eq!(block_on(finished), 4);
            drop(runtime);
            let fresh = with_workers(1);
            assert_eq!(block_on(fresh.spawn(async { 1 })), 1);
        });
        waker.wake();
        receive(&polls);
    });
}

#[test]
fn an_inherited_handle_fails_clearly_and_is_not_current() {
    isolated(|| {
        start_default_workers(1);
        let runtime = with_workers(1);
        on_each_worker(&runtime, 1, || ());
        let mut handles = vec![runtime.handle(), Handle::current()];
        runtime.block_on(async {
            in_child(|| {
                for handle in handles.drain(..) {
                    assert!(panic_message(|| handle.spawn(async {})).contains("fork()"));
                }
                assert!(Handle::try_current().is_none());
                assert_eq!(block_on(Handle::current().spawn(async { 3 })), 3);
            });
        });
        for handle in handles {
            assert_eq!(block_on(handle.spawn(async { 4 })), 4);
        }
    });
}

#[test]
fn a_task_that_forks_can_use_the_default_runtime_in_the_child() {
    isolated(|| {
        let runtime = with_workers(1);
        block_on(runtime.spawn(async {
            in_child(|| assert_eq!(block_on(spawn(async { 6 })), 6));
        }));
    });
}

#[test]
fn a_worker_that_survives_a_fork_runs_no_other_task() {
    type Exit = OnDrop<fn()>;
    thread_local!(static AT_EXIT: Cell<Option<Exit>> = const { Cell::new(None) });

    let stderr = isolated_with(&[], || {
        let runtime = with_workers(1);
        let child = block_on(runtime.spawn(async {
            let queued = spawn(async { eprintln!("the queued task ran") });
            let child = fork();
            if child.is_none() {
                // SAFETY: this ends the child, with its worker, without the parent's exit handlers.
                AT_EXIT.set(Some(OnDrop(|| unsafe { libc::_exit(0) })));
            }
            yield_now().await;
            queued.await;
            child
        }));
        assert_succeeds(child.unwrap());
    });
    if let Some(stderr) = stderr {
        assert_eq!(stderr.matches("the queued task ran").count(), 1);
        assert!(stderr.contains("ebbpool: a task called fork()"), "{stderr}");
    }
}
