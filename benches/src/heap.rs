//! The system's allocator, which counts when asked to.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// Off while anything is timed, so that an allocation pays one load for the counting.
pub static COUNTING: CachePadded<AtomicBool> = CachePadded::new(AtomicBool::new(false));
/// Bytes allocated less bytes freed, by all threads.
pub static LIVE: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static USAGE: Cell<Usage> = const { Cell::new(Usage::NONE) };
}

/// What some work did to the heap, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Allocated, whether or not it was freed. A block that grows counts for what it gains.
    pub allocated: usize,
    /// Allocated less freed.
    pub live: isize,
    /// The highest that `live` has been.
    pub peak: isize,
}

impl Usage {
    /// The usage of doing nothing.
    pub const NONE: Self = Self {
        allocated: 0,
        live: 0,
        peak: 0,
    };

    /// The usage of this work followed by `next`.
    pub fn then(self, next: Self) -> Self {
        Self {
            allocated: self.allocated + next.allocated,
            live: self.live + next.live,
            peak: self.peak.max(self.live + next.peak),
        }
    }
}

/// What `work` allocates and frees on this thread.
pub fn usage_of(work: impl FnOnce()) -> Usage {
    USAGE.set(Usage::NONE);
    let was_counting = COUNTING.swap(true, Relaxed);
    work();
    COUNTING.store(was_counting, Relaxed);
    USAGE.get()
}

/// The bytes that `work` [allocates](Usage::allocated) on this thread.
pub fn allocated_by(work: impl FnOnce()) -> usize {
    usage_of(work).allocated
}

/// A program that counts makes this its global allocator.
#[derive(Debug)]
pub struct Counter;

#[inline]
fn count(bytes: isize) {
    if COUNTING.load(Relaxed) {
        add(bytes);
    }
}

#[cold]
fn add(bytes: isize) {
    LIVE.fetch_add(bytes, Relaxed);
    USAGE.set(USAGE.get().then(Usage {
        allocated: bytes.max(0) as usize,
        live: bytes,
        peak: bytes.max(0),
    }));
}

// SAFETY: every call is passed on to `System` unchanged.
unsafe impl GlobalAlloc for Counter {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: as in `alloc`.
        unsafe { System.realloc(block, layout, size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}
