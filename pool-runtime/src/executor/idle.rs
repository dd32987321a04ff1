//! Puts idle workers to sleep without ever losing a wake.
//!
//! A worker is *busy*, *searching* the queues, or *sleeping*. A sleeper has left a waker here, and its
//! thread is back in whatever `block_on` runs it. It counts as a searcher from the moment that its
//! waker is taken. The rule to keep is: while a task is queued and a worker sleeps, some worker searches.
//!
//! 1. **Notify.** Whoever queues a task issues fence N, then reads the counts. If nobody searches
//!    and somebody sleeps, it makes one sleeper a searcher.
//! 2. **Leave.** A searcher that goes to sleep changes the counts, issues fence L, then looks at
//!    the queues again, and stays awake if one holds a task. If somebody sleeps, the last searcher to
//!    become busy looks again too, and notifies if there is more.
//! 3. **One sees the other.** N and L are `SeqCst`, so one comes first. If N does, the second look
//!    sees the task. If L does, the notifier sees that this worker has stopped searching.
//! 4. **So** a notifier that wakes nobody saw either a searcher or no sleeper. Each of those
//!    workers has an L ahead of it before it can sleep, and by 3 will see the task.
//! 5. **Get up.** A sleeper may be polled with no wake, or have its future dropped. In both cases it
//!    first makes itself a searcher, unless a notifier has. So it too has an L ahead of it.
//!
//! Step 4 assumes that a woken worker is soon polled or has its future dropped. `run_workers_with` asks
//! that of the program.
//!
//! Between two polls, a worker may put a single task in its own empty queue. It then skips step 1, since
//! it polls that task next. If its future is dropped first, it notifies then.

use std::mem;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, SeqCst};
use std::task::Waker;

use crate::base::sync::{AtomicUsize, Mutex, fence, lock};
use crate::base::unwind;

const SEARCHER: usize = 1;
const SLEEPER: usize = 1 << (usize::BITS / 2);

#[derive(Default)]
pub(super) struct Idle {
    /// Searchers in the low half, sleepers in the high half. The latter changes only under the lock
    /// of `sleepers`, and equals its length.
    counts: AtomicUsize,
    /// The last to fall asleep is at the end.
    sleepers: Mutex<Vec<Sleeper>>,
}

/// The waker is the program's code, so it is never woken or dropped under the lock, and a panic in
/// either is contained.
struct Sleeper {
    worker: usize,
    waker: Waker,
}

impl Sleeper {
    fn wake(self) {
        unwind::contain(|| self.waker.wake());
    }
}

impl Idle {
    /// Makes sure that a worker will see the task that the caller has just queued. If the caller is
    /// on the thread of a sleeping worker, that is the `first_choice`, as its thread is running anyway.
    #[inline]
    pub(super) fn notify(&self, first_choice: Option<usize>) {
        // Fence N. Pairs with the fences in `sleep` and `stop_searching`.
        fence(SeqCst);
        if self.needs_searcher() {
            self.wake_one(first_choice);
        }
    }

    /// Makes a busy worker a searcher.
    pub(super) fn start_searching(&self) {
        self.counts.fetch_add(SEARCHER, Relaxed);
    }

    /// Whether the caller is the only searcher, and another of the `workers` is busy. A hint.
    pub(super) fn is_lone_lookout(&self, workers: usize) -> bool {
        let counts = self.counts.load(Relaxed);
        counts % SLEEPER == 1 && counts / SLEEPER + 1 < workers
    }

    /// Makes a searcher busy. `has_work` says whether any queue holds a task.
    pub(super) fn stop_searching(&self, has_work: impl FnOnce() -> bool) {
        // AcqRel, here and in `sleep`, shows the last searcher the batches that others have stolen.
        let counts = self.counts.fetch_sub(SEARCHER, AcqRel) - SEARCHER;
        if lacks_searcher(counts) {
            // Fence L. Pairs with the fence in `notify`.
            fence(SeqCst);
            if has_work() {
                self.wake_one(None);
            }
        }
    }

