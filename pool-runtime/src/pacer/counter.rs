//! A sum that many threads change, mostly without writing a shared cache line.
//!
//! A thread keeps its recent changes in a slot, and moves them to the total when they pass [`SLACK`].
//! An allocator cannot learn that a thread exits, so slots are static: what a thread leaves there is
//! not lost, and a later thread with the same key carries on from it. A thread that finds no slot
//! changes the total directly.

use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

/// The total is off by at most this much for each slot.
const SLACK: usize = 1 << 20;
const SLOTS: usize = 64;
const PROBES: usize = 4;

pub(super) struct ShardedCounter {
    slots: [Slot; SLOTS],
    total: AtomicIsize,
}

#[repr(align(128))]
struct Slot {
    /// Zero, until it is set once to a thread's key.
    owner: AtomicUsize,
    /// Only a thread with that key uses it.
    pending: AtomicIsize,
}

impl ShardedCounter {
    pub(super) const fn new() -> Self {
        Self {
            slots: [const {
                Slot {
                    owner: AtomicUsize::new(0),
                    pending: AtomicIsize::new(0),
                }
            }; SLOTS],
            total: AtomicIsize::new(0),
        }
    }

    /// Adds `change` for the thread that has `key`. Returns whether that raised the total.
    #[inline]
    pub(super) fn add(&self, key: Option<usize>, mut change: isize) -> bool {
        if let Some(slot) = key.and_then(|key| self.slot(key)) {
            change = change.wrapping_add(slot.pending.load(Relaxed));
            if change.unsigned_abs() <= SLACK {
                slot.pending.store(change, Relaxed);
                return false;
            }
            slot.pending.store(0, Relaxed);
        }
        self.total.fetch_add(change, Relaxed);
        change > 0
    }

    #[inline]
    pub(super) fn total(&self) -> usize {
        self.total.load(Relaxed).try_into().unwrap_or(0)
    }

    #[inline]
    fn slot(&self, key: usize) -> Option<&Slot> {
        let home = (key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOTS.ilog2());
        let mut nearby = (0..PROBES).map(|step| &self.slots[(home as usize + step) % SLOTS]);
        nearby.find(|slot| {
            let owner = slot.owner.load(Relaxed);
            owner == key
                || (owner == 0
                    && slot
                        .owner
                        .compare_exchange(0, key, Relaxed, Relaxed)
                        .is_ok())
        })
    }

    /// The sum with no error, if no thread is changing it.
    #[cfg(test)]
    pub(super) fn exact(&self) -> isize {
        let pending = self.slots.iter().map(|slot| slot.pending.load(Relaxed));
        self.total.load(Relaxed) + pending.sum::<isize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_churn_leaves_the_total_alone() {
        let counter = ShardedCounter::new();
        for _ in 0..10 {
            assert!(!counter.add(Some(1), SLACK as isize));
            assert!(!counter.add(Some(1), -(SLACK as isize)));
        }
        assert!(counter.add(Some(1), SLACK as isize + 1));
        assert_eq!(counter.total(), SLACK + 1);
    }

    #[test]
    fn the_error_is_bounded_however_many_threads_have_been() {
        let counter = ShardedCounter::new();
        let keys = (1..=2000).map(|thread| Some(thread * 4096)).chain([None]);
        for key in keys {
            counter.add(key, 500_000);
        }
        assert_eq!(counter.exact(), 2001 * 500_000);
        assert!(2001 * 500_000 - counter.total() <= SLOTS * SLACK);

        counter.add(None, -2001 * 500_000);
        assert_eq!((counter.exact(), counter.total()), (0, 0));
    }
}
