//! Keeps a dropped runtime's workers until each spawn from another thread has queued its task.
//!
//! A `Handle` can spawn while the runtime is being dropped, and a task queued after the workers' exit
//! would wait for ever.
//!
//! 1. **Enter.** A spawner adds itself to the count, unless the count is closed. The two share a
//!    word, so each spawner comes either before the close or after it.
//! 2. **Before.** No worker exits until the count is closed and zero, and it then looks at the
//!    global queue again. So a worker finds whatever a counted spawner has queued.
//! 3. **After.** The drop closes `Threads` first. A spawner that is not counted queues nothing and
//!    runs the task itself. The task then sees that close, and ends as cancelled.
//! 4. **Wake.** Whoever makes the count closed and zero wakes the workers: the drop, or else the
//!    last spawner to leave.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::idle::Idle;
use crate::base::sync::AtomicUsize;

const CLOSED: usize = 1;
const SPAWNER: usize = 2;

/// The number of spawns under way, in units of `SPAWNER`, plus `CLOSED` once the runtime is dropped.
#[derive(Default)]
pub(super) struct Spawners(AtomicUsize);

impl Spawners {
    /// Keeps the workers, who sleep in `idle`, until the result is dropped. `None` after the close.
    #[inline]
    pub(super) fn enter<'a>(&'a self, idle: &'a Idle) -> Option<Spawner<'a>> {
        let add = |state| (state & CLOSED == 0).then_some(state + SPAWNER);
        // Acquire pairs with `close`.
        self.0.fetch_update(Acquire, Acquire, add).ok()?;
        Some(Spawner { all: self, idle })
    }

    /// Lets no more spawners enter. The caller has closed `Threads`, and wakes the workers next.
    pub(super) fn close(&self) {
        self.0.fetch_or(CLOSED, Release);
    }

    /// Whether the count is closed and zero, which it then stays.
    pub(super) fn are_done(&self) -> bool {
        // Acquire pairs with the drop of each `Spawner`: the caller sees the tasks that they queued.
        self.0.load(Acquire) == CLOSED
    }
}

/// A spawn that is counted.
pub(super) struct Spawner<'a> {
    all: &'a Spawners,
    idle: &'a Idle,
}

impl Drop for Spawner<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release pairs with `are_done`.
        if self.all.0.fetch_sub(SPAWNER, Release) == CLOSED + SPAWNER {
            self.idle.wake_all();
        }
    }
}

#[cfg(all(test, ebbpool_loom))]
mod models {
    use std::sync::atomic::Ordering::Relaxed;

    use loom::sync::Arc;
    use loom::sync::atomic::AtomicBool;
    use loom::thread;

    use super::*;
    use crate::executor::idle::models::nap;

    /// The shipped `Spawners` and `Idle`, beside a flag and a queue that order nothing themselves.
    /// A lost wake leaves the worker asleep for good, which loom reports as a deadlock.
    #[derive(Default)]
    struct Model {
        spawners: Spawners,
        idle: Idle,
        is_dropped: AtomicBool,
        is_queued: AtomicBool,
    }

    impl Model {
        /// Returns whether it queued the task.
        fn spawn(&self) -> bool {
            let spawner = self.spawners.enter(&self.idle);
            match spawner {
                Some(_) => self.is_queued.store(true, Relaxed),
                None => assert!(self.is_dropped.load(Relaxed)),
            }
            spawner.is_some()
        }

        /// Returns whether the worker's last look finds the task.
        fn work(&self) -> bool {
            self.idle.start_searching();
            while !self.spawners.are_done() {
                nap(&self.idle, 0, || self.spawners.are_done(), || ());
            }
            self.is_queued.load(Relaxed)
        }
    }

    #[test]
    fn a_spawn_that_races_with_the_drop_queues_only_what_a_worker_finds() {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound.get_or_insert(4);
        builder.check(|| {
            let model = Arc::new(Model::default());
            let [spawner, worker] = [Model::spawn, Model::work].map(|role| {
                let model = Arc::clone(&model);
                thread::spawn(move || role(&model))
            });
            model.is_dropped.store(true, Relaxed);
            model.spawners.close();
            model.idle.wake_all();
            assert_eq!(spawner.join().unwrap(), worker.join().unwrap());
        });
    }
}
