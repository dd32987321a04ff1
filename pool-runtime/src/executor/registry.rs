//! The wakers of the tasks that have waited and not yet ended.
//!
//! Cancelling a task means waking it. One that has never waited is in a queue or being polled, so
//! it needs no entry, and a task that ends in its first poll never comes here.
//!
//! A canceller sets a flag and then looks here for the waker. A task adds its waker and then tests
//! the flag. Both take the shard's lock, so the later of the two sees what the other did.
//!
//! The shards are hash maps because a map can shrink whichever of its entries remain.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::task::Waker;

use crossbeam_utils::CachePadded;

use crate::base::sync::{Mutex, MutexGuard, lock};

const SHARDS: usize = 32;

/// Tasks in the same stretch of this many bytes share a shard. They were mostly allocated
/// together and run on one worker, so the shard's lock tends to stay in one cache.
const STRETCH: usize = 4096;

/// A shard does not shrink below room for this many entries.
const KEPT_CAPACITY: usize = 100;

/// An address inside a task, which no other live task has.
pub(super) type Key = usize;

type Shard = HashMap<Key, Waker, BuildHasherDefault<KeyHasher>>;

#[derive(Default)]
pub(super) struct Registry {
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
}

impl Registry {
    pub(super) fn insert(&self, key: Key, waker: Waker) {
        self.shard(key).insert(key, waker);
    }

    pub(super) fn remove(&self, key: Key) {
        let mut wakers = self.shard(key);
        wakers.remove(&key);
        let len = wakers.len();
        // The factor leaves room to double, so a shard does not shrink and grow by turns.
        if len.is_power_of_two() {
            wakers.shrink_to(KEPT_CAPACITY.max(2 * len));
        }
    }

    /// If the task has ended, this does nothing, or needlessly wakes a later one at its address.
    pub(super) fn wake(&self, key: Key) {
        let waker = self.shard(key).get(&key).cloned();
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub(super) fn wake_all(&self) {
        for shard in &self.shards {
            let wakers: Vec<Waker> = lock(shard).values().cloned().collect();
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    /// Frees the room that the shards keep for later tasks.
    pub(super) fn shrink(&self) {
        for shard in &self.shards {
            lock(shard).shrink_to_fit();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| lock(shard).is_empty())
    }

    fn shard(&self, key: Key) -> MutexGuard<'_, Shard> {
        lock(&self.shards[key / STRETCH % SHARDS])
    }
}

/// Hashes a key with one multiplication. No outsider chooses the keys, so that is enough.
#[derive(Default)]
struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn write(&mut self, _: &[u8]) {
        unreachable!("a key is a usize");
    }

    fn write_usize(&mut self, key: Key) {
        self.0 = (key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    /// A map picks the bucket by the low bits, and a product's best mixed bits are its high ones.
    fn finish(&self) -> u64 {
        self.0.rotate_left(32)
    }
}

#[cfg(all(test, ebbpool_loom))]
mod models {
    use std::sync::Arc;
    use std::sync::atomic::Ordering::Relaxed;
    use std::task::Wake;

    use loom::sync::atomic::AtomicBool;

    use super::*;

    #[derive(Default)]
    struct Task {
        aborted: AtomicBool,
        woken: AtomicBool,
    }

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.woken.store(true, Relaxed);
        }
    }

    #[test]
    fn an_abort_that_races_with_the_first_wait_is_seen_or_wakes_the_task() {
        loom::model(|| {
            let (registry, task) = (Arc::<Registry>::default(), Arc::<Task>::default());
            let aborter = loom::thread::spawn({
                let (registry, task) = (Arc::clone(&registry), Arc::clone(&task));
                move || {
                    task.aborted.store(true, Relaxed);
                    registry.wake(1);
                }
            });
            registry.insert(1, Arc::clone(&task).into());
            let seen = task.aborted.load(Relaxed);
            aborter.join().unwrap();
            assert!(seen || task.woken.load(Relaxed));
        });
    }
}
