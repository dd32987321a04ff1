//! The single workload on more threads than cores. Each is timed by its own CPU clock, which stands still
//! while it waits for a core.

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use ebbpool::Pool;
use ebbpool_bench::clock::thread_cpu;
use ebbpool_bench::object::Object;
use ebbpool_bench::rounds::percentile;

use super::record;
use super::throughput::single;

/// Steps per millisecond of budget. At the usual budget, a thread outlasts its time slice.
const PACE: usize = 100_000;

/// With as many pools as threads, each get is a private hit.
pub fn run(threads: usize, pools: usize, budget: Duration) {
    let pools =
        Vec::from_iter((0..pools).map(|_| Pool::new(Box::new_uninit as fn() -> Object<64>)));
    let steps = PACE * budget.as_millis() as usize;
    let together = Barrier::new(threads);
    let lane = |pool: &Pool<Object<64>>| {
        together.wait();
        single(pool, steps / 8);
        together.wait();
        let start = thread_cpu();
        single(pool, steps);
        let took = thread_cpu() - start;
        // A thread that left early would hand its processor on.
        together.wait();
        took.as_nanos() as f64 / steps as f64
    };
    let times: Vec<f64> = thread::scope(|scope| {
        let lanes: Vec<_> = (pools.iter().cycle().take(threads))
            .map(|pool| scope.spawn(move || lane(pool)))
            .collect();
        lanes.into_iter().map(|lane| lane.join().unwrap()).collect()
    });
    for (name, percent) in [("ns", 100), ("middle", 50), ("fastest", 0)] {
        record(name, percentile(&times, percent));
    }
}
