//! A worker's loop: find a task, poll it, and sleep when there is none.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Poll, Waker, ready};
use std::time::{Duration, Instant};
use std::{hint, ptr};

use super::queue::BATCH;
use super::scheduler::{Control, Runnable, Scheduler};
use crate::base::settings;
use crate::world::current;

type Queue = super::queue::Queue<Control>;

/// A busy worker shares the load once in this many polls.
const SHARING_INTERVAL: usize = 64;

/// If those polls took this long, it evens out with a peer, which then costs little beside them.
const SLOW_INTERVAL: Duration = Duration::from_millis(1);

/// Otherwise it does so only once in this many polls, as each look takes cache lines from the peer.
const FAST_EVENING_INTERVAL: usize = 16 * SHARING_INTERVAL;

/// A busy worker yields to its `block_on` after this many polls, so that it can look for I/O.
const POLLS_PER_TURN: usize = 256;

/// That look takes microseconds, so tiny tasks get further polls until the turn has lasted this long.
const SHORTEST_TURN: Duration = Duration::from_micros(200);

/// How often a searcher goes round the queues before it sleeps. It takes two looks to tell that a
/// peer has stalled.
const SEARCH_ROUNDS: usize = 3;

/// The same for the only searcher beside a busy worker. While it searches, that worker can queue tasks
/// with no system call to wake anyone.
const LOOKOUT_ROUNDS: usize = 16;

/// The wait between rounds. Each look takes cache lines from the queues' owners. With the rounds
/// above, a worker searches for some tens of microseconds after its last task, and then sleeps.
const SEARCH_PAUSE: Duration = Duration::from_micros(4);

pub(super) struct Worker {
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) index: usize,
    /// A deque operation may run destructors that any crate deferred to `crossbeam-epoch`, and a notify
    /// runs the program's waker. Either may wake a task, which the cell keeps out of the half-changed deque.
    queue: RefCell<Queue>,
    /// Whether `Idle` counts this worker, as a searcher or a sleeper.
    is_idle: Cell<bool>,
    /// When it last shared the load.
    shared_at: Cell<Instant>,
    has_acknowledged_close: Cell<bool>,
    has_ended: Cell<bool>,
}

impl Worker {
    /// Makes this thread worker `index` of `scheduler`.
    pub(super) fn new(scheduler: Arc<Scheduler>, index: usize) -> Self {
        current::attach();
        Self {
            queue: RefCell::new(Queue::open(&scheduler.queues, index)),
            scheduler,
            index,
            is_idle: Cell::new(false),
            shared_at: Cell::new(Instant::now()),
            has_acknowledged_close: Cell::new(false),
            has_ended: Cell::new(false),
        }
    }

    /// Whether this worker will run the tasks of `scheduler` that are pushed to its queue.
    #[inline]
    pub(super) fn serves(&self, scheduler: &Scheduler) -> bool {
        ptr::eq(&*self.scheduler, scheduler) && self.is_live()
    }

    #[inline]
    fn is_live(&self) -> bool {
        !self.has_ended.get() && !self.scheduler.is_inherited()
    }

    /// Queues a task that was spawned or woken on this thread. The running task may go on to block,
    /// so another worker must hear of the new one.
    #[inline]
    pub(super) fn push(&self, runnable: Runnable) {
        match self.queue.try_borrow_mut() {
            Ok(queue) => queue.push(runnable, &self.scheduler.injector),
            Err(_) => self.scheduler.injector.push(runnable),
        }
        self.scheduler.idle.notify(Some(self.index));
    }

    /// Queues the task that has just been polled, behind those that arrived during its poll. If it is
    /// alone, this worker takes it next.
    #[inline]
    pub(super) fn requeue(&self, runnable: Runnable) {
        let queue = self.queue.borrow_mut();
        self.take_arrivals(&queue);
        let is_alone = queue.len() == 0;
        queue.push(runnable, &self.scheduler.injector);
        if !is_alone {
            self.scheduler.idle.notify(None);
        }
    }

    /// Runs tasks for one turn. It is `Ready` once this worker has retired, or its runtime has ended
    /// or been left behind by `fork()`.
    pub(super) fn poll_tasks(&self, waker: &Waker) -> Poll<()> {
        let (start, mut polls) = (Instant::now(), 0);
        while self.is_live() {
            if polls == POLLS_PER_TURN {
                if start.elapsed() >= SHORTEST_TURN {
                    waker.wake_by_ref();
                    return Poll::Pending;
                }
                polls = 0;
            }
            polls += 1;
            if let Some(runnable) = ready!(self.next_task(waker)) {
                crate::world::pin::safepoint();
                runnable.run();
            }
        }
        Poll::Ready(())
    }

    /// Leaves the work to the others, because this worker may not be polled for a while.
    pub(super) fn stand_aside(&self) {
        if !self.is_live() {
            return;
        }
        let idle = &self.scheduler.idle;
        if self.is_idle.replace(false) {
            idle.get_up(self.index);
            idle.stop_searching(|| self.has_work(&self.queue.borrow()));
        } else {
            // Nobody was told of a task that is alone in this worker's queue.
            idle.notify(None);
        }
    }

    /// Frees the worker, once `poll_tasks` is `Ready`.
    pub(super) fn exit(self) {
        if self.scheduler.is_inherited() {
            settings::report(format_args!(
                "a task called fork() and returned in the child, where its runtime does not run"
            ));
            std::mem::forget(self);
        }
    }

