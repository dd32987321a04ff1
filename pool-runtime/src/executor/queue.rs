//! A worker's run queue, and its view of the other workers' queues.
//!
//! A queue is first in, first out. A task that has just been woken does not go to the front: an
//! HTTP/2 connection would then run after each reply, and so write each reply alone.
//!
//! `M` is what the scheduler keeps in each task. A queue never looks at it.

use std::hint;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_task::Runnable;
use crossbeam_deque::{Injector, Steal, Stealer};

use super::directory::{Directory, Listing, Peers};

type Deque<M> = crossbeam_deque::Worker<Runnable<M>>;

/// The most tasks that one steal takes.
pub(super) const BATCH: usize = 128;

/// A queue with this many tasks sends further ones to the global queue.
///
/// A deque does not shrink while only thieves empty it, and its old buffers wait for
/// `crossbeam-epoch`, whereas the global queue frees its memory as it drains. A full queue takes
/// at most three more batches, so a deque's buffer stays within 16,384 pointers.
const CAPACITY: usize = 16_000;

/// The thieves' end of a queue. Its owner writes it on every poll, so it shares no cache line.
#[repr(align(128))]
pub(super) struct Tail<M> {
    stealer: Stealer<Runnable<M>>,
    /// How many polls the owner has begun. It alone writes this; thieves read it as a hint.
    polls: AtomicUsize,
}

impl<M> Tail<M> {
    fn len(&self) -> usize {
        self.stealer.len()
    }

    /// Moves half of the tasks to `deque`, but at most `limit`. Returns whether it moved any.
    fn steal_into(&self, deque: &Deque<M>, limit: usize) -> bool {
        limit > 0 && settle(|| self.stealer.steal_batch_with_limit(deque, limit.min(BATCH)))
    }
}

/// A thief's place in the directory. It watches one peer at a time, so its size is fixed.
///
/// Both fields are hints: the peer may have been replaced, which costs a look or a steal.
struct Cursor {
    index: usize,
    /// How many polls that peer had begun, if it is being watched.
    polls: Option<usize>,
}

impl Cursor {
    fn watch(&mut self, index: usize, polls: usize) {
        (self.index, self.polls) = (index, Some(polls));
    }

    /// Ends the watch, and returns the peer if it has begun no poll meanwhile.
    fn take_stalled<'a, M>(&mut self, peers: &'a Peers<'_, Tail<M>>) -> Option<&'a Tail<M>> {
        let polls = self.polls.take()?;
        (peers.get(self.index)).filter(|peer| peer.polls.load(Relaxed) == polls)
    }
}

/// The owner's end of a queue.
pub(super) struct Queue<M: Send + Sync + 'static> {
    deque: Deque<M>,
    tail: Arc<Tail<M>>,
    listing: Listing<Tail<M>>,
    cursor: Cursor,
}

