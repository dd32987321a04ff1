//! What `PacedAlloc` adds to an allocation and its free.

use ebbpool::runtime::PacedAlloc;
use ebbpool_bench::document::{Table, figure};
use ebbpool_bench::rounds::{interleave, median};
use std::alloc::{GlobalAlloc, Layout, System, handle_alloc_error};
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

const ROUNDS: usize = 31;
const PAIRS: usize = 200_000;

static PACED: PacedAlloc<System> = PacedAlloc::new(System, 100);

pub fn measure() -> Table {
    let mixed: Vec<usize> = (0..1000).map(|n| 16 + n * 389 % 1009).collect();
    let workloads = [
        ("64 B", &[64][..]),
        ("16 B to 1 KiB, 1,000 live", &mixed),
        ("4 KiB, 100 live", &[4 << 10; 100]),
        ("64 KiB, 100 live", &[64 << 10; 100]),
        ("1 MiB", &[1 << 20]),
        ("16 MiB", &[16 << 20]),
    ];
    let mut table = Table::new(["ns", "Bare", "Added", "Added, 2 threads"]);
    for (name, sizes) in workloads {
        let [(bare, alone), (_, together)] = [1, 2].map(|threads| {
            let samples = interleave(ROUNDS, &[false, true], |&wrapped| match wrapped {
                false => sample(&System, sizes, threads),
                true => sample(&PACED, sizes, threads),
            });
            let (bare, wrapped) = (&samples[0], &samples[1]);
            let added: Vec<f64> = wrapped.iter().zip(bare).map(|(w, b)| w - b).collect();
            (figure(median(bare)), figure(median(&added)))
        });
        table.row([name.to_owned(), bare, alone, together]);
    }
    table
}

/// Nanoseconds per pair on the slower thread.
fn sample(allocator: &(impl GlobalAlloc + Sync), sizes: &[usize], threads: usize) -> f64 {
    let start = Barrier::new(threads);
    thread::scope(|scope| {
        let spawn = |_| scope.spawn(|| churn(allocator, sizes, &start));
        let threads: Vec<_> = (0..threads).map(spawn).collect();
        let times = threads.into_iter().map(|thread| thread.join().unwrap());
        times.fold(0.0, f64::max)
    })
}

/// Keeps a block of each size alive, and replaces them in turn.
fn churn(allocator: &impl GlobalAlloc, sizes: &[usize], start: &Barrier) -> f64 {
    let layout = |&size: &usize| Layout::from_size_align(size.max(1), 8).unwrap();
    // SAFETY: no layout is empty.
    let first = |layout| (unsafe { allocate(allocator, layout) }, layout);
    let mut blocks: Vec<(*mut u8, Layout)> = sizes.iter().map(layout).map(first).collect();

    start.wait();
    let began = Instant::now();
    for _ in 0..PAIRS / sizes.len() {
        for (block, layout) in &mut blocks {
            // SAFETY: the block is live and has this layout, which is not empty.
            unsafe {
                free(allocator, *block, *layout);
                *block = black_box(allocate(allocator, *layout));
            }
        }
    }
    let elapsed = began.elapsed();

    for (block, layout) in blocks {
        // SAFETY: the block is live and has this layout.
        unsafe { free(allocator, block, layout) };
    }
    elapsed.as_secs_f64() * 1e9 / PAIRS as f64
}

/// Out of line, as the entry points of a global allocator are.
#[inline(never)]
unsafe fn allocate(allocator: &impl GlobalAlloc, layout: Layout) -> *mut u8 {
    // SAFETY: the caller keeps the contract of `alloc`.
    unsafe { allocator.alloc(layout) }
}

#[inline(never)]
unsafe fn free(allocator: &impl GlobalAlloc, block: *mut u8, layout: Layout) {
    if block.is_null() {
        handle_alloc_error(layout);
    }
    // SAFETY: the caller keeps the contract of `dealloc`.
    unsafe { allocator.dealloc(block, layout) }
}
