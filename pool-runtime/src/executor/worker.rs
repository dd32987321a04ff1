//! A worker thread's loop: find a task, poll it, and sleep when there is none.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{hint, mem, ptr};

use crossbeam_deque::Injector;

use super::scheduler::{Control, Runnable, Scheduler};
use crate::base::settings;
use crate::world::current;

type Queue = super::queue::Queue<Control>;

/// A busy worker takes from the global queue once in this many polls.
const GLOBAL_INTERVAL: usize = 64;

/// A busy worker looks for a stalled peer once in this many polls.
const RELIEF_INTERVAL: usize = 16 * GLOBAL_INTERVAL;

/// How often a searcher goes round the queues before it sleeps. It takes two looks to tell that a
/// peer has stalled.
const SEARCH_ROUNDS: usize = 3;

/// The same for the only searcher beside a busy worker, whose wakes it spares a system call.
const LOOKOUT_ROUNDS: usize = 16;

/// The wait between rounds. Each look takes cache lines from the queues' owners. With the rounds
/// above, a worker searches for some tens of microseconds after its last task, and then sleeps.
const SEARCH_PAUSE: Duration = Duration::from_micros(4);

pub(super) struct Worker {
    pub(super) scheduler: Arc<Scheduler>,
    index: usize,
    /// A deque operation may run destructors that any crate deferred to `crossbeam-epoch`, and one
    /// of those may wake a task. The cell keeps that wake out of the half-changed deque.
    queue: RefCell<Queue>,
    has_acknowledged_close: Cell<bool>,
}

impl Worker {
    /// Makes this thread worker `index` of `scheduler`.
    pub(super) fn new(scheduler: Arc<Scheduler>, index: usize) -> Self {
        current::attach();
        Self {
            queue: RefCell::new(Queue::open(&scheduler.queues, index)),
            scheduler,
            index,
            has_acknowledged_close: Cell::new(false),
        }
    }

    /// Ends the worker, after `poll_tasks` has returned.
    pub(super) fn exit(self) {
        if self.scheduler.is_inherited() {
            settings::report(format_args!(
                "a task called fork() and returned in the child, where its runtime does not run"
            ));
            mem::forget(self);
        } else if self.scheduler.threads.is_closed() {
            // The others may be asleep, waiting for the tasks that this worker has ended.
            self.scheduler.idle.wake_all();
            // A handle may keep the registry long after the runtime.
            self.scheduler.registry.shrink();
        }
    }

    #[inline]
    pub(super) fn serves(&self, scheduler: &Scheduler) -> bool {
        ptr::eq(&*self.scheduler, scheduler)
    }

    /// Queues a task that the running one spawned.
    #[inline]
    pub(super) fn push_spawned(&self, runnable: Runnable) {
        self.push_with(Queue::push, runnable);
    }

    /// Queues a task that the running one woke.
    #[inline]
    pub(super) fn push_woken(&self, runnable: Runnable) {
        self.push_with(Queue::push_next, runnable);
    }

    /// The running task may go on to block, so another worker must hear of the new one.
    #[inline]
    fn push_with(
        &self,
        push: impl FnOnce(&Queue, Runnable, &Injector<Runnable>),
        runnable: Runnable,
    ) {
        let Ok(queue) = self.queue.try_borrow_mut() else {
            return self.scheduler.inject(runnable);
        };
        push(&queue, runnable, &self.scheduler.injector);
        self.scheduler.idle.notify();
    }

    /// Notes that the running task has ended. Its joiner then waits its turn, since one that joins
    /// many tasks would otherwise be polled once for each.
    #[inline]
    pub(super) fn task_ended(&self) {
        self.queue.borrow_mut().end_streak();
    }

    /// Queues the task that has just been polled. If it is alone, this worker takes it next.
    #[inline]
    pub(super) fn requeue(&self, runnable: Runnable) {
        let queue = self.queue.borrow_mut();
        let alone = queue.is_empty();
        queue.push(runnable, &self.scheduler.injector);
        if !alone {
            self.scheduler.idle.notify();
        }
    }

    /// Runs tasks until this worker retires, or its runtime ends or is left behind by `fork()`.
    pub(super) fn poll_tasks(&self) {
        let mut polls: usize = 0;
        while let Some(runnable) = self.next_task(polls) {
            polls = polls.wrapping_add(1);
            crate::world::pin::safepoint();
            runnable.run();
            if self.scheduler.is_inherited() {
                return;
            }
        }
    }

    /// Waits for a task. `None` means that this worker is done.
    #[inline]
    fn next_task(&self, polls: usize) -> Option<Runnable> {
        let queue = &mut *self.queue.borrow_mut();
        queue.publish_polls(polls);
        if polls % GLOBAL_INTERVAL == 0 {
            self.share_the_load(queue, polls);
        }
        loop {
            if self.scheduler.threads.is_surplus(self.index) && self.try_retire(queue) {
                return None;
            }
            if let Some(runnable) = queue.pop() {
                return Some(runnable);
            }
            if let Some(runnable) = self.search(queue) {
                return Some(runnable);
            }
            if self.is_finished() && self.scheduler.injector.is_empty() {
                return None;
            }
        }
    }

    /// Takes on tasks that would starve if this worker's own queue never ran dry.
    #[cold]
    fn share_the_load(&self, queue: &mut Queue, polls: usize) {
        let scheduler = &*self.scheduler;
        let mut took = !queue.is_overfull() && queue.refill(&scheduler.injector);
        if polls % RELIEF_INTERVAL == 0 {
            took |= queue.relieve_stalled();
        }
        if took {
            // A searcher may have missed the batch while it was between queues.
            scheduler.idle.notify();
        }
    }

    #[cold]
    fn try_retire(&self, queue: &mut Queue) -> bool {
        while let Some(runnable) = queue.pop() {
            self.scheduler.inject(runnable);
        }
        self.scheduler.threads.try_retire(self.index)
    }

    /// Searches and sleeps until there is a task, or a reason to leave.
    #[cold]
    fn search(&self, queue: &mut Queue) -> Option<Runnable> {
        let idle = &self.scheduler.idle;
        idle.start_searching();
        let found = loop {
            if let Some(runnable) = self.search_briefly(queue) {
                break Some(runnable);
            }
            if self.may_leave() {
                break None;
            }
            idle.sleep(|| self.has_work(queue) || self.may_leave());
        };
        idle.stop_searching(|| self.has_work(queue));
        found
    }

    fn search_briefly(&self, queue: &mut Queue) -> Option<Runnable> {
        let scheduler = &*self.scheduler;
        for round in 1..=LOOKOUT_ROUNDS {
            if queue.refill(&scheduler.injector) || queue.steal() {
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
    /// the other's deed. That worker leaves, and wakes the rest. If a `Handle` is still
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
