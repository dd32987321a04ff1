//! What a runtime's workers, tasks and owner share.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::{mem, ptr};

use crossbeam_deque::Injector;
use crossbeam_utils::CachePadded;

use super::RuntimeError;
use super::directory::Directory;
use super::idle::Idle;
use super::queue::Tail;
use super::registry::{Key, Registry};
use super::spawners::Spawners;
use super::threads::{ThreadSettings, Threads};
use crate::base::os::fork;

/// A task that is ready to be polled.
pub(super) type Runnable = async_task::Runnable<Control>;

/// The part of a task that its handle and its wakers can reach.
pub(super) struct Control {
    pub(super) scheduler: Arc<Scheduler>,
    /// Made by the first `AbortHandle`. It lies outside the task, so the handle can outlive that.
    pub(super) aborted: OnceLock<Arc<AtomicBool>>,
}

impl Control {
    /// The task's name in the registry. A task never moves.
    #[inline]
    pub(super) fn key(&self) -> Key {
        ptr::from_ref(self).addr()
    }

    /// Whether the task should end instead of being polled. `registry` explains the ordering.
    #[inline]
    pub(super) fn is_cancelled(&self) -> bool {
        self.aborted.get().is_some_and(|flag| flag.load(Relaxed))
            || self.scheduler.threads.is_closed()
    }
}

pub(super) struct Scheduler {
    /// The global queue: tasks that other threads spawn or wake, or that no worker's queue can hold.
    pub(super) injector: Injector<Runnable>,
    pub(super) queues: Arc<Directory<Tail<Control>>>,
    pub(super) idle: CachePadded<Idle>,
    pub(super) registry: Registry,
    pub(super) spawners: CachePadded<Spawners>,
    pub(super) threads: Threads,
    /// The `fork::generation` of the process that runs the workers.
    generation: usize,
}

impl Scheduler {
    pub(super) fn new(settings: ThreadSettings) -> Self {
        Self {
            injector: Injector::new(),
            queues: Arc::new(Directory::new()),
            idle: CachePadded::default(),
            registry: Registry::default(),
            spawners: CachePadded::default(),
            threads: Threads::new(settings),
            generation: fork::generation(),
        }
    }

    /// Whether this is a forked child's copy. Its threads are gone, perhaps from the middle of a
    /// lock or a queue operation, so nothing in it may be used.
    #[inline]
    pub(super) fn is_inherited(&self) -> bool {
        self.generation != fork::generation()
    }

    #[inline]
    #[track_caller]
    pub(super) fn assert_not_inherited(&self) {
        assert!(!self.is_inherited(), "{}", RuntimeError::Forked);
    }

    /// Puts a task on the global queue.
    pub(super) fn inject(&self, runnable: Runnable) {
        if self.is_inherited() {
            // The task is the parent's to run and to drop.
            mem::forget(runnable);
            return;
        }
        self.injector.push(runnable);
        self.idle.notify(None);
    }
}
