//! Tells a hot bin from a cold one, for when a pool is full.
//!
//! Hits are not counted by bin, so a bin that always hits looks like one that nobody uses. They show
//! their difference once they have lost a buffer: only the hot one then misses, and that makes it
//! immune for a while.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

/// The evictions that a bin sits out for each lost buffer that it then missed, and in all.
const IMMUNITY: u32 = 16;
const MOST_IMMUNITY: u32 = 4096;

/// Races between threads only blur it.
pub(super) struct Demand {
    missed: AtomicBool,
    refused: AtomicBool,
    /// Evicted buffers that no miss has answered yet.
    lost: AtomicU32,
    immunity: AtomicU32,
}

/// Takes one from `count`. Returns whether it had any.
fn spend(count: &AtomicU32) -> bool {
    (count.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1))).is_ok()
}

impl Demand {
    pub(super) const fn new() -> Self {
        Self {
            missed: AtomicBool::new(false),
            refused: AtomicBool::new(false),
            lost: AtomicU32::new(0),
            immunity: AtomicU32::new(0),
        }
    }

    pub(super) fn note_miss(&self) {
        self.missed.store(true, Relaxed);
        if spend(&self.lost) {
            let immunity = self.immunity.load(Relaxed) + IMMUNITY;
            self.immunity.store(immunity.min(MOST_IMMUNITY), Relaxed);
        }
    }

    /// Whether any lease has looked here in vain, as the first always does.
    pub(super) fn exists(&self) -> bool {
        self.missed.load(Relaxed)
    }

    /// Notes that the limit has no room for a buffer of this bin. Returns whether it may evict others,
    /// which a size that comes only once may not.
    pub(super) fn note_refusal(&self) -> bool {
        self.exists() && self.refused.swap(true, Relaxed)
    }

    /// Whether the bin sits out this eviction.
    pub(super) fn sits_out(&self) -> bool {
        spend(&self.immunity)
    }

    pub(super) fn note_loss(&self) {
        self.lost.fetch_add(1, Relaxed);
    }
}
