//! The list of a runtime's queues: one snapshot, which all workers share and read without a lock.
//!
//! A snapshot has room to append to, and keeps a removed item until it is replaced. That happens
//! only when it is full or mostly removed, so all the snapshots ever made take a constant space for
//! each insertion and removal, however long a preempted reader keeps them from being freed.
//!
//! The directory has a collector of its own. A pin of `crossbeam-epoch`'s default one may run any
//! crate's deferred destructors, and `idle` reads the list under a lock that a wake takes. This one
//! frees only snapshots, goes with its runtime, and never waits for a thread lost in a `fork()`.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, OnceLock};
use std::{iter, mem};

use crossbeam_epoch::{Atomic, Collector, LocalHandle, Owned};

use super::lock;

pub(super) struct Directory<T> {
    /// Never null. Replaced under `members`.
    snapshot: Atomic<Snapshot<T>>,
    collector: Collector,
    /// The items that have not been removed. Only writers use it.
    members: Mutex<Vec<Arc<T>>>,
}

pub(super) struct Snapshot<T> {
    items: Box<[OnceLock<Arc<T>>]>,
    /// How many items are set. It only grows, under the directory's lock.
    len: AtomicUsize,
}

impl<T> Snapshot<T> {
    fn of(members: &[Arc<T>]) -> Self {
        let set = members.iter().cloned().map(OnceLock::from);
        let room = iter::repeat_with(OnceLock::new).take(members.len());
        Self {
            items: set.chain(room).collect(),
            len: AtomicUsize::new(members.len()),
        }
    }

    /// Acquire pairs with `try_append`.
    pub(super) fn len(&self) -> usize {
        self.len.load(Acquire)
    }

    pub(super) fn get(&self, index: usize) -> Option<&T> {
        Some(self.items.get(index)?.get()?)
    }

    fn try_append(&self, item: &Arc<T>) -> bool {
        let len = self.len.load(Relaxed);
        let Some(room) = self.items.get(len) else {
            return false;
        };
        room.get_or_init(|| Arc::clone(item));
        self.len.store(len + 1, Release);
        true
    }
}

impl<T> Default for Directory<T> {
    fn default() -> Self {
        Self {
            snapshot: Atomic::new(Snapshot::of(&[])),
            collector: Collector::new(),
            members: Mutex::default(),
        }
    }
}

impl<T> Drop for Directory<T> {
    fn drop(&mut self) {
        // SAFETY: it is not null, and `&mut self` shows that no reader is left.
        drop(unsafe { mem::take(&mut self.snapshot).into_owned() });
    }
}

/// One thread's access to a directory.
pub(super) struct Handle<T> {
    directory: Arc<Directory<T>>,
    /// Registered with the collector of `directory`.
    epoch: LocalHandle,
}

impl<T: Send + Sync + 'static> Handle<T> {
    pub(super) fn new(directory: &Arc<Directory<T>>) -> Self {
        Self {
            directory: Arc::clone(directory),
            epoch: directory.collector.register(),
        }
    }

    /// Shows `body` every member, and perhaps some that have been removed.
    #[inline]
    pub(super) fn read<R>(&self, body: impl FnOnce(&Snapshot<T>) -> R) -> R {
        let guard = self.epoch.pin();
        // Acquire pairs with `publish`.
        let snapshot = self.directory.snapshot.load(Acquire, &guard);
        // SAFETY: it is not null, and a replaced one outlives the pins of this collector that began
        // before it was replaced.
        body(unsafe { snapshot.deref() })
    }

    /// Adds `item`, and returns where it stands for now.
    pub(super) fn insert(&self, item: &Arc<T>) -> usize {
        let mut members = lock(&self.directory.members);
        members.push(Arc::clone(item));
        if !self.read(|snapshot| snapshot.try_append(item)) {
            self.publish(&members);
        }
        self.read(Snapshot::len) - 1
    }

    pub(super) fn remove(&self, item: &Arc<T>) {
        let mut members = lock(&self.directory.members);
        members.retain(|member| !Arc::ptr_eq(member, item));
        if members.len() <= self.read(Snapshot::len) / 2 {
            members.shrink_to_fit();
            self.publish(&members);
        }
        // Frees what earlier leavers left in the collector, as the remaining threads may be asleep.
        self.epoch.pin().flush();
    }

    fn publish(&self, members: &[Arc<T>]) {
        let guard = self.epoch.pin();
        let new = Owned::new(Snapshot::of(members));
        // Release pairs with `read`. The lock orders this after the old snapshot's publication.
        let old = self.directory.snapshot.swap(new, Release, &guard);
        // SAFETY: the swap gave it to this call alone, no later reader can find it, and any thread
        // may drop it at any time, as `T` is `Send + Sync + 'static`.
        unsafe { guard.defer_destroy(old) };
        // Otherwise it would wait in this thread's bag, which may never fill.
        guard.flush();
    }
}

#[cfg(all(test, not(ebbpool_loom)))]
mod tests {
    use super::*;

    fn items(snapshot: &Snapshot<usize>) -> Vec<usize> {
        let item = |index| *snapshot.get(index).unwrap();
        (0..snapshot.len()).map(item).collect()
    }

    #[test]
    fn a_snapshot_lists_every_member_and_fewer_former_ones() {
        let handle = Handle::new(&Arc::default());
        let all: Vec<_> = (0..100).map(Arc::new).collect();
        for item in &all {
            assert_eq!(handle.insert(item), **item);
            assert_eq!(handle.read(items), Vec::from_iter(0..=**item));
        }
        for item in &all {
            handle.remove(item);
            let (listed, members) = (handle.read(items), Vec::from_iter(**item + 1..100));
            assert!(listed.ends_with(&members) && listed.len() <= 2 * members.len());
        }
    }

    #[test]
    fn a_stalled_reader_keeps_its_snapshot_and_only_linear_garbage() {
        let directory = Arc::default();
        let (reader, writer) = (Handle::new(&directory), Handle::new(&directory));
        let all: Vec<_> = (0..1000).map(Arc::new).collect();
        let copies = || -> usize { all.iter().map(|it| Arc::strong_count(it) - 1).sum() };
        writer.insert(&all[0]);
        reader.read(|snapshot| {
            for item in &all[1..] {
                writer.insert(item);
            }
            all.iter().for_each(|item| writer.remove(item));
            assert_eq!(items(snapshot), [0, 1]);
            assert!((1000..4000).contains(&copies()), "{}", copies());
        });
        drop((directory, reader, writer));
        assert_eq!(copies(), 0);
    }

    #[test]
    fn a_read_waits_for_no_writer_and_does_not_pin_the_default_collector() {
        let handle = Handle::<usize>::new(&Arc::default());
        let _writing = lock(&handle.directory.members);
        assert!(!handle.read(|_| crossbeam_epoch::is_pinned()));
    }
}
