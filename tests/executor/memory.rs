//! The heap that a runtime's workers take.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::common::{heap::Counting, isolated};
use crate::scheduling::on_each_worker;
use crate::with_workers;

static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Peak;

#[global_allocator]
static ALLOCATOR: Peak = Peak;

// SAFETY: it forwards to `Counting`.
unsafe impl GlobalAlloc for Peak {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(Counting::live_bytes() + layout.size(), Relaxed);
        // SAFETY: the caller's promise.
        unsafe { Counting.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { Counting.dealloc(block, layout) }
    }
}

/// The most bytes for each worker, while a runtime starts, grows singly, works, shrinks and ends.
fn peak_per_worker(workers: usize) -> usize {
    let before = Counting::live_bytes();
    PEAK.store(before, Relaxed);
    let runtime = with_workers(workers - 16);
    for count in workers - 15..=workers {
        runtime.set_workers(count).unwrap();
    }
    on_each_worker(&runtime, workers, || ());
    runtime.set_workers(1).unwrap();
    drop(runtime);
    (PEAK.load(Relaxed) - before) / workers
}

#[test]
fn memory_is_linear_in_workers() {
    isolated(|| {
        let (few, many) = (peak_per_worker(32), peak_per_worker(1024));
        // A worker that exits leaves up to 4 KiB for `crossbeam-epoch` to free, sooner or later.
        // A 64-bit word for each pair of workers would add 8 KiB.
        assert!(many < few + (5 << 10), "{few} bytes each, then {many}");
    });
}
