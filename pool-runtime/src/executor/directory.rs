//! Where workers find each other's queues: a table by worker index, which is read without a lock.
//!
//! A worker may retire while a thief looks at its queue, so `crossbeam-epoch` frees a removed entry.
//! The directory has a collector of its own. A pin of the default one may run any crate's deferred
//! destructors, in the middle of a search. This one frees only
//! entries, goes with its runtime, and never waits for a thread lost in a `fork()`.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::{Arc, Mutex};

use crossbeam_epoch::{Atomic, Collector, Guard, LocalHandle, Owned, Shared};

use super::{MAX_WORKERS, lock};

pub(super) struct Directory<T> {
    /// Null where no [`Listing`] has the index. Written under `writing`.
    entries: Box<[Atomic<Arc<T>>]>,
    /// One more than the highest index in use. Written under `writing`.
    len: AtomicUsize,
    writing: Mutex<()>,
    collector: Collector,
}

impl<T> Directory<T> {
    pub(super) fn new() -> Self {
        Self {
            entries: (0..MAX_WORKERS).map(|_| Atomic::null()).collect(),
            len: AtomicUsize::new(0),
            writing: Mutex::new(()),
            collector: Collector::new(),
        }
    }
}

/// One thread's entry in a directory, and its access to the others. Dropping it removes the entry.
pub(super) struct Listing<T: Send + Sync + 'static> {
    directory: Arc<Directory<T>>,
    index: usize,
    /// Registered with the collector of `directory`.
    epoch: LocalHandle,
}

impl<T: Send + Sync + 'static> Listing<T> {
    /// Lists `item` at `index`, which no other listing may have.
    pub(super) fn new(directory: &Arc<Directory<T>>, index: usize, item: Arc<T>) -> Self {
        let listing = Self {
            directory: Arc::clone(directory),
            index,
            epoch: directory.collector.register(),
        };
        listing.set(Some(item));
        listing
    }

    #[inline]
    pub(super) fn peers(&self) -> Peers<'_, T> {
        Peers {
            directory: &self.directory,
            own: self.index,
            guard: self.epoch.pin(),
        }
    }

    fn set(&self, item: Option<Arc<T>>) {
        let directory = &*self.directory;
        let _writing = lock(&directory.writing);
        let guard = &self.epoch.pin();
        let new = item.map_or(Shared::null(), |item| Owned::new(item).into_shared(guard));
        // The release pairs with `Peers::get`, and the acquire with the swap that stored `old`.
        let old = directory.entries[self.index].swap(new, AcqRel, guard);

        let candidates = &directory.entries[..directory.len.load(Relaxed).max(self.index + 1)];
        let last = (candidates.iter()).rposition(|entry| !entry.load(Relaxed, guard).is_null());
        directory
            .len
            .store(last.map_or(0, |last| last + 1), Relaxed);

        if !old.is_null() {
            // SAFETY: the swap gave it to this call alone, no later reader can find it, and any
            // thread may drop it at any time, as `T` is `Send + Sync + 'static`.
            unsafe { guard.defer_destroy(old) };
            // This also frees what earlier leavers left, as the remaining threads may be asleep.
            guard.flush();
        }
    }
}

impl<T: Send + Sync + 'static> Drop for Listing<T> {
    fn drop(&mut self) {
        self.set(None);
    }
}

/// A view of every entry but the viewer's own. None of them is freed while it lasts.
pub(super) struct Peers<'a, T> {
    directory: &'a Directory<T>,
    own: usize,
    /// A pin of the collector of `directory`.
    guard: Guard,
}

impl<T> Peers<'_, T> {
    pub(super) fn get(&self, index: usize) -> Option<&T> {
        // Acquire pairs with `Listing::set`.
        let entry = self.directory.entries[index].load(Acquire, &self.guard);
        // SAFETY: a removed entry outlives the pins of this collector that began before its removal.
        let item = unsafe { entry.as_ref() }?;
        (index != self.own).then_some(item)
    }

    /// Each peer once, with its index, starting after `index` and going round.
    pub(super) fn after(&self, index: usize) -> impl Iterator<Item = (usize, &T)> {
        let len = self.directory.len.load(Relaxed);
        let start = len.min(index + 1);
        ((start..len).chain(0..start)).filter_map(|index| Some((index, self.get(index)?)))
    }
}

#[cfg(all(test, not(ebbpool_loom)))]
mod tests {
    use super::*;

    fn list<const N: usize>(indices: [usize; N]) -> [Listing<usize>; N] {
        let directory = Arc::new(Directory::new());
        indices.map(|index| Listing::new(&directory, index, Arc::new(index)))
    }

    fn round(listing: &Listing<usize>, index: usize) -> Vec<usize> {
        listing.peers().after(index).map(|(_, &it)| it).collect()
    }

    #[test]
    fn a_round_visits_each_listed_peer_once() {
        let [_zero, last, own, two, _nine] = list([0, MAX_WORKERS - 1, 1, 2, 9]);
        assert_eq!(round(&own, 2), [9, MAX_WORKERS - 1, 0, 2]);
        drop((last, two));
        assert_eq!(round(&own, MAX_WORKERS - 1), [0, 9]);
        assert_eq!(own.directory.len.load(Relaxed), 10);
    }

    #[test]
    fn a_removed_entry_outlives_its_readers_but_not_the_directory() {
        let [reader] = list([0]);
        let item = Arc::new(7);
        let leave = || Listing::new(&reader.directory, 1, Arc::clone(&item));
        let (leaver, peers) = (leave(), reader.peers());
        let seen = peers.get(1).unwrap();
        drop(leaver);
        (0..10).for_each(|_| drop(leave()));
        assert_eq!((*seen, Arc::strong_count(&item)), (7, 12));
        drop(peers);
        drop(reader);
        assert_eq!(Arc::strong_count(&item), 1);
    }

    #[test]
    fn a_read_waits_for_no_writer_and_does_not_pin_the_default_collector() {
        let [own, _peer] = list([0, 1]);
        let _writing = lock(&own.directory.writing);
        let peers = own.peers();
        assert!(peers.get(1).is_some() && !crossbeam_epoch::is_pinned());
    }
}