impl<M: Send + Sync + 'static> Queue<M> {
    /// A new queue for worker `index`, listed in `directory` until it is dropped. The listing comes
    /// before the first push, so the fences of `idle` that reveal the push reveal the listing too.
    pub(super) fn open(directory: &Arc<Directory<Tail<M>>>, index: usize) -> Self {
        let deque = Deque::new_fifo();
        let tail = Arc::new(Tail {
            stealer: deque.stealer(),
            polls: AtomicUsize::new(0),
        });
        Self {
            deque,
            listing: Listing::new(directory, index, Arc::clone(&tail)),
            tail,
            // Each worker starts its round at a different peer.
            cursor: Cursor { index, polls: None },
        }
    }

    /// Puts a task at the back, or in `global` if this queue is full.
    #[inline]
    pub(super) fn push(&self, runnable: Runnable<M>, global: &Injector<Runnable<M>>) {
        if self.deque.len() < CAPACITY {
            self.deque.push(runnable);
        } else {
            overflow(runnable, global);
        }
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<Runnable<M>> {
        self.deque.pop()
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.deque.len()
    }

    /// Whether the queue has no room for further batches. One that is merely full has, so that its
    /// tasks and those that did not fit take turns.
    pub(super) fn is_overfull(&self) -> bool {
        self.len() > CAPACITY + BATCH
    }

    /// Tells thieves that the owner begins another poll, and returns how many it has begun.
    #[inline]
    pub(super) fn count_poll(&self) -> usize {
        let polls = self.tail.polls.load(Relaxed).wrapping_add(1);
        self.tail.polls.store(polls, Relaxed);
        polls
    }

    /// Moves at most `limit` tasks of `global` to the back of this queue. Returns whether it moved any.
    #[inline]
    pub(super) fn refill(&self, global: &Injector<Runnable<M>>, limit: usize) -> bool {
        !global.is_empty() && settle(|| global.steal_batch_with_limit(&self.deque, limit))
    }

    /// Steals half of the first peer's queue that is worth it. Returns whether there was one.
    ///
    /// A single task is left to a peer that is making progress: that peer is about to run it, and
    /// moving it would turn each exchange between two tasks into one between two cores. The cursor
    /// moves to the first peer with any task and watches it until the next call, so each has its turn.
    pub(super) fn steal(&mut self) -> bool {
        let peers = self.listing.peers();
        let stalled = self.cursor.take_stalled(&peers);
        stalled.is_some_and(|peer| peer.steal_into(&self.deque, peer.len()))
            || peers.after(self.cursor.index).any(|(index, peer)| {
                let (polls, len) = (peer.polls.load(Relaxed), peer.len());
                if len > 0 && self.cursor.polls.is_none() {
                    self.cursor.watch(index, polls);
                }
                len > 1 && peer.steal_into(&self.deque, len)
            })
    }

    /// Compares this queue with the next peer's, and watches that peer. If the peer has more than twice
    /// as many tasks plus one, it takes half of the difference. If the last peer has stalled, it takes
    /// half of that one's tasks instead.
    ///
    /// An `exact` comparison acts on any difference. So if long jobs do not divide evenly among the
    /// workers, the same two do not always share a worker. So many moves would slow tiny tasks.
    pub(super) fn even_out(&mut self, exact: bool) -> bool {
        let peers = self.listing.peers();
        let stalled = self.cursor.take_stalled(&peers);
        let Some((index, next)) = peers.after(self.cursor.index).next() else {
            return false;
        };
        self.cursor.watch(index, next.polls.load(Relaxed));
        let (ours, theirs) = (self.len(), next.len());
        let is_uneven = theirs > if exact { ours } else { 2 * ours + 1 };
        stalled.is_some_and(|peer| peer.steal_into(&self.deque, peer.len()))
            || is_uneven && next.steal_into(&self.deque, (theirs - ours).div_ceil(2))
    }

    /// Whether any worker's queue holds a task.
    pub(super) fn any_has_work(&self) -> bool {
        let peers = self.listing.peers();
        self.len() > 0 || (peers.after(self.cursor.index)).any(|(_, peer)| peer.len() > 0)
    }
}

#[cold]
fn overflow<M>(runnable: Runnable<M>, global: &Injector<Runnable<M>>) {
    global.push(runnable);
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

#[cfg(all(test, not(ebbpool_loom)))]
mod tests {
    use super::*;

    /// The lengths of two queues after the first has evened out with the second.
    fn evened(lengths: [usize; 2], exact: bool) -> [usize; 2] {
        let (directory, global) = (Arc::new(Directory::new()), Injector::new());
        let mut queues = [0, 1].map(|index| Queue::<()>::open(&directory, index));
        for (queue, length) in queues.iter().zip(lengths) {
            (0..length).for_each(|_| queue.push(async_task::spawn(async {}, drop).0, &global));
        }
        queues[0].even_out(exact);
        queues.map(|queue| queue.len())
    }

    #[test]
    fn a_queue_takes_half_of_the_difference_from_one_with_over_twice_as_many_plus_one() {
        assert_eq!(evened([2, 5], false), [2, 5]);
        assert_eq!(evened([2, 6], false), [4, 4]);
        assert_eq!(evened([0, 18], false), [9, 9]);
    }

    #[test]
    fn an_exact_comparison_acts_on_any_excess() {
        assert_eq!(evened([2, 3], true), [3, 2]);
        assert_eq!(evened([3, 3], true), [3, 3]);
    }
}
