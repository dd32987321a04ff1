//! The bytes that ebbpool asks of the allocator, beyond the objects themselves.

use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use ebbpool::{Pool, runtime};
use ebbpool_bench::heap::{COUNTING, LIVE};

use super::record;

/// Has the size and the niche of a `Box`, and allocates nothing.
type Pointer = &'static u8;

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
