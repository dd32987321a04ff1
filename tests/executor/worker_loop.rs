//! `Builder::run_workers_with`, used well and badly.

use std::cell::Cell;
use std::future::pending;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, OnceLock, mpsc};
use std::task::{Context, Wake, Waker};
use std::time::Duration;
use std::{mem, panic, thread};

use ebbpool::runtime::{Builder, Handle, Runtime, WorkerLoop, block_on, spawn, yield_now};

use crate::common::{Census, wait_until};
use crate::scheduling::on_each_worker;
use crate::{export_waker, on_async_io, receive, with_workers};

fn run_with(workers: usize, run: impl Fn(WorkerLoop) + Send + Sync + 'static) -> Runtime {
    let builder = Runtime::builder().workers(workers).thread_name("own");
    builder.run_workers_with(run).build().unwrap()
}

/// As [`run_with`], but `run` begins only after the wake that `build` gives each worker.
fn run_once_built(workers: usize, run: impl Fn(WorkerLoop) + Send + Sync + 'static) -> Runtime {
    let built = Arc::new(Barrier::new(workers + 1));
    let gate = Arc::clone(&built);
    let runtime = run_with(workers, move |worker| {
        gate.wait();
        run(worker);
    });
    built.wait();
    runtime
}

/// Polls a worker that has no task, and so puts it to sleep.
fn put_to_sleep(worker: &mut WorkerLoop, waker: &Waker) {
    let poll = Pin::new(worker).poll(&mut Context::from_waker(waker));
    assert!(poll.is_pending());
}

#[derive(Default)]
struct WakeCount(AtomicUsize);

impl Wake for WakeCount {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

/// Checks that all the workers run tasks, and that the drop cancels what is left.
fn assert_works(runtime: Runtime) {
    on_each_worker(&runtime, runtime.workers(), || ());
    assert_eq!(
        block_on(runtime.spawn(async { spawn(async { 7 }).await })),
        7
    );
    let endless = runtime.spawn(pending::<()>());
    drop(runtime);
    assert!(block_on(endless.try_join()).unwrap_err().is_cancelled());
}

#[test]
fn a_builder_is_still_unwind_safe() {
    fn unwind_safe<T: panic::UnwindSafe + panic::RefUnwindSafe + Clone>() {}
    unwind_safe::<Builder>();
}

#[test]
fn it_runs_once_on_each_worker_and_its_future_ends_with_that_worker() {
    let (log, entries) = mpsc::channel();
    let runtime = run_with(1, move |worker| {
        let name = thread::current().name().unwrap().to_owned();
        log.send(format!("start {name}")).unwrap();
        block_on(worker);
        log.send(format!("stop {name}")).unwrap();
    });
    assert_eq!(receive(&entries), "start own-0");
    for _ in 0..2 {
        runtime.set_workers(2).unwrap();
        assert_eq!(receive(&entries), "start own-1");
        runtime.set_workers(1).unwrap();
        assert_eq!(receive(&entries), "stop own-1");
    }
    assert_works(runtime);
    assert_eq!(Vec::from_iter(entries), ["stop own-0"]);
}

#[test]
fn timers_wake_tasks_under_async_io() {
    let runtime = on_async_io(3);
    let tick = || async {
        for _ in 0..20 {
            async_io::Timer::after(Duration::from_micros(200)).await;
        }
    };
    let tasks = [(); 10].map(|()| runtime.spawn(tick()));
    wait_until(|| tasks.iter().all(|task| task.is_finished()));
    assert_works(runtime);
}

#[test]
fn a_busy_worker_lets_its_block_on_run_other_futures() {
    let (turn, turns) = mpsc::channel();
    let (go, gate) = async_channel::bounded(1);
    let runtime = run_with(1, move |worker| {
        let sibling = async { turn.send(gate.recv().await) };
        block_on(futures_lite::future::zip(worker, sibling))
            .1
            .unwrap();
    });
    runtime.spawn(async move {
        go.send(()).await.unwrap();
        loop {
            yield_now().await;
        }
    });
    receive(&turns).unwrap();
}

#[test]
fn the_worker_carries_on_whatever_becomes_of_the_future() {
    let endings: [fn(WorkerLoop); 3] = [drop, mem::forget, |_| panic!("in the function")];
    for (ending, is_polled) in endings.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (asleep, queued) = (Arc::new(Barrier::new(3)), Arc::new(Barrier::new(3)));
        let steps = [Arc::clone(&asleep), Arc::clone(&queued)];
        let runtime = run_with(2, move |mut worker| {
            if is_polled {
                put_to_sleep(&mut worker, Waker::noop());
            }
            steps.iter().for_each(|step| _ = step.wait());
            ending(worker);
        });
        asleep.wait();
        // Its wake goes to a waker that nobody listens to.
        let task = runtime.spawn(async { 1 });
        queued.wait();
        wait_until(|| task.is_finished());
        assert_works(runtime);
    }
}