    /// Makes a searcher a sleeper, until `waker` is woken or it calls [`get_up`](Self::get_up).
    ///
    /// Returns `false`, and leaves it a searcher, if it is `ready` already. That must hold when any
    /// queue has a task.
    pub(super) fn sleep(&self, worker: usize, waker: Waker, ready: impl FnOnce() -> bool) -> bool {
        let mut sleepers = lock(&self.sleepers);
        sleepers.push(Sleeper { worker, waker });
        self.counts.fetch_add(SLEEPER - SEARCHER, AcqRel);
        drop(sleepers);
        // Fence L. Pairs with the fence in `notify`.
        fence(SeqCst);
        let is_ready = ready();
        if is_ready {
            self.get_up(worker);
        }
        !is_ready
    }

    /// Makes `worker` a searcher, unless a wake has done so since it went to sleep.
    pub(super) fn get_up(&self, worker: usize) {
        let sleeper = self.remove(|sleepers| position(sleepers, worker));
        unwind::contain(|| drop(sleeper));
    }

    /// Wakes every sleeper. Through the lock, one that goes to sleep later sees what the caller has
    /// changed when it tests whether it is ready.
    pub(super) fn wake_all(&self) {
        let mut sleepers = lock(&self.sleepers);
        let woken = mem::take(&mut *sleepers);
        (self.counts).fetch_sub(woken.len() * (SLEEPER - SEARCHER), Relaxed);
        drop(sleepers);
        woken.into_iter().for_each(Sleeper::wake);
    }

    #[inline]
    fn needs_searcher(&self) -> bool {
        lacks_searcher(self.counts.load(Relaxed))
    }

    #[cold]
    fn wake_one(&self, first_choice: Option<usize>) {
        let chosen = self.remove(|sleepers| {
            let preferred = || position(sleepers, first_choice?);
            (self.needs_searcher()).then(|| preferred().unwrap_or(sleepers.len() - 1))
        });
        if let Some(sleeper) = chosen {
            sleeper.wake();
        }
    }

    /// Makes a searcher of the sleeper at the position that `choose` gives, if it gives one.
    fn remove(&self, choose: impl FnOnce(&[Sleeper]) -> Option<usize>) -> Option<Sleeper> {
        let mut sleepers = lock(&self.sleepers);
        let position = choose(&sleepers)?;
        self.counts.fetch_sub(SLEEPER - SEARCHER, Relaxed);
        Some(sleepers.remove(position))
    }
}

fn position(sleepers: &[Sleeper], worker: usize) -> Option<usize> {
    sleepers.iter().rposition(|it| it.worker == worker)
}

/// Whether somebody sleeps and nobody searches.
#[inline]
fn lacks_searcher(counts: usize) -> bool {
    counts >= SLEEPER && counts % SLEEPER == 0
}

#[cfg(all(test, ebbpool_loom))]
pub(super) mod models {
    use std::sync::atomic::Ordering::{Acquire, Release};
    use std::task::Wake;

    use loom::sync::{Arc, Notify};
    use loom::thread::{self, JoinHandle};

    use super::*;

    /// Stands for a `block_on`. loom also tries spurious wake-ups.
    #[derive(Default)]
    struct Signal(Notify);

    impl Wake for Signal {
        fn wake(self: std::sync::Arc<Self>) {
            self.0.notify();
        }
    }

    // One for each thread. loom wakes each signal spuriously once, so new ones would keep two workers awake.
    loom::thread_local!(static SIGNAL: std::sync::Arc<Signal> = std::sync::Arc::default());

    /// Sleeps as a searcher does, runs `meanwhile` on the sleeper's thread, and waits for the next poll.
    pub(in crate::executor) fn nap(
        idle: &Idle,
        worker: usize,
        ready: impl FnOnce() -> bool,
        meanwhile: impl FnOnce(),
    ) {
        let signal = SIGNAL.with(std::sync::Arc::clone);
        if idle.sleep(worker, signal.clone().into(), ready) {
            meanwhile();
            signal.0.wait();
            idle.get_up(worker);
        }
    }

