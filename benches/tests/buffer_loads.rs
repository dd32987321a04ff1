//! Bounds what a `BufferPool` allocates under each load, and the heap that it takes. The bounds follow
//! from the rules in docs/buffers.md. To see the figures, run with `--nocapture`.

use std::sync::{Mutex, MutexGuard, PoisonError};

use ebbpool::{BufferPool, runtime};
use ebbpool_bench::buffers::loads::{self, KIB, LIMIT, Load, MIB, Request};
use ebbpool_bench::buffers::pools::LockedVec;
use ebbpool_bench::buffers::{Threads, run};
use ebbpool_bench::heap::Counter;

#[global_allocator]
static ALLOCATOR: Counter = Counter;

/// The manual's table uses a different seed.
const SEED: u64 = 2;

/// A load, the most that it may allocate in percent of what no pool does, and the most MiB by which
/// its peak may exceed no pool's.
const BOUNDS: &[(&str, f64, f64)] = &[
    // A new buffer is at most a quarter larger than its request.
    ("700 at once, of 33 KiB", 1.0, 6.0),
    // Each class settles at the most buffers that were asked of it at once.
    ("One at a time, of 1 to 7 MiB", 1.0, 7.0),
    ("24 at once, of 2 KiB to 1.5 MiB", 1.5, 17.0),
    // Collects drop the buffers that are seldom needed.
    ("3 at once, of 8 KiB to 3 MiB, with collects", 18.0, 9.0),
    // Stale sizes give way, and a new size misses for two turns. The heap is at most a full pool
    // and the leases, rounded up.
    ("14 MiB at once, in sizes that shift", 5.0, 35.0),
    ("3 at once, rising to 9 MiB", 3.5, 36.0),
    ("A mixed burst, then one of 6 MiB", 1.0, 6.0),
    ("A mixed burst, then 150 of 96 KiB", 1.0, 12.0),
    // The limit holds 32 of the 42 MiB, and busy sizes do not evict each other.
    ("Over the limit: two sizes in turn", 33.0, 22.0),
    ("Over the limit: 40 of up to 6 MiB", 50.0, 20.0),
    // The smaller sizes stay too, and come to as much as the last.
    ("Lease: one grows to 3.5 MiB", 1.0, 5.0),
    ("Lease: 25 grow to 400 KiB", 1.0, 13.5),
    ("Lease: a heavy tail", 8.0, 5.5),
    ("Lease: uploads among 300 small", 1.0, 2.0),
    // A grown buffer serves its old class, so it grows only once.
    ("`Vec`: one grows to 3.5 MiB", 1.0, 1.0),
    ("`Vec`: 25 grow to 400 KiB", 1.0, 1.0),
    // Small requests take the grown buffers, until the surplus on lease is half the limit.
    ("`Vec`: a heavy tail", 55.0, 22.0),
    ("`Vec`: uploads among 300 small", 101.0, 17.0),
    // Only the detached buffers are made anew. A small one leaves a grown buffer to the pool.
    ("`Vec`: 4 grow to 200 KiB, 2% detached", 3.0, 1.0),
    ("`Vec`: one grows, 3 small are detached", 5.0, 1.0),
];

/// Keeps the pacer's collects, and the other test's, away from the caller's pools.
fn alone() -> MutexGuard<'static, ()> {
    static RUNNING: Mutex<()> = Mutex::new(());
    runtime::set_auto_collect(None);
    runtime::set_trim(false);
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs the load in each of three ways, and describes the runs that exceed the bounds.
fn excesses(new_pool: fn() -> BufferPool, load: &Load, percent: f64, mib: f64) -> String {
    // No other thread can take or evict what lies in a private slot.
    let private = (LIMIT / 8 / MIB) as f64;
    let ways = [
        (Threads::Rotating(1), mib),
        (Threads::Rotating(8), mib + private),
        (Threads::HandingOff, mib + private),
    ];
    let no_pool = run(&LockedVec::new(0), load, Threads::Rotating(1));
    let mut report = String::new();
    for (threads, mib) in ways {
        let cost = run(&new_pool(), load, threads);
        let allocated = cost.percent_of(no_pool);
        let extra = cost.peak_mib() - no_pool.peak_mib();
        let line = format!(
            "{}, {threads:?}: {allocated:.2}% of {percent}%, {extra:.2} of {mib} MiB\n",
            load.name
        );
        print!("{line}");
        if allocated > percent || extra > mib {
            report += &line;
        }
    }
    report
}

#[test]
fn each_load_stays_within_its_bounds() {
    let _alone = alone();
    let loads = loads::all(SEED);
    let names = loads.iter().map(|load| load.name);
    assert!(names.eq(BOUNDS.iter().map(|bound| bound.0)));

    let mut report = String::new();
    for (load, &(_, percent, mib)) in loads.iter().zip(BOUNDS) {
        report += &excesses(|| BufferPool::new(LIMIT), load, percent, mib);
    }
    assert!(report.is_empty(), "over their bounds:\n{report}");
}

#[test]
fn a_passive_pool_recovers_from_a_change_of_sizes_with_no_collect() {
    const CHANGE: usize = 8;
    let _alone = alone();
    let mut load = Load::new("A full pool, then another size", 32, |turn| match turn {
        ..CHANGE => vec![Request::of(128 * KIB); LIMIT / (128 * KIB)],
        _ => vec![Request::of(MIB); 24],
    });
    // The new size is refused in its first turn, and takes the old one's room in its second.
    load.warm_up = CHANGE + 2;
    let report = excesses(|| BufferPool::new(LIMIT).passive(), &load, 1.0, 25.0);
    assert!(report.is_empty(), "over their bounds:\n{report}");
}
