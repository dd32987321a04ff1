//! One task's life: output, panics, abort and detach.

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::sync::mpsc;
use std::task::Poll;
use std::time::Duration;
use std::{panic, thread};

use ebbpool::runtime::{
    self, AbortHandle, Builder, JoinError, JoinHandle, Runtime, RuntimeError, block_on, spawn,
    yield_now,
};
use ebbpool::{Policy, Pool};

use crate::common::{Census, isolated, panic_message, wait_until};
use crate::{OnDrop, export_waker, receive, with_workers};

fn failure<T>(task: JoinHandle<T>) -> JoinError {
    block_on(task.try_join()).err().expect("the task succeeded")
}

/// A future that holds `value` until the future is dropped, even after `poll` has finished it.
fn holding<V, T>(value: V, mut poll: impl FnMut() -> Poll<T>) -> impl Future<Output = T> {
    poll_fn(move |_| {
        let _held = &value;
        poll()
    })
}

#[test]
fn public_types_cross_threads() {
    fn shareable<T: Send + Sync + Unpin + 'static>() {}
    shareable::<(Runtime, Builder, AbortHandle, RuntimeError, JoinError)>();
    shareable::<JoinHandle<std::cell::Cell<u8>>>();
}

#[test]
fn a_runtime_may_cross_catch_unwind_and_works_afterwards() {
    let runtime = with_workers(1);
    let by_reference = panic::catch_unwind(|| runtime.block_on(async { panic!("in the future") }));
    assert!(by_reference.is_err());
    let by_value = panic::catch_unwind(move || runtime.block_on(runtime.spawn(async { 7 })));
    assert_eq!(by_value.ok(), Some(7));
}

#[test]
fn a_tree_of_tasks_returns_its_outputs() {
    fn leaves(depth: u32) -> JoinHandle<u32> {
        spawn(async move {
            if depth == 0 {
                return 1;
            }
            let (left, right) = (leaves(depth - 1), leaves(depth - 1));
            yield_now().await;
            left.await + right.await
        })
    }
    assert_eq!(block_on(leaves(12)), 4096);
}

#[test]
fn the_destructor_of_a_blocked_on_future_spawns_on_that_runtime() {
    let runtime = with_workers(1);
    let whereabouts = || async { thread::current().id() };
    let mut task = None;
    let spawner = OnDrop(|| task = Some(spawn(whereabouts())));
    runtime.block_on(holding(spawner, || Poll::Ready(())));
    let worker = block_on(runtime.spawn(whereabouts()));
    assert_eq!(block_on(task.unwrap()), worker);
}

#[test]
fn a_detached_task_runs_on_and_its_output_is_dropped() {
    let (runtime, census) = (with_workers(1), Census::default());
    let (go, gate) = async_channel::bounded(1);
    let make = census.maker();
    drop(runtime.spawn(async move { gate.recv().await.map(|()| make()) }));
    go.try_send(()).unwrap();
    wait_until(|| census.dropped() == 1);
    assert_eq!(census.made(), 1);
}

#[test]
fn a_panic_reaches_the_handle_and_the_worker_lives_on() {
    let runtime = with_workers(1);
    let worker = || block_on(runtime.spawn(async { thread::current().id() }));
    let before = worker();

    let resumed = panic_message(|| block_on(runtime.spawn(async { panic!("first") })));
    assert_eq!(resumed, "first");

    let error = failure(runtime.spawn(async { panic::panic_any(7_u8) }));
    assert!(error.is_panic() && !error.is_cancelled());
    assert_eq!(error.try_into_panic().unwrap().downcast_ref(), Some(&7_u8));

    drop(runtime.spawn(async { panic!("detached") }));
    assert_eq!(worker(), before);
}

#[test]
fn a_panic_in_a_futures_destructor_reaches_the_handle() {
    let (runtime, census) = (with_workers(1), Census::default());
    let bomb = || OnDrop(|| panic!("destructor"));

    let make = census.maker();
    let finished = runtime.spawn(holding(bomb(), move || Poll::Ready(make())));
    assert_eq!(
        failure(finished).to_string(),
        "the task panicked: destructor"
    );
    assert_eq!((census.made(), census.live()), (1, 0));

    let aborted = runtime.spawn(holding(bomb(), || Poll::<()>::Pending));
    aborted.abort();
    assert_eq!(
        failure(aborted).to_string(),
        "the task panicked: destructor"
    );

    let twice = runtime.spawn(holding(bomb(), || -> Poll<()> { panic!("poll") }));
    assert_eq!(failure(twice).to_string(), "the task panicked: poll");

    let cancelled = runtime.spawn(holding(bomb(), || Poll::<()>::Pending));
    drop(runtime);
    assert!(failure(cancelled).is_panic());
}

