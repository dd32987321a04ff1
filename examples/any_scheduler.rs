//! One static pool, used at once from tokio, rayon, plain threads and the bundled executor.
//!
//! There is no set-up: each thread takes a processor on first use. Run it with
//! `cargo run --example any_scheduler`, with or without `--no-default-features`.

use std::thread;

use ebbpool::{Lease, Policy, Pool, runtime};
use rayon::prelude::*;

static SCRATCH: Pool<Vec<u64>> = Pool::with_policy(Vec::new, Policy::new().reset(Vec::clear));

const JOBS: u64 = 2000;

/// Starts a job. If two jobs ever had the same buffer, their sums would come out wrong.
fn begin(job: u64) -> Lease<'static, Vec<u64>> {
    let mut scratch = SCRATCH.lease();
    scratch.extend([job; 8]);
    scratch
}

fn finish(scratch: Lease<'static, Vec<u64>>) -> u64 {
    scratch.iter().sum()
}

/// A lease holds no pin, so a task may carry it across an await, to whichever worker resumes it.
fn on_tokio() -> u64 {
    let tokio = tokio::runtime::Builder::new_multi_thread().build().unwrap();
    let job = |job| async move {
        let scratch = begin(job);
        tokio::task::yield_now().await;
        finish(scratch)
    };
    let tasks: Vec<_> = (0..JOBS).map(|n| tokio.spawn(job(n))).collect();
    tasks
        .into_iter()
        .map(|it| tokio.block_on(it).unwrap())
        .sum()
}

/// While it waits for the inner loop, a rayon thread runs other jobs, which take leases of their own.
/// A `thread_local!` buffer would be borrowed twice.
fn on_rayon() -> u64 {
    let job = |job| {
        let outer = begin(job);
        let inner = outer.par_iter().map(|&n| finish(begin(n)) / 8);
        inner.sum::<u64>()
    };
    (0..JOBS).into_par_iter().map(job).sum()
}

fn on_a_thread() -> u64 {
    (0..JOBS).map(begin).map(finish).sum()
}

#[cfg(feature = "executor")]
fn on_ebbpool() -> u64 {
    let job = |job| async move {
        let scratch = begin(job);
        runtime::yield_now().await;
        finish(scratch)
    };
    let tasks: Vec<_> = (0..JOBS).map(|n| runtime::spawn(job(n))).collect();
    tasks.into_iter().map(runtime::block_on).sum()
}

fn main() {
    let schedulers = [
        ("tokio", on_tokio as fn() -> u64),
        ("rayon", on_rayon),
        ("a plain thread", on_a_thread),
        #[cfg(feature = "executor")]
        ("ebbpool", on_ebbpool),
    ];
    let runs = schedulers
        .iter()
        .map(|&(name, run)| (name, thread::spawn(run)));
    for (name, run) in runs.collect::<Vec<_>>() {
        while !run.is_finished() {
            runtime::collect();
        }
        assert_eq!(run.join().unwrap(), 8 * (0..JOBS).sum::<u64>());
        println!("{name}: {JOBS} jobs, all correct");
    }
    println!("{:#?}", SCRATCH.stats());
}

#[test]
fn all_at_once() {
    main();
    runtime::collect();
    runtime::collect();
    let stats = SCRATCH.stats();
    assert!(stats.misses > 0);
    assert_eq!(stats.idle, 0);
}