#[test]
fn a_dropped_future_passes_its_wake_on() {
    assert_drop_wakes_the_peer(|worker, let_peer_sleep| {
        put_to_sleep(worker, Waker::noop());
        let_peer_sleep();
        // A spawn on a sleeping worker's thread chooses that worker.
        spawn(async {});
    });
}

#[test]
fn a_dropped_future_passes_on_the_task_that_it_would_have_polled_next() {
    assert_drop_wakes_the_peer(|worker, let_peer_sleep| {
        spawn(async move {
            let_peer_sleep();
            loop {
                yield_now().await;
            }
        });
        let turn = Pin::new(worker).poll(&mut Context::from_waker(Waker::noop()));
        assert!(turn.is_pending());
    });
}

/// One of two workers runs `prepare`, which calls the function that it is given to put the other worker to
/// sleep. That one must be woken when the first drops its future, and no sooner.
fn assert_drop_wakes_the_peer(prepare: fn(&mut WorkerLoop, Box<dyn FnOnce() + Send>)) {
    let ((report, reports), wakes) = (mpsc::channel(), Arc::<WakeCount>::default());
    let step = Arc::new(Barrier::new(2));
    let runtime = run_once_built(2, move |mut worker| {
        if is_worker(0) {
            let peer = Arc::clone(&step);
            prepare(
                &mut worker,
                Box::new(move || _ = (peer.wait(), peer.wait())),
            );
            let before = wakes.0.load(SeqCst);
            drop(worker);
            report.send([before, wakes.0.load(SeqCst)]).unwrap();
        } else {
            step.wait();
            put_to_sleep(&mut worker, &Arc::clone(&wakes).into());
            step.wait();
        }
        step.wait();
    });
    assert_eq!(receive(&reports), [0, 1]);
    assert_works(runtime);
}

#[test]
fn a_wake_on_a_sleeping_workers_thread_goes_to_that_worker() {
    let ((report, reports), step) = (mpsc::channel(), Barrier::new(2));
    let runtime = run_once_built(2, move |mut worker| {
        let (wakes, is_first) = (Arc::<WakeCount>::default(), step.wait().is_leader());
        // The first sleeps first, so a wake from any other thread would go to the second.
        for turn in [true, false] {
            if is_first == turn {
                put_to_sleep(&mut worker, &Arc::clone(&wakes).into());
            }
            step.wait();
        }
        if is_first {
            spawn(async {});
        }
        step.wait();
        report.send((is_first, wakes.0.load(SeqCst))).unwrap();
        step.wait();
    });
    let mut wakes = [receive(&reports), receive(&reports)];
    wakes.sort_unstable();
    assert_eq!(wakes, [(false, 0), (true, 1)]);
    assert_works(runtime);
}

#[test]
fn a_waker_that_panics_does_not_harm_the_spawner() {
    struct Bomb;

    impl Wake for Bomb {
        fn wake(self: Arc<Self>) {
            panic!("in the waker");
        }
    }

    let (report, reports) = mpsc::channel();
    let runtime = run_with(1, move |mut worker| {
        put_to_sleep(&mut worker, &Arc::new(Bomb).into());
        report.send(spawn(async { 3 })).unwrap();
    });
    assert_eq!(block_on(receive(&reports)), 3);
    assert_works(runtime);
}

#[test]
fn a_waker_whose_destructor_panics_does_not_harm_its_worker() {
    struct Bomb;

    impl Wake for Bomb {
        fn wake(self: Arc<Self>) {}
    }

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in the waker's destructor");
        }
    }

    for ending in [drop, mem::forget] {
        let (awake, got_up) = mpsc::channel();
        let runtime = run_once_built(1, move |mut worker| {
            put_to_sleep(&mut worker, &Arc::new(Bomb).into());
            ending(worker);
            awake.send(()).unwrap();
        });
        receive(&got_up);
        // Give the worker time to sleep, so that the next task needs a wake.
        thread::sleep(Duration::from_millis(50));
        let task = runtime.spawn(async {});
        wait_until(|| task.is_finished());
        assert_works(runtime);
    }
}

/// Runs `worker` to its end, with a waker that also calls `on_wake`, and calls `on_sleep` before each wait.
fn drive(mut worker: WorkerLoop, on_sleep: impl Fn(), on_wake: impl Fn() + Send + Sync + 'static) {
    struct Signal<F>(mpsc::Sender<()>, F);

    impl<F: Fn()> Wake for Signal<F> {
        fn wake(self: Arc<Self>) {
            _ = self.0.send(());
            (self.1)();
        }
    }

    let (signal, signals) = mpsc::channel();
    let waker = Waker::from(Arc::new(Signal(signal, on_wake)));
    while (Pin::new(&mut worker).poll(&mut Context::from_waker(&waker))).is_pending() {
        on_sleep();
        signals.recv().unwrap();
    }
}

fn is_worker(index: usize) -> bool {
    thread::current().name() == Some(&format!("own-{index}"))
}