#[test]
fn a_future_that_panics_is_dropped_during_the_unwinding() {
    static POOL: Pool<Vec<u8>> =
        Pool::with_policy(Vec::new, Policy::new().filter(|_| !thread::panicking()));

    let runtime = with_workers(1);
    let panic = || -> Poll<()> { panic!("half done") };
    // The large one is boxed.
    let small = runtime.spawn(holding(POOL.lease(), panic));
    let large = runtime.spawn(holding((POOL.lease(), [0_u8; 4096]), panic));
    assert!(failure(small).is_panic() && failure(large).is_panic());
    assert_eq!(POOL.stats().refusals, 2);

    block_on(runtime.spawn(holding(POOL.lease(), || Poll::Ready(()))));
    assert_eq!(POOL.stats().refusals, 2);
}

#[test]
fn a_panic_in_an_unclaimed_outputs_destructor_is_contained() {
    let (runtime, census) = (with_workers(1), Census::default());
    let bomb = || (OnDrop(|| panic!("output")), census.make());

    // The worker drops these two: an output, and a panic's payload.
    let (go, gate) = mpsc::channel();
    let (output, payload) = (bomb(), bomb());
    drop(runtime.spawn(async move { (receive(&gate), output) }));
    drop(runtime.spawn(async move { panic::panic_any(payload) }));
    go.send(()).unwrap();

    // The handle drops this one.
    let output = bomb();
    let finished = runtime.spawn(async move { output });
    wait_until(|| finished.is_finished());
    drop(finished);

    assert_eq!(census.dropped(), 3);
    assert_eq!(block_on(runtime.spawn(async { 1 })), 1);
}

#[test]
fn an_aborted_task_is_dropped_on_a_worker_without_another_poll() {
    let runtime = with_workers(1);
    let (wakers, polls) = mpsc::channel();
    let (dropper, droppers) = mpsc::channel();
    let task = runtime.spawn(async move {
        let _report = OnDrop(|| dropper.send(thread::current().id()).unwrap());
        export_waker(wakers).await;
    });
    let waker = receive(&polls);
    let worker = block_on(runtime.spawn(async { thread::current().id() }));
    assert!(!task.is_finished());

    task.abort();
    task.abort();
    assert!(failure(task).is_cancelled());
    assert_eq!(droppers.try_recv(), Ok(worker));
    waker.wake();
    assert_eq!(polls.iter().count(), 0);
}

#[test]
fn an_abort_before_the_first_poll_skips_it_and_one_during_it_is_not_lost() {
    let runtime = with_workers(1);
    let ((go, gate), (started, start)) = (mpsc::channel(), mpsc::channel());
    let running = runtime.spawn(async move {
        started.send(()).unwrap();
        receive(&gate);
        pending::<()>().await;
    });
    receive(&start);
    let queued = runtime.spawn(async { panic!("polled after its abort") });
    running.abort();
    queued.abort();
    go.send(()).unwrap();
    assert!(failure(running).is_cancelled());
    assert!(panic_message(|| block_on(queued)).starts_with("the task was cancelled"));
}

#[test]
fn an_abort_after_the_end_keeps_the_output() {
    let task = spawn(async {
        yield_now().await;
        5
    });
    wait_until(|| task.is_finished());
    task.abort();
    assert_eq!(block_on(task), 5);
}

#[test]
fn aborts_that_race_with_first_polls_all_arrive() {
    let (runtime, census) = (with_workers(2), Census::default());
    for round in 0..5_000 {
        let task = runtime.spawn(holding(census.make(), || Poll::<()>::Pending));
        (0..round % 64).for_each(|_| std::hint::spin_loop());
        task.abort();
        assert!(failure(task).is_cancelled());
        assert_eq!(census.live(), 0);
    }
}

#[test]
fn an_abort_handle_cancels_a_task_after_its_join_has_timed_out() {
    let (runtime, census) = (with_workers(1), Census::default());
    let task = runtime.spawn(holding(census.maker()(), || Poll::<()>::Pending));
    let abort = task.abort_handle();
    let timeout = async {
        async_io::Timer::after(Duration::from_millis(1)).await;
        false
    };
    let joined = async { task.try_join().await.is_ok() };
    assert!(!block_on(futures_lite::future::or(joined, timeout)));
    assert_eq!(census.dropped(), 0);
    abort.abort();
    wait_until(|| census.dropped() == 1);
}

#[test]
fn an_abort_handle_works_whether_it_is_made_before_or_after_the_first_wait() {
    let runtime = with_workers(1);
    for made_first in [true, false] {
        let (go, gate) = mpsc::channel();
        runtime.spawn(async move { receive(&gate) });
        let (wakers, polls) = mpsc::channel();
        let task = runtime.spawn(export_waker(wakers));
        let early = made_first.then(|| task.abort_handle());
        go.send(()).unwrap();
        // The only worker has finished the task's first poll once it has run a later task.
        block_on(runtime.spawn(async {}));

        early.unwrap_or_else(|| task.abort_handle()).abort();
        wait_until(|| task.is_finished());
        assert!(failure(task).is_cancelled());
        assert_eq!(polls.iter().count(), 1);
    }
}

