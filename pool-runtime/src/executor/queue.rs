//! A worker's run queue, and its view of the other workers' queues.
//!
//! A queue is first in, first out, behind a `next` slot for a task that the running one has just
//! woken, whose data is still in the cache. Every task can be stolen, that one too.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::{hint, mem};

use crossbeam_deque::{Injector, Steal, Stealer};

use super::lock;
use super::slot::Slot;
use super::task::Runnable;

/// The most tasks that one steal takes.
const BATCH: usize = 128;

/// The most tasks in a row that may pass the queue by way of the `next` slot.
const MAX_STREAK: usize = 16;

/// The thieves' end of a queue. Its owner writes it on every poll, so it shares no cache line.
#[repr(align(128))]
struct Tail {
    next: Slot,
    stealer: Stealer<Runnable>,
    /// How many polls the owner has begun. It alone writes this; thieves read it as a hint.
    polls: AtomicUsize,
}

impl Tail {
    fn len(&self) -> usize {
        self.stealer.len() + usize::from(!self.next.is_empty())
    }
}

/// The queues of a runtime's workers.
#[derive(Default)]
pub(super) struct Directory {
    tails: Mutex<Vec<Arc<Tail>>>,
    /// Counts the changes to `tails`, under its lock. A queue is listed before its first push, so
    /// the fences of `idle` that reveal the push reveal the change too.
    edition: AtomicUsize,
}

impl Directory {
    fn edit(&self, change: impl FnOnce(&mut Vec<Arc<Tail>>)) {
        let mut tails = lock(&self.tails);
        change(&mut tails);
        self.edition.fetch_add(1, Relaxed);
    }
}

/// Another worker's queue, and how far that worker had come when this one last looked.
struct Peer {
    tail: Arc<Tail>,
    polls_seen: usize,
}

impl Peer {
    /// Whether the worker has begun no poll since the last call.
    fn has_stalled(&mut self) -> bool {
        let polls = self.tail.polls.load(Relaxed);
        mem::replace(&mut self.polls_seen, polls) == polls
    }
}

/// The owner's end of a queue.
pub(super) struct Queue {
    /// How many tasks have come from `next` since the last one from `deque`.
    streak: usize,
    deque: crossbeam_deque::Worker<Runnable>,
    tail: Arc<Tail>,
    /// The other queues, as of `edition` of the directory.
    peers: Vec<Peer>,
    edition: usize,
    /// The peer that was looked at last.
    cursor: usize,
}

impl Queue {
    /// A new queue, listed in `directory`.
    pub(super) fn open(directory: &Directory) -> Self {
        let deque = crossbeam_deque::Worker::new_fifo();
        let tail = Arc::new(Tail {
            next: Slot::default(),
            stealer: deque.stealer(),
            polls: AtomicUsize::new(0),
        });
        directory.edit(|tails| tails.push(Arc::clone(&tail)));
        Self {
            streak: 0,
            deque,
            tail,
            peers: Vec::new(),
            edition: 0,
            cursor: 0,
        }
    }

    /// Takes an empty queue out of `directory`.
    pub(super) fn close(self, directory: &Directory) {
        debug_assert!(self.is_empty());
        directory.edit(|tails| tails.retain(|tail| !Arc::ptr_eq(tail, &self.tail)));
    }

    #[inline]
    pub(super) fn push(&self, runnable: Runnable) {
        self.deque.push(runnable);
    }

    /// Puts a task at the front, if that is free and fair, and else at the back.
    #[inline]
    pub(super) fn push_next(&self, runnable: Runnable) {
        if self.streak < MAX_STREAK && self.tail.next.is_empty() {
            self.tail.next.fill(runnable);
        } else {
            self.deque.push(runnable);
        }
    }

    /// Sends whatever the running task wakes from now on to the back.
    #[inline]
    pub(super) fn end_streak(&mut self) {
        self.streak = MAX_STREAK;
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Runnable> {
        if let Some(runnable) = self.tail.next.take() {
            self.streak += 1;
            return Some(runnable);
        }
        self.streak = 0;
        self.deque.pop()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.deque.is_empty() && self.tail.next.is_empty()
    }

    /// Tells thieves that the owner is making progress.
    #[inline]
    pub(super) fn publish_polls(&self, polls: usize) {
        self.tail.polls.store(polls, Relaxed);
    }

    /// Moves a batch of the global queue to the back of this one. Returns whether there was any.
    pub(super) fn refill(&self, injector: &Injector<Runnable>) -> bool {
        !injector.is_empty() && settle(|| injector.steal_batch_with_limit(&self.deque, BATCH))
    }

    /// Steals half of the first peer's queue that is worth it. Returns whether there was one.
    ///
    /// A single task is left to a peer that is making progress: that peer is about to run it, and
    /// moving it would turn each exchange between two tasks into one between two cores.
    pub(super) fn steal(&mut self, directory: &Directory) -> bool {
        self.refresh(directory);
        (0..self.peers.len()).any(|_| {
            self.steal_from_next(|peer| match peer.tail.len() {
                0 => false,
                1 => peer.has_stalled(),
                _ => true,
            })
        })
    }

    /// Looks at one peer, and steals from it if it has been in the same poll since the last look.
    pub(super) fn relieve_stalled(&mut self, directory: &Directory) -> bool {
        self.refresh(directory);
        !self.peers.is_empty() && self.steal_from_next(Peer::has_stalled)
    }

    /// Whether any worker's queue holds a task.
    pub(super) fn any_has_work(&mut self, directory: &Directory) -> bool {
        self.refresh(directory);
        !self.is_empty() || self.peers.iter().any(|peer| peer.tail.len() > 0)
    }

    fn steal_from_next(&mut self, worth_it: impl FnOnce(&mut Peer) -> bool) -> bool {
        self.cursor = (self.cursor + 1) % self.peers.len();
        let peer = &mut self.peers[self.cursor];
        if !worth_it(peer) {
            return false;
        }
        let (tail, deque) = (&peer.tail, &self.deque);
        settle(|| tail.stealer.steal_batch_with_limit(deque, BATCH))
            || tail.next.take().map(|next| deque.push(next)).is_some()
    }

    fn refresh(&mut self, directory: &Directory) {
        if self.edition == directory.edition.load(Relaxed) {
            return;
        }
        let tails = lock(&directory.tails);
        self.edition = directory.edition.load(Relaxed);
        let is_own = |tail: &Arc<Tail>| Arc::ptr_eq(tail, &self.tail);
        // Each worker starts its round at a different peer.
        self.cursor = tails.iter().position(is_own).unwrap_or(0);
        let peers = tails.iter().filter(|tail| !is_own(tail)).map(|tail| Peer {
            tail: Arc::clone(tail),
            polls_seen: 0,
        });
        self.peers = peers.collect();
    }
}

/// Repeats a steal that lost a race, and returns whether it got anything.
fn settle(mut steal: impl FnMut() -> Steal<()>) -> bool {
    loop {
        match steal() {
            Steal::Success(()) => return true,
            Steal::Empty => return false,
            Steal::Retry => hint::spin_loop(),
        }
    }
}
