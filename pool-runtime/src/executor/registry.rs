//! The wakers of the tasks that have waited and not yet ended.
//!
//! Cancelling a task means waking it. One that has never waited is in a queue or being polled, so
//! it needs no entry, and a task that ends in its first poll never comes here.

use std::num::NonZero;
use std::sync::Mutex;
use std::task::Waker;

use crossbeam_utils::CachePadded;
use slab::Slab;

use super::lock;

const SHARDS: usize = 32;

/// A shard that becomes empty gives back any room beyond this many entries.
const KEPT_CAPACITY: usize = 1024;

/// Names an entry: one more than `slot * SHARDS + shard`.
pub(super) type Key = NonZero<usize>;

#[derive(Default)]
pub(super) struct Registry {
    shards: [CachePadded<Mutex<Slab<Waker>>>; SHARDS],
}

impl Registry {
    /// Callers with different `hint`s rarely share a lock.
    pub(super) fn insert(&self, hint: usize, waker: Waker) -> Key {
        let shard = hint % SHARDS;
        let slot = lock(&self.shards[shard]).insert(waker);
        Key::MIN.saturating_add(slot * SHARDS + shard)
    }

    pub(super) fn remove(&self, key: Key) {
        let (shard, slot) = self.locate(key);
        let mut wakers = lock(shard);
        wakers.remove(slot);
        if wakers.is_empty() && wakers.capacity() > KEPT_CAPACITY {
            *wakers = Slab::new();
        }
    }

    /// If the task has ended, this does nothing or gives its slot's next tenant a spurious wake.
    pub(super) fn wake(&self, key: Key) {
        let (shard, slot) = self.locate(key);
        let waker = lock(shard).get(slot).cloned();
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub(super) fn wake_all(&self) {
        for shard in &self.shards {
            let wakers: Vec<Waker> = lock(shard).iter().map(|(_, waker)| waker.clone()).collect();
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| lock(shard).is_empty())
    }

    fn locate(&self, key: Key) -> (&Mutex<Slab<Waker>>, usize) {
        let index = key.get() - 1;
        (&self.shards[index % SHARDS], index / SHARDS)
    }
}