    /// The task to poll now, or `None` if this worker has ended.
    #[inline]
    fn next_task(&self, waker: &Waker) -> Poll<Option<Runnable>> {
        let queue = &mut *self.queue.borrow_mut();
        loop {
            if !self.is_idle.get() {
                if self.scheduler.threads.is_surplus(self.index) && self.try_retire(queue) {
                    self.has_ended.set(true);
                    return Poll::Ready(None);
                }
                if self.take_arrivals(queue) && queue.len() > 1 {
                    // A searcher may have missed the batch while it was between queues.
                    self.scheduler.idle.notify(None);
                }
                if let Some(runnable) = queue.pop() {
                    let polls = queue.count_poll();
                    if polls % SHARING_INTERVAL == 0 {
                        self.share_the_load(queue, polls);
                    }
                    return Poll::Ready(Some(runnable));
                }
            }
            if let Some(runnable) = ready!(self.search(queue, waker)) {
                queue.count_poll();
                return Poll::Ready(Some(runnable));
            }
            if self.is_finished() && self.scheduler.injector.is_empty() {
                // This comes first, as a waker may spawn.
                self.has_ended.set(true);
                // The others may be asleep, waiting for the tasks that this worker has ended.
                self.scheduler.idle.wake_all();
                // A handle may keep the registry long after the runtime.
                self.scheduler.registry.shrink();
                return Poll::Ready(None);
            }
        }
    }

    /// Moves a batch of the global queue to the back of this worker's, unless that is long already.
    #[inline]
    fn take_arrivals(&self, queue: &Queue) -> bool {
        queue.len() < BATCH && queue.refill(&self.scheduler.injector, BATCH)
    }

    /// Takes on tasks that would starve if this worker's own queue never ran dry.
    #[cold]
    fn share_the_load(&self, queue: &mut Queue, polls: usize) {
        if queue.is_overfull() {
            return;
        }
        // If the queue is long, tasks from other threads get at most half of this worker's polls.
        let mut took = queue.refill(&self.scheduler.injector, SHARING_INTERVAL / 2);
        let now = Instant::now();
        let is_slow = now - self.shared_at.replace(now) >= SLOW_INTERVAL;
        if is_slow || polls % FAST_EVENING_INTERVAL == 0 {
            took |= queue.even_out(is_slow);
        }
        if took {
            // A searcher may have missed the batch while it was between queues.
            self.scheduler.idle.notify(None);
        }
    }

    #[cold]
    fn try_retire(&self, queue: &mut Queue) -> bool {
        while let Some(runnable) = queue.pop() {
            self.scheduler.inject(runnable);
        }
        self.scheduler.threads.try_retire(self.index)
    }

    /// Searches until there is a task or a reason to leave, or else goes to sleep.
    #[cold]
    fn search(&self, queue: &mut Queue, waker: &Waker) -> Poll<Option<Runnable>> {
        let idle = &self.scheduler.idle;
        if self.is_idle.replace(true) {
            idle.get_up(self.index);
        } else {
            idle.start_searching();
        }
        let found = loop {
            let found = self.search_briefly(queue);
            if found.is_some() || self.may_leave() {
                break found;
            }
            let is_ready = || self.has_work(queue) || self.may_leave();
            if idle.sleep(self.index, waker.clone(), is_ready) {
                return Poll::Pending;
            }
        };
        self.is_idle.set(false);
        idle.stop_searching(|| self.has_work(queue));
        Poll::Ready(found)
    }

    fn search_briefly(&self, queue: &mut Queue) -> Option<Runnable> {
        let scheduler = &*self.scheduler;
        for round in 1..=LOOKOUT_ROUNDS {
            if queue.len() > 0 || queue.refill(&scheduler.injector, BATCH) || queue.steal() {
                if let Some(runnable) = queue.pop() {
                    return Some(runnable);
                }
            }
            if round >= SEARCH_ROUNDS && !scheduler.idle.is_lone_lookout(scheduler.threads.target())
            {
                break;
            }
            let start = Instant::now();
            while start.elapsed() < SEARCH_PAUSE {
                hint::spin_loop();
            }
        }
        None
    }

    fn has_work(&self, queue: &Queue) -> bool {
        !self.scheduler.injector.is_empty() || queue.any_has_work()
    }

    fn may_leave(&self) -> bool {
        self.scheduler.threads.is_surplus(self.index) || self.is_finished()
    }

    /// Whether the runtime has been dropped and no waiting task is left to cancel. Nobody leaves
    /// during an earlier poll, which may yet spawn a task and block until that one is cancelled.
    ///
    /// Of the last worker to acknowledge and the last to end a task, the registry's lock shows one
    /// the other's deed. That worker leaves, and wakes the rest. If another thread is still
    /// spawning, that worker sleeps instead, until `spawners` wakes it.
    fn is_finished(&self) -> bool {
        let threads = &self.scheduler.threads;
        if !threads.is_closed() {
            return false;
        }
        if !self.has_acknowledged_close.replace(true) {
            threads.acknowledge_close();
        }
        threads.all_have_acknowledged()
            && self.scheduler.registry.is_empty()
            && self.scheduler.spawners.are_done()
    }
}
