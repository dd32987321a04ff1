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
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

/// The bytes that `work` allocates on this thread, whether or not it frees them. A block that
/// grows counts for what it gains.
pub fn allocated_by(work: impl FnOnce()) -> usize {
    ALLOCATED.set(0);
    let was_counting = COUNTING.swap(true, Relaxed);
    work();
    COUNTING.store(was_counting, Relaxed);
    ALLOCATED.get()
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
    ALLOCATED.set(ALLOCATED.get() + bytes.max(0) as usize);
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
