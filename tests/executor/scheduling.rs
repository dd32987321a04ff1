//! Fairness, stealing, sleeping, resizing, and tasks beside collects.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, LazyLock, mpsc};
use std::time::Duration;
use std::{hint, iter, thread};

use ebbpool::Pool;
use ebbpool::runtime::{self, Runtime, block_on, spawn, yield_now};

use crate::common::{Census, PATIENCE, Tracked, isolated, wait_until};
use crate::{OnDrop, export_waker, receive, with_workers};

/// Starts two tasks that wake each other for ever, and returns their count of exchanges.
fn rally(runtime: &Runtime) -> Arc<AtomicUsize> {
    let exchanges = Arc::new(AtomicUsize::new(0));
    let (left, right) = (async_channel::bounded(1), async_channel::bounded(1));
    left.0.try_send(()).unwrap();
    for (input, output) in [(left.1, right.0), (right.1, left.0)] {
        let exchanges = Arc::clone(&exchanges);
        runtime.spawn(async move {
            while input.recv().await.is_ok() && output.send(()).await.is_ok() {
                exchanges.fetch_add(1, SeqCst);
            }
        });
    }
    wait_until(|| exchanges.load(SeqCst) > 100);
    exchanges
}

/// Occupies `count` workers at once, and returns what `probe` gives on each.
pub fn on_each_worker<T: Send + 'static>(
    runtime: &Runtime,
    count: usize,
    probe: fn() -> T,
) -> Vec<T> {
    let barrier = Arc::new(Barrier::new(count));
    let start = |barrier: Arc<Barrier>| runtime.spawn(async move { (barrier.wait(), probe()).1 });
    let tasks: Vec<_> = (0..count).map(|_| start(Arc::clone(&barrier))).collect();
    wait_until(|| tasks.iter().all(|task| task.is_finished()));
    tasks.into_iter().map(block_on).collect()
}

#[test]
fn yielding_tasks_take_turns() {
    let (log, entries) = mpsc::channel();
    let runtime = with_workers(1);
    runtime.spawn(async move {
        for (name, log) in ['a', 'b', 'c'].map(|name| (name, log.clone())) {
            spawn(async move {
                for _ in 0..3 {
                    log.send(name).unwrap();
                    yield_now().await;
                }
            });
        }
    });
    assert_eq!(entries.iter().collect::<String>(), "abcabcabc");
}

#[test]
fn more_yielding_tasks_than_a_queue_holds_all_get_their_turns() {
    const TASKS: usize = 50_000;
    static POLLS: AtomicUsize = AtomicUsize::new(0);
    static SERVED: AtomicUsize = AtomicUsize::new(0);

    // Each task keeps the queue full until every task has had three turns.
    let task = || async {
        for turn in 1.. {
            POLLS.fetch_add(1, SeqCst);
            if SERVED.fetch_add(usize::from(turn == 3), SeqCst) == TASKS {
                break;
            }
            yield_now().await;
        }
    };
    let runtime = with_workers(1);
    runtime.spawn(async move { (0..TASKS).for_each(|_| drop(spawn(task()))) });
    wait_until(|| SERVED.load(SeqCst) == TASKS);
    drop(runtime);
    // Strict turns would take four polls each.
    assert!(POLLS.load(SeqCst) < 8 * TASKS, "{POLLS:?} polls");
}

#[test]
fn a_rally_starves_neither_the_global_queue_nor_the_local_one() {
    let runtime = with_workers(1);
    rally(&runtime);
    let third = runtime.spawn(async {
        for _ in 0..100 {
            spawn(yield_now()).await;
        }
    });
    wait_until(|| third.is_finished());
    block_on(third);
}

#[test]
fn a_task_spawned_or_woken_by_a_blocked_worker_runs_elsewhere() {
    let runtime = with_workers(2);
    block_on(runtime.spawn(async {
        for round in 0..500 {
            let (done, finished) = mpsc::channel();
            let (wake, woken) = async_channel::bounded(1);
            spawn(async move {
                done.send("spawned").unwrap();
                done.send(woken.recv().await.unwrap()).unwrap();
            });
            assert_eq!(receive(&finished), "spawned");
            // Catch the other worker at each stage of going to sleep.
            thread::sleep(Duration::from_micros(round % 100));
            wake.try_send("woken").unwrap();
            assert_eq!(receive(&finished), "woken");
        }
    }));
}

