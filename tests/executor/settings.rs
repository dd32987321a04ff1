//! The builder, the default runtime and `EBBPOOL_WORKERS`.

use std::collections::HashSet;
use std::sync::{Arc, Barrier};
use std::{hint, thread};

use ebbpool::runtime::{self, Runtime, RuntimeError, block_on, spawn};

use crate::common::{isolated, isolated_with};
use crate::scheduling::on_each_worker;
use crate::with_workers;

/// Checks that the default runtime reports `count` workers and can occupy that many at once.
fn assert_default_workers(count: usize) {
    assert_eq!(runtime::workers(), count);
    let barrier = Arc::new(Barrier::new(count));
    let start = |barrier: Arc<Barrier>| spawn(async move { barrier.wait() });
    let tasks: Vec<_> = (0..count).map(|_| start(Arc::clone(&barrier))).collect();
    tasks.into_iter().map(block_on).for_each(drop);
    #[cfg(target_os = "linux")]
    crate::common::wait_until(|| crate::threads_named("ebbpool-work").len() == count);
}

#[test]
fn workers_get_their_names_and_stack() {
    let builder = Runtime::builder().workers(2).thread_name("deep");
    let runtime = builder.stack_size(64 << 20).build().unwrap();
    let names = on_each_worker(&runtime, 2, || {
        // Larger than a default stack.
        hint::black_box(&mut [0_u8; 8 << 20]);
        thread::current().name().unwrap().to_owned()
    });
    let expected = ["deep-0", "deep-1"].map(String::from);
    assert_eq!(HashSet::from_iter(names), HashSet::from(expected));
}

#[test]
fn unusable_settings_are_errors_and_change_nothing() {
    let runtime = with_workers(2);
    for count in [0, 4097, usize::MAX] {
        let errors = [
            Runtime::builder().workers(count).build().unwrap_err(),
            runtime.set_workers(count).unwrap_err(),
            runtime::set_workers(count).unwrap_err(),
        ];
        for error in errors {
            let expected = format!("a runtime needs 1 to 4096 workers, not {count}");
            assert_eq!(error.to_string(), expected);
        }
    }
    assert_eq!(runtime.workers(), 2);
    on_each_worker(&runtime, 2, || ());

    let named = Runtime::builder().thread_name("a\0b").build();
    assert!(matches!(named, Err(RuntimeError::ThreadName)));
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[test]
fn a_thread_that_cannot_start_is_an_error() {
    for bytes in [1 << 60, usize::MAX] {
        let built = Runtime::builder().stack_size(bytes).build();
        assert!(matches!(built, Err(RuntimeError::ThreadStart(_))));
    }
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[test]
fn a_start_that_fails_halfway_is_undone() {
    use crate::common::wait_until;
    use crate::{status, threads_named};

    // So large that half of one leaves room for the allocator's arenas.
    const STACK: u64 = 1 << 30;
    isolated(|| {
        let builder = Runtime::builder().stack_size(STACK as usize);
        let runtime = builder.clone().thread_name("grown").workers(1).build();
        let runtime = runtime.unwrap();
        on_each_worker(&runtime, 1, || ());

        // Leave this process address space for a few more stacks, but not for 64.
        let used = status("/proc/self".as_ref(), "VmSize");
        let used: u64 = used.trim_end_matches(" kB").parse().unwrap();
        let mut limit = libc::rlimit {
            rlim_cur: 0,
            rlim_max: 0,
        };
        // SAFETY: `limit` is valid for the write.
        assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut limit) }, 0);
        limit.rlim_cur = used * 1024 + 5 * STACK / 2;
        // SAFETY: `limit` is valid for the read.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);

        let grown = runtime.set_workers(64);
        assert!(matches!(grown, Err(RuntimeError::ThreadStart(_))));
        assert_eq!(runtime.workers(), 1);
        wait_until(|| threads_named("grown-").len() == 1);
        assert_eq!(block_on(runtime.spawn(async { 3 })), 3);
        drop(runtime);

        let built = builder.thread_name("unbuilt").workers(64).build();
        assert!(matches!(built, Err(RuntimeError::ThreadStart(_))));
        wait_until(|| threads_named("unbuilt-").is_empty());
    });
}

#[cfg(target_os = "linux")]
#[test]
fn the_default_runtime_starts_with_the_first_spawn() {
    isolated(|| {
        let threads = || crate::threads_named("").len();
        let before = threads();
        let workers = block_on(async { runtime::workers() });
        assert_eq!(threads(), before);
        block_on(spawn(async {}));
        assert_eq!(threads(), before + workers);
    });
}

#[test]
fn the_environment_sets_the_default_count() {
    let stderr = isolated_with(&[("EBBPOOL_WORKERS", " 5 ")], || {
        assert_default_workers(5);
        assert_eq!(Runtime::builder().build().unwrap().workers(), 5);
    });
    assert_eq!(stderr.unwrap_or_default(), "");
}

#[test]
fn code_overrides_the_environment() {
    isolated_with(&[("EBBPOOL_WORKERS", "5")], || {
        assert_eq!(with_workers(1).workers(), 1);
        for count in [3, 7, 1] {
            runtime::set_workers(count).unwrap();
            assert_default_workers(count);
        }
    });
}

#[test]
fn an_unusable_count_is_reported_once_and_an_empty_one_is_unset() {
    for value in ["", "0", "-1", "many", "4097"] {
        let stderr = isolated_with(&[("EBBPOOL_WORKERS", value)], || {
            assert_default_workers(thread::available_parallelism().unwrap().get());
            Runtime::builder().build().unwrap();
        });
        let Some(stderr) = stderr else { continue };
        assert_eq!(stderr.lines().count(), usize::from(!value.is_empty()));
        let names_both =
            |line: &str| line.contains("EBBPOOL_WORKERS") && line.contains("1 to 4096");
        assert!(stderr.lines().all(names_both), "{stderr}");
    }
}