#[test]
fn a_waker_may_drop_the_runtime() {
    let (slot, (asleep, slept)) = (Arc::new(Mutex::new(None::<Runtime>)), mpsc::channel());
    let own_slot = Arc::clone(&slot);
    let runtime = run_once_built(1, move |worker| {
        let slot = Arc::clone(&own_slot);
        let take = move || slot.lock().unwrap().take();
        drive(worker, || _ = asleep.send(()), move || drop(take()));
    });
    let handle = runtime.handle();
    receive(&slept);
    *slot.lock().unwrap() = Some(runtime);
    let spawner = thread::spawn(move || drop(handle.spawn(async {})));
    wait_until(|| spawner.is_finished());
    assert!(slot.lock().unwrap().is_none());
}

#[test]
fn a_task_that_a_waker_spawns_while_the_last_worker_leaves_is_cancelled() {
    let (report, reports) = mpsc::channel();
    let (give, given) = mpsc::channel::<Runtime>();
    let given = Mutex::new(given);
    let (is_waiting, has_left) = (
        Arc::new(AtomicBool::new(false)),
        Arc::new(AtomicBool::new(false)),
    );
    let runtime = run_with(2, move |worker| {
        if is_worker(1) {
            // The first has seen the drop and sleeps, so this worker is the one to wake it.
            wait_until(|| is_waiting.load(SeqCst));
            return block_on(worker);
        }
        let (report, left) = (report.clone(), Arc::clone(&has_left));
        let on_wake = move || {
            if is_worker(1) {
                wait_until(|| left.load(SeqCst));
                report.send(spawn(async {})).unwrap();
            }
        };
        // On a worker's thread, this returns at once.
        drop(receive(&given.lock().unwrap()));
        drive(worker, || is_waiting.store(true, SeqCst), on_wake);
        has_left.store(true, SeqCst);
    });
    give.send(runtime).unwrap();
    assert!(receive(&reports).is_finished());
}

/// Whether the runtime of this thread has been dropped.
fn is_dropped() -> bool {
    let handle = Handle::current();
    // After the drop, a spawn from another thread cancels its task at once. No worker polls meanwhile.
    let ask = move || handle.spawn(pending::<()>()).is_finished();
    thread::spawn(ask).join().unwrap()
}

#[test]
fn a_task_that_the_function_spawns_after_the_drop_is_cancelled() {
    let (report, reports) = mpsc::channel();
    let runtime = run_with(1, move |worker| {
        wait_until(is_dropped);
        // No worker is running, and the others may have left, so the function must not need one.
        report.send(spawn(async {}).is_finished()).unwrap();
        drop(worker);
    });
    drop(runtime);
    assert!(receive(&reports));
}

#[test]
fn a_task_that_polls_its_own_workers_future_panics_alone() {
    thread_local!(static KEPT: Cell<Option<WorkerLoop>> = const { Cell::new(None) });

    let runtime = run_with(1, |worker| KEPT.set(Some(worker)));
    let task = runtime.spawn(async { put_to_sleep(&mut KEPT.take().unwrap(), Waker::noop()) });
    let error = block_on(task.try_join()).unwrap_err();
    assert!(
        error.to_string().contains("polled inside a task"),
        "{error}"
    );
    assert_works(runtime);
}

#[test]
fn block_on_still_panics_inside_a_task() {
    let runtime = run_with(1, block_on);
    let error = block_on(runtime.spawn(async { block_on(async {}) }).try_join()).unwrap_err();
    assert!(error.to_string().contains("inside a task"), "{error}");
}

#[test]
fn tasks_spawn_on_their_own_runtime_under_the_block_on_of_another() {
    let other = with_workers(1);
    let runtime = run_with(1, move |worker| other.block_on(worker));
    let name = async { thread::current().name().map(str::to_owned) };
    let name = block_on(runtime.spawn(async { spawn(name).await }));
    assert_eq!(name.as_deref(), Some("own-0"));
}

#[test]
fn code_after_the_future_can_spawn_wake_and_wait_for_the_other_workers() {
    let (report, reports) = mpsc::channel();
    let (wakers, polls) = mpsc::channel();
    let (polls, last_two) = (Mutex::new(polls), Barrier::new(2));
    let runtime = run_with(3, move |worker| {
        block_on(worker);
        if thread::current().name() == Some("own-2") {
            let polls = polls.lock().unwrap();
            Waker::wake(receive(&polls));
            receive(&polls);
        } else {
            last_two.wait();
        }
        report
            .send(block_on(spawn(async {}).try_join()).is_ok())
            .unwrap();
    });
    runtime.spawn(export_waker(wakers));
    runtime.set_workers(2).unwrap();
    assert!(receive(&reports), "a retired worker's task was cancelled");
    drop(runtime);
    assert_eq!(Vec::from_iter(reports), [false, false]);
}

#[test]
fn the_function_is_dropped_with_its_runtime_even_if_it_holds_a_handle() {
    let (census, handle) = (Census::default(), Arc::new(OnceLock::<Handle>::new()));
    let captured = (census.make(), Arc::clone(&handle));
    let runtime = run_with(2, move |_| _ = std::hint::black_box(&captured));
    handle.set(runtime.handle()).unwrap();
    drop(runtime);
    assert_eq!(census.live(), 0);
}