    /// The shipped `Idle` beside a queue that promises only release and acquire. A lost wake leaves
    /// a worker asleep for good, which loom reports as a deadlock.
    #[derive(Default)]
    struct Model {
        idle: Idle,
        pushed: AtomicUsize,
        taken: AtomicUsize,
        closed: AtomicUsize,
    }

    impl Model {
        /// Starts `workers` workers.
        fn start(workers: usize) -> (Arc<Self>, Vec<JoinHandle<()>>) {
            let model = Arc::new(Self::default());
            let threads = (0..workers).map(|worker| {
                let model = Arc::clone(&model);
                thread::spawn(move || {
                    model.idle.start_searching();
                    model.search(worker);
                })
            });
            let threads = threads.collect();
            (model, threads)
        }

        /// Takes one task and then, as if that task blocked, no more.
        fn search(&self, worker: usize) {
            let closed = || self.closed.load(Relaxed) != 0;
            while !self.take() && !closed() {
                nap(&self.idle, worker, || self.has_work() || closed(), || ());
            }
            self.idle.stop_searching(|| self.has_work());
        }

        fn push(&self, total: usize, first_choice: Option<usize>) {
            self.pushed.store(total, Release);
            self.idle.notify(first_choice);
        }

        fn has_work(&self) -> bool {
            self.taken.load(Relaxed) < self.pushed.load(Acquire)
        }

        fn take(&self) -> bool {
            let next = |taken| (taken < self.pushed.load(Acquire)).then_some(taken + 1);
            self.taken.fetch_update(Relaxed, Relaxed, next).is_ok()
        }

        fn finish(&self, threads: Vec<JoinHandle<()>>, tasks: usize) {
            for thread in threads {
                thread.join().unwrap();
            }
            assert_eq!(self.taken.load(Relaxed), tasks);
            assert_eq!(self.idle.counts.load(Relaxed), 0);
            assert!(lock(&self.idle.sleepers).is_empty());
        }
    }

    fn bounded(model: impl Fn() + Send + Sync + 'static) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound.get_or_insert(3);
        builder.check(model);
    }

    #[test]
    fn a_wake_reaches_a_parking_worker() {
        loom::model(|| {
            let (model, threads) = Model::start(1);
            model.push(1, None);
            model.finish(threads, 1);
        });
    }

    #[test]
    fn a_second_task_is_not_stranded_behind_the_first() {
        bounded(|| {
            let (model, threads) = Model::start(2);
            model.push(1, None);
            model.push(2, None);
            model.finish(threads, 2);
        });
    }

    #[test]
    fn two_wakes_on_a_sleepers_own_thread_reach_it_and_its_peer() {
        bounded(|| {
            let (model, threads) = Model::start(1);
            model.idle.start_searching();
            let wakes = || (1..=2).for_each(|total| model.push(total, Some(1)));
            nap(&model.idle, 1, || false, wakes);
            model.search(1);
            model.finish(threads, 2);
        });
    }

    #[test]
    fn a_sleeper_whose_future_is_dropped_passes_its_wake_on() {
        bounded(|| {
            let (model, mut threads) = Model::start(1);
            let leaver = Arc::clone(&model);
            threads.push(thread::spawn(move || {
                let (idle, has_work) = (&leaver.idle, || leaver.has_work());
                idle.start_searching();
                idle.sleep(1, Waker::noop().clone(), has_work);
                idle.get_up(1);
                idle.stop_searching(has_work);
            }));
            model.push(1, None);
            model.finish(threads, 1);
        });
    }

    #[test]
    fn a_close_reaches_every_parking_worker() {
        bounded(|| {
            let (model, threads) = Model::start(2);
            model.closed.store(1, Relaxed);
            model.idle.wake_all();
            model.finish(threads, 0);
        });
    }
}
