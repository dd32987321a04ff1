//! A copy of the primary's first shard pointers, which spares a get or put one dependent load.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::{array, ptr};

use crate::shard::Shard;
use crate::sync::NEAR;
use crate::table::bits;

/// An entry is used only in pins of its processor, and by `clear`, which no pin overlaps.
#[repr(C)]
pub(super) struct Shortcuts<T> {
    /// The entries that are set, so that a rotation touches no others.
    used: AtomicU64,
    shards: [AtomicPtr<Shard<T>>; NEAR],
}

impl<T> Shortcuts<T> {
    pub(super) fn new() -> Self {
        Self {
            used: AtomicU64::new(0),
            shards: array::from_fn(|_| AtomicPtr::default()),
        }
    }

    /// The entry, which may be null, or `None` if `id` is too large to have one.
    #[inline(always)]
    pub(super) fn get(&self, id: usize) -> Option<*const Shard<T>> {
        Some(self.shards.get(id)?.load(Relaxed))
    }

    pub(super) fn set(&self, id: usize, shard: &Shard<T>) {
        if let Some(entry) = self.shards.get(id) {
            entry.store(ptr::from_ref(shard).cast_mut(), Relaxed);
            self.used.fetch_or(1 << id, Relaxed);
        }
    }

    pub(super) fn clear(&self) {
        bits(self.used.load(Relaxed))
            .for_each(|id| self.shards[id].store(ptr::null_mut(), Relaxed));
        self.used.store(0, Relaxed);
    }
}