#[test]
fn abort_handles_that_race_with_first_polls_all_arrive() {
    let runtime = with_workers(2);
    let abort = |_| {
        let task = runtime.spawn(pending::<()>());
        task.abort_handle().abort();
        task
    };
    let tasks: Vec<_> = (0..10_000).map(abort).collect();
    wait_until(|| tasks.iter().all(JoinHandle::is_finished));
    assert!(tasks.into_iter().all(|task| failure(task).is_cancelled()));
}

#[test]
fn an_abort_handle_holds_no_output_and_harms_no_finished_task() {
    let (runtime, census) = (with_workers(1), Census::default());
    let make = census.maker();
    let task = runtime.spawn(async move { (yield_now().await, make()) });
    let abort = task.abort_handle();
    drop(abort.clone());
    wait_until(|| task.is_finished());
    assert_eq!((census.made(), census.dropped()), (1, 0));
    drop(task);
    wait_until(|| census.dropped() == 1);

    let task = runtime.spawn(async { 5 });
    wait_until(|| task.is_finished());
    task.abort_handle().abort();
    assert_eq!(block_on(task), 5);
    drop(runtime);
    abort.abort();
}

#[test]
fn block_on_inside_a_task_panics_clearly() {
    let task = spawn(async { block_on(spawn(async {})) });
    assert!(failure(task).to_string().contains("inside a task"));
}

#[test]
fn block_on_nests_outside_tasks_and_borrows() {
    let local = Rc::new(2);
    let product = block_on(async {
        let outer = spawn(async { 3 });
        block_on(spawn(async { 7 })) * outer.await * *local
    });
    assert_eq!(product, 42);
}

#[test]
fn block_on_keeps_a_wake_whose_token_the_future_used() {
    let mut polls = 0;
    block_on(poll_fn(|cx| {
        polls += 1;
        if polls == 2 {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        thread::park_timeout(std::time::Duration::ZERO);
        Poll::Pending
    }));
    assert_eq!(polls, 2);
}

#[test]
fn a_free_spawn_joins_the_enclosing_runtime() {
    let runtime = Runtime::builder().thread_name("owned").build().unwrap();
    let name = || spawn(async { thread::current().name().unwrap().to_owned() });

    assert!(
        runtime
            .block_on(async { name().await })
            .starts_with("owned-")
    );
    assert!(block_on(runtime.spawn(async move { name().await })).starts_with("owned-"));
    panic_message(|| runtime.block_on(async { panic!("unwinds the context") }));
    assert!(block_on(name()).starts_with("ebbpool-work-"));
}

#[test]
fn thread_local_destructors_can_spawn_wake_and_block() {
    thread_local!(static AT_EXIT: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });

    let (sum, sums) = mpsc::channel();
    let install = move || {
        let (numbers, number) = async_channel::bounded(1);
        let mut waiting = Some(spawn(async move { number.recv().await.unwrap() }));
        let sum = sum.clone();
        Box::new(OnDrop(move || {
            numbers.try_send(40).unwrap();
            let woken = block_on(waiting.take().unwrap());
            sum.send(woken + block_on(spawn(async { 2 }))).unwrap();
        }))
    };

    for uses_executor_first in [false, true] {
        let at_exit = install();
        thread::spawn(move || {
            if uses_executor_first {
                block_on(spawn(async {}));
            }
            AT_EXIT.set(Some(at_exit));
            block_on(spawn(async {}));
        });
        assert_eq!(receive(&sums), 42);
    }

    let (runtime, at_exit) = (with_workers(1), install());
    block_on(runtime.spawn(async move { AT_EXIT.set(Some(at_exit)) }));
    drop(runtime);
    assert_eq!(sums.try_recv(), Ok(42));
}

#[test]
fn a_hook_cannot_block_but_can_spawn_and_drop_a_runtime() {
    isolated(|| {
        let owned = std::sync::Mutex::new(Some(with_workers(1)));
        let (report, reports) = mpsc::channel();
        runtime::register_cleanup(move |_| {
            let owned = owned.lock().unwrap().take().unwrap();
            let doomed = owned.spawn(pending::<()>());
            drop(owned);
            let message = panic_message(|| block_on(async {}));
            report.send((message, doomed, spawn(async { 9 }))).unwrap();
        });
        runtime::collect();
        let (message, doomed, spawned) = receive(&reports);
        assert!(message.contains("inside a cleanup hook"));
        assert!(failure(doomed).is_cancelled());
        assert_eq!(block_on(spawned), 9);
    });
}