#[test]
fn a_task_behind_a_blocked_worker_runs_even_if_the_other_is_never_idle() {
    let runtime = with_workers(2);
    let ((go, gate), (started, start)) = (mpsc::channel(), mpsc::channel());
    let blocked = runtime.spawn(async move {
        started.send(()).unwrap();
        receive(&gate);
        let (wakers, polls) = mpsc::channel();
        spawn(export_waker(wakers));
        receive(&polls).wake();
        receive(&polls);
    });
    receive(&start);
    rally(&runtime);
    go.send(()).unwrap();
    block_on(blocked);
}

#[test]
fn one_idle_worker_finds_the_single_task_behind_each_blocked_one() {
    let runtime = with_workers(6);
    let busy = Arc::new(Barrier::new(5));
    let start = |barrier: Arc<Barrier>| async move {
        barrier.wait();
        let (done, finished) = mpsc::channel();
        spawn(async move { done.send(()) });
        receive(&finished);
        // No blocked worker becomes a thief until all have been relieved.
        barrier.wait();
    };
    let tasks = [(); 5].map(|()| runtime.spawn(start(Arc::clone(&busy))));
    tasks.into_iter().for_each(block_on);
}

#[test]
fn a_destructor_deferred_to_crossbeam_epoch_may_spawn_and_collect_on_a_worker() {
    isolated(|| {
        let runtime = with_workers(2);
        let (done, finished) = mpsc::channel();
        let guard = crossbeam_epoch::pin();
        guard.defer(move || {
            // This would fail in a pin, and the spawn would hang under the sleepers' lock.
            let collected = runtime::try_collect(PATIENCE).is_ok();
            let on_worker = thread::current().name().unwrap().starts_with("ebbpool-");
            spawn(async move { done.send(collected && on_worker) });
        });
        guard.flush();
        drop(guard);
        // Only steals pin that collector from now on.
        wait_until(|| {
            block_on(runtime.spawn(async {
                for _ in 0..100 {
                    let (done, stolen) = mpsc::channel();
                    spawn(async move { done.send(()) });
                    receive(&stolen);
                }
            }));
            finished.try_recv().inspect(|&ok| assert!(ok)).is_ok()
        });
    });
}

#[test]
fn a_burst_wakes_every_worker_and_each_has_its_own_processor() {
    let runtime = with_workers(6);
    for _ in 0..50 {
        let processors = on_each_worker(&runtime, 6, || runtime::proc_pin().id());
        assert_eq!(HashSet::<usize>::from_iter(processors).len(), 6);
    }
}

#[test]
fn a_wake_never_polls_inline() {
    let runtime = with_workers(1);
    let (wakers, polls) = mpsc::channel();
    runtime.spawn(export_waker(wakers));
    let waker = receive(&polls);
    let polls = block_on(runtime.spawn(async move {
        waker.wake();
        assert!(polls.try_recv().is_err());
        polls
    }));
    receive(&polls);
}

#[test]
fn foreign_wakes_survive_parking_and_collects() {
    isolated(|| {
        let (runtime, done) = (with_workers(2), AtomicBool::new(false));
        let (wakers, polls) = mpsc::channel();
        runtime.spawn(export_waker(wakers));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    runtime::collect();
                    thread::yield_now();
                }
            });
            let _stop = OnDrop(|| done.store(true, SeqCst));
            for round in 0..2_000 {
                let waker = receive(&polls);
                (0..round * 2).for_each(|_| hint::spin_loop());
                waker.wake();
            }
        });
    });
}

#[test]
fn no_poll_starts_while_the_world_is_stopped() {
    isolated(|| {
        let runtime = with_workers(1);
        let exchanges = rally(&runtime);
        let in_hook = Arc::clone(&exchanges);
        runtime::register_cleanup(move |_| {
            let before = in_hook.load(SeqCst);
            thread::sleep(Duration::from_millis(30));
            // The one poll that was under way may finish.
            assert!(in_hook.load(SeqCst) <= before + 1);
        });
        runtime::collect();
        let after = exchanges.load(SeqCst);
        wait_until(|| exchanges.load(SeqCst) > after + 100);
    });
}

