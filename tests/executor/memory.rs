//! The heap that a runtime takes, and what it gives back.

use std::alloc::{GlobalAlloc, Layout};
use std::future::pending;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;

use ebbpool::runtime::{JoinHandle, block_on, spawn};

use crate::common::{heap::Counting, isolated, wait_until};
use crate::scheduling::on_each_worker;
use crate::{receive, with_workers};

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
        assert!(many < 16 << 10, "{many} bytes each");
    });
}

#[test]
fn a_handle_keeps_little_of_a_dropped_runtime_and_late_spawns_add_nothing() {
    isolated(|| {
        let runtime = with_workers(4);
        let handle = runtime.handle();
        for _ in 0..10_000 {
            handle.spawn(pending::<()>());
        }
        drop(runtime);
        let with_handle = Counting::live_bytes();
        for _ in 0..10_000 {
            handle.spawn(pending::<()>());
        }
        assert!(Counting::live_bytes() < with_handle + (4 << 10));
        drop(handle);
        let kept = with_handle - Counting::live_bytes();
        assert!((1..100 << 10).contains(&kept), "{kept} bytes");
    });
}

const BURST: usize = 500_000;

/// Waits until the heap is less than 1 MiB above `before`: a worker may still be freeing a task.
#[track_caller]
fn assert_heap_returns_to(before: usize) {
    wait_until(|| Counting::live_bytes() < before + (1 << 20));
}

/// Has a burst of tasks wait at once, and ends all but the 20 whose numbers `survives` picks.
fn burst_leaves_little(survives: fn(usize) -> bool) {
    static POLLED: AtomicUsize = AtomicUsize::new(0);

    let runtime = with_workers(2);
    let before = Counting::live_bytes();
    let wait = || async {
        POLLED.fetch_add(1, Relaxed);
        pending::<()>().await;
    };
    let start = async move { Vec::from_iter((0..BURST).map(|n| (n, spawn(wait())))) };
    let tasks = block_on(runtime.spawn(start));
    wait_until(|| POLLED.load(Relaxed) == BURST);

    let (survivors, others): (Vec<_>, Vec<_>) = tasks.into_iter().partition(|it| survives(it.0));
    others.iter().for_each(|(_, task)| task.abort());
    wait_until(|| others.iter().all(|(_, task)| task.is_finished()));
    drop(others);
    assert_heap_returns_to(before);

    assert_eq!(survivors.len(), 20);
    assert!(!survivors.iter().any(|(_, task)| task.is_finished()));
    drop(runtime);
    assert!(survivors.iter().all(|(_, task)| task.is_finished()));
}

#[test]
fn the_first_tasks_of_a_burst_do_not_keep_its_memory() {
    isolated(|| burst_leaves_little(|n| n < 20));
}

#[test]
fn the_last_tasks_of_a_burst_do_not_keep_its_memory() {
    isolated(|| burst_leaves_little(|n| n >= BURST - 20));
}

#[test]
fn scattered_tasks_of_a_burst_do_not_keep_its_memory() {
    isolated(|| burst_leaves_little(|n| n % (BURST / 20) == 7));
}

#[test]
fn a_queue_that_only_thieves_empty_does_not_keep_its_memory() {
    isolated(|| {
        let runtime = with_workers(1);
        let before = Counting::live_bytes();
        let ((report, reports), (go, gate)) = (mpsc::channel(), mpsc::channel());
        let blocked = runtime.spawn(async move {
            let tasks = Vec::from_iter((0..BURST).map(|_| spawn(async {})));
            report.send(tasks).unwrap();
            receive(&gate)
        });
        let tasks = receive(&reports);
        runtime.set_workers(2).unwrap();
        wait_until(|| tasks.iter().all(JoinHandle::is_finished));
        drop(tasks);
        assert_heap_returns_to(before);
        go.send(()).unwrap();
        block_on(blocked);
    });
}
