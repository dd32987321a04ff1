//! Pinning workers to cores.

use std::path::Path;
use std::sync::Arc;
use std::{mem, thread};

use ebbpool::Pool;
use ebbpool::runtime::{self, Runtime, block_on};

use crate::common::seccomp::refuse;
use crate::common::{isolated, isolated_with, wait_until};
use crate::scheduling::on_each_worker;
use crate::{status, threads_named, with_workers};

/// The cores that this thread may run on.
fn cores() -> Vec<usize> {
    // SAFETY: all zeros is the empty set.
    let mut set: libc::cpu_set_t = unsafe { mem::zeroed() };
    // SAFETY: the size is that of `set`.
    let code = unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) };
    assert_eq!(code, 0);
    // SAFETY: each index is inside the set.
    (0..libc::CPU_SETSIZE as usize)
        .filter(|&id| unsafe { libc::CPU_ISSET(id, &set) })
        .collect()
}

/// Confines this thread and the main one to core `id`, as `taskset` would have.
fn confine_to(id: usize) {
    // SAFETY: all zeros is the empty set.
    let mut set: libc::cpu_set_t = unsafe { mem::zeroed() };
    // SAFETY: `id` came from a set of the same size.
    unsafe { libc::CPU_SET(id, &mut set) };
    for thread in [0, std::process::id() as libc::pid_t] {
        // SAFETY: the size is that of `set`.
        let code = unsafe { libc::sched_setaffinity(thread, size_of_val(&set), &set) };
        assert_eq!(code, 0);
    }
}

fn pinned(workers: usize) -> Runtime {
    let builder = Runtime::builder().workers(workers).pin_to_cores(true);
    builder.build().unwrap()
}

/// Checks that the workers of `runtime` are each on one core, and spread evenly over `allowed`.
fn assert_spread(runtime: &Runtime, allowed: &[usize]) {
    let mut actual = on_each_worker(runtime, runtime.workers(), cores);
    let in_turn = allowed.iter().cycle().take(runtime.workers());
    let mut expected: Vec<_> = in_turn.map(|&id| vec![id]).collect();
    actual.sort();
    expected.sort();
    assert_eq!(actual, expected);
}

#[test]
fn workers_are_unpinned_by_default() {
    assert_eq!(
        on_each_worker(&with_workers(2), 2, cores),
        [cores(), cores()]
    );
}

#[test]
fn pinned_workers_take_the_allowed_cores_in_turn() {
    let allowed = cores();
    let runtime = Arc::new(pinned(1));
    let (own, count) = (Arc::clone(&runtime), allowed.len() + 1);
    block_on(runtime.spawn(async move { own.set_workers(count) })).unwrap();
    assert_spread(&runtime, &allowed);
    assert_eq!(cores(), allowed);
}

#[test]
fn pinning_stays_inside_a_set_that_does_not_start_at_zero() {
    isolated(|| {
        let last = *cores().last().unwrap();
        confine_to(last);
        assert_spread(&pinned(3), &[last]);
        assert_spread(&pinned(2), &[last]);
        assert_eq!(on_each_worker(&with_workers(1), 1, cores), [[last]]);
    });
}

#[test]
fn runtimes_started_on_a_pinned_worker_get_every_core() {
    isolated_with(&[("EBBPOOL_WORKERS", "")], || {
        let allowed = cores();
        let outer = pinned(1);
        let (unpinned, inner, default_count, own) = block_on(
            outer.spawn(async { (with_workers(1), pinned(2), runtime::workers(), cores()) }),
        );
        assert_eq!(own, allowed[..1]);
        assert_eq!(block_on(unpinned.spawn(async { cores() })), allowed);
        assert_spread(&inner, &allowed);
        assert_eq!(
            default_count,
            thread::available_parallelism().unwrap().get()
        );
    });
}

#[test]
fn the_pacer_started_by_a_pinned_worker_gets_every_core() {
    static NUMBERS: Pool<u32> = Pool::new(|| 0);

    isolated_with(&[("EBBPOOL_AUTO_COLLECT", "10s")], || {
        let allowed = |thread: &Path| status(thread, "Cpus_allowed_list");
        let runtime = pinned(1);
        assert!(threads_named("ebbpool-pacer").is_empty());
        let own = block_on(runtime.spawn(async { (NUMBERS.put(1), cores()).1 }));
        assert_eq!(own.len(), 1);
        wait_until(|| {
            let pacer = threads_named("ebbpool-pacer").pop();
            pacer.is_some_and(|pacer| allowed(&pacer) == allowed("/proc/self".as_ref()))
        });
    });
}

#[test]
fn a_refusal_leaves_the_workers_running_unpinned() {
    isolated(|| {
        refuse(libc::SYS_sched_setaffinity, libc::EPERM);
        assert_eq!(on_each_worker(&pinned(2), 2, cores), [cores(), cores()]);
    });
}