#[test]
fn a_task_can_collect_while_others_spin_and_block() {
    isolated(|| {
        let (runtime, done) = (with_workers(3), Arc::new(AtomicBool::new(false)));
        let ((go, gate), (started, start)) = (mpsc::channel(), mpsc::channel());
        let (spinner_started, stop) = (started.clone(), Arc::clone(&done));
        runtime.spawn(async move { (started.send(()), receive(&gate)) });
        runtime.spawn(async move {
            spinner_started.send(()).unwrap();
            while !stop.load(SeqCst) {
                hint::spin_loop();
            }
        });
        receive(&start);
        receive(&start);
        block_on(runtime.spawn(async { runtime::collect() }));
        assert_eq!(runtime::stats().manual_cycles, 1);
        done.store(true, SeqCst);
        go.send(()).unwrap();
    });
}

#[test]
fn resizing_under_load_loses_no_task() {
    let (runtime, census) = (Arc::new(with_workers(2)), Census::default());
    let mut tasks = Vec::new();
    for count in [1, 5, 2, 8, 1, 3].repeat(20) {
        tasks.extend((0..50).map(|_| census.make()).map(|object| {
            runtime.spawn(async move {
                for _ in 0..10 {
                    spawn(yield_now()).await;
                }
                object.id
            })
        }));
        let own = Arc::clone(&runtime);
        block_on(runtime.spawn(async move { own.set_workers(count) })).unwrap();
        assert_eq!(runtime.workers(), count);
    }
    assert!(tasks.into_iter().map(block_on).eq(0..6_000));
    assert_eq!(census.live(), 0);
    on_each_worker(&runtime, 3, || ());
}

#[test]
fn resizing_loses_no_cached_object() {
    static CENSUS: LazyLock<Census> = LazyLock::new(Census::default);
    static POOL: Pool<Tracked> = Pool::new(|| CENSUS.make());

    isolated(|| {
        let runtime = with_workers(4);
        on_each_worker(&runtime, 4, || {
            (0..100).for_each(|_| POOL.put(CENSUS.make()))
        });
        runtime.set_workers(1).unwrap();
        // All but the private slots of the three retired processors.
        let take_all = || iter::from_fn(|| POOL.try_get()).collect::<Vec<_>>();
        let stolen = block_on(runtime.spawn(async move { take_all() }));
        assert_eq!(stolen.len(), 397);

        runtime.set_workers(4).unwrap();
        let private = on_each_worker(&runtime, 4, || POOL.try_get());
        assert_eq!(private.iter().flatten().count(), 3);
        assert_eq!((CENSUS.made(), CENSUS.dropped()), (400, 0));
    });
}

#[cfg(target_os = "linux")]
#[test]
fn sleeping_workers_retire_and_their_processors_are_reused() {
    isolated(|| {
        let runtime = Runtime::builder().thread_name("sized").workers(1).build();
        let runtime = runtime.unwrap();
        for _ in 0..20 {
            runtime.set_workers(4).unwrap();
            let processors = on_each_worker(&runtime, 4, || runtime::proc_pin().id());
            assert!(processors.iter().all(|&id| id < 4), "{processors:?}");
            runtime.set_workers(1).unwrap();
            wait_until(|| crate::threads_named("sized-").len() == 1);
        }
    });
}

#[cfg(target_os = "linux")]
#[test]
fn idle_workers_never_wake() {
    use crate::{status, threads_named};

    isolated(|| {
        let builder = Runtime::builder().thread_name("sleeper").workers(3);
        let runtimes = [
            builder.clone(),
            builder.run_workers_with(async_io::block_on),
        ];
        let runtimes = runtimes.map(|builder| builder.build().unwrap());
        runtimes
            .iter()
            .for_each(|it| drop(on_each_worker(it, 3, || ())));
        let snapshot = || -> Vec<_> {
            let fields =
                |thread: &_| ["State", "voluntary_ctxt_switches"].map(|f| status(thread, f));
            [threads_named("sleeper-"), threads_named("async-io")]
                .concat()
                .iter()
                .map(|thread| fields(thread))
                .collect()
        };
        wait_until(|| {
            let before = snapshot();
            thread::sleep(Duration::from_millis(500));
            let asleep = before.iter().filter(|[state, _]| state.starts_with('S'));
            asleep.count() == 7 && before == snapshot()
        });
    });
}
