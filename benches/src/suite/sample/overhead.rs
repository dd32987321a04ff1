//! The bytes that ebbpool asks of the allocator, beyond the objects themselves.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use std::thread;

use crossbeam_utils::CachePadded;
use ebbpool::{Pool, runtime};

use super::record;

/// Has the size and the niche of a `Box`, and allocates nothing.
type Pointer = &'static u8;

static COUNTING: CachePadded<AtomicBool> = CachePadded::new(AtomicBool::new(false));
static LIVE: AtomicIsize = AtomicIsize::new(0);

/// The system's allocator. It counts only in this workload, so the others pay one load for it.
struct Counter;

#[global_allocator]
static ALLOCATOR: Counter = Counter;

#[inline]
fn count(bytes: isize) {
    if COUNTING.load(Relaxed) {
        LIVE.fetch_add(bytes, Relaxed);
    }
}

// SAFETY: every call is passed on to `System` unchanged.
unsafe impl GlobalAlloc for Counter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: as in `alloc`.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Records how much `work` grows the heap, divided by `count`.
fn growth(name: &str, count: usize, work: impl FnOnce()) {
    let before = LIVE.load(Relaxed);
    work();
    record(name, (LIVE.load(Relaxed) - before) as f64 / count as f64);
}

pub fn run(threads: usize, objects: usize) {
    const POOLS: usize = 1000;
    let new_pool = || Pool::<Pointer>::new(|| &0);
    COUNTING.store(true, Relaxed);
    // Processors come in blocks, and the first serves the first threads below too.
    let before = LIVE.load(Relaxed);
    drop(runtime::proc_pin());
    let first_block = LIVE.load(Relaxed) - before;
    // What the process sets up once is no pool's overhead.
    let first = new_pool();
    first.put(&0);

    record("inline", size_of_val(&first) as f64);
    let pools: Vec<_> = (0..POOLS).map(|_| new_pool()).collect();
    growth("pool", POOLS, || pools.iter().for_each(|pool| pool.put(&0)));
    growth("object", objects, || {
        (0..objects).for_each(|_| first.put(&0))
    });

    let shared = new_pool();
    let steps: [(&str, &(dyn Fn() + Sync)); 3] = [
        ("processor", &|| drop(runtime::proc_pin())),
        ("shard", &|| shared.put(&0)),
        ("chain", &|| shared.put(&0)),
    ];
    let barrier = Barrier::new(threads + 1);
    let meet = || _ = barrier.wait();
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                meet();
                for (_, step) in steps {
                    meet();
                    step();
                    meet();
                }
                meet();
            });
        }
        meet();
        for (name, _) in steps {
            growth(name, threads, || {
                if name == "processor" {
                    LIVE.fetch_add(first_block, Relaxed);
                }
                meet();
                meet();
            });
        }
        meet();
    });
}
