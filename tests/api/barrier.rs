//! Choosing the barrier, and living without `membarrier`.

use crate::common;

use common::isolated_with;
use ebbpool::runtime::{Barrier, collect, set_barrier, stats};

#[test]
fn the_variable_ignores_case_and_spaces() {
    let stderr = isolated_with(&[("EBBPOOL_BARRIER", " FeNce ")], || {
        collect();
        assert_eq!(stats().barrier, Barrier::Fence);
        let error = set_barrier(Barrier::Membarrier).unwrap_err();
        assert_eq!(error.in_use, Barrier::Fence);
    });
    assert!(stderr.is_none_or(|text| text.is_empty()));
}

#[test]
fn code_overrides_the_variable() {
    isolated_with(&[("EBBPOOL_BARRIER", "auto")], || {
        assert_eq!(set_barrier(Barrier::Fence), Ok(()));
        assert_eq!(stats().barrier, Barrier::Fence);
    });
}

#[test]
fn an_unusable_value_is_reported_once_and_an_empty_one_is_unset() {
    let report = "ebbpool: ignoring EBBPOOL_BARRIER=\"Fast\": expected `auto` or `fence`\n";
    for (value, expected) in [("Fast", report), ("  ", "")] {
        let stderr = isolated_with(&[("EBBPOOL_BARRIER", value)], || {
            common::on_threads(4, |_| collect());
        });
        assert!(stderr.is_none_or(|text| text == expected));
    }
}

#[cfg(target_os = "linux")]
mod refused {
    use std::time::Duration;
    use std::{iter, mem, thread};

    use common::forking::in_child;
    use common::seccomp::{intercept, kill_on, refuse};
    use common::{Census, Crew, PATIENCE, on_threads, panic_message, wait_until, while_repeating};
    use ebbpool::runtime::{CollectError, embed, proc_pin, set_auto_collect, try_collect};
    use ebbpool::{Policy, Pool};

    use super::*;

    const AUTO: &[(&str, &str)] = &[("EBBPOOL_BARRIER", "auto")];
    const PACED: &[(&str, &str)] = &[AUTO[0], ("EBBPOOL_AUTO_COLLECT", "")];

    /// Whether this thread's pins, after one that brings it up to date, take no fence.
    fn is_fence_free() -> bool {
        let mut ran = false;
        // SAFETY: the closure calls nothing.
        unsafe { embed::pinned(|_| ()) };
        // SAFETY: as above.
        unsafe { embed::try_pinned(|_| ran = true) };
        ran
    }

    /// Lets the next call that the filter has suspended go ahead, and returns who made it.
    fn permit_call(listener: i32) -> u32 {
        // SAFETY: both structures are plain integers, and each request takes the one that it is given.
        unsafe {
            let mut call: libc::seccomp_notif = mem::zeroed();
            assert_eq!(
                libc::ioctl(listener, libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut call),
                0
            );
            let mut reply: libc::seccomp_notif_resp = mem::zeroed();
            (reply.id, reply.flags) = (call.id, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32);
            assert_eq!(
                libc::ioctl(listener, libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut reply),
                0
            );
            call.pid
        }
    }

    #[test]
    fn no_pool_call_waits_for_the_registration() {
        isolated_with(PACED, || {
            let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
            // From here on, any call of `membarrier` hangs until it is permitted.
            let listener = intercept(libc::SYS_membarrier, libc::SECCOMP_RET_USER_NOTIF, flags);
            let crew = Crew::new(1);
            let pool = Pool::with_policy(|| 0, Policy::new().max_idle(10));
            collect();
            (0..5000).for_each(|_| drop([(); 10].map(|()| pool.lease())));
            assert!(crew.on(0, || pool.try_get()).is_some());
            collect();
            pool.clear();
            assert!(!is_fence_free() && !crew.on(0, is_fence_free));

            let task = format!("/proc/self/task/{}/comm", permit_call(listener));
            assert_eq!(std::fs::read_to_string(task).unwrap(), "ebbpool-pacer\n");
            thread::spawn(move || {
                loop {
                    permit_call(listener);
                }
            });
            wait_until(|| is_fence_free() && crew.on(0, is_fence_free));
        });
    }

    #[test]
    fn the_switch_comes_whatever_becomes_of_the_pacer() {
        static POOL: Pool<u8> = Pool::new(|| 0);
        let cases: [(&str, fn()); 5] = [
            ("off at the first put", || {
                set_auto_collect(None);
                POOL.put(1);
            }),
            ("off straight after it", || {
                POOL.put(1);
                ebbpool::runtime::stop_pacer();
            }),
            ("in a child", || {
                POOL.put(1);
                in_child(|| wait_until(is_fence_free));
            }),
            ("never armed", || {
                (0..=1 << 20).for_each(|_| drop(proc_pin()))
            }),
            ("unable to start", || {
                refuse(libc::SYS_clone3, libc::EAGAIN);
                refuse(libc::SYS_clone, libc::EAGAIN);
                POOL.put(1);
            }),
        ];
        for (name, case) in cases {
            isolated_with(&[PACED[0], PACED[1], ("CASE", name)], || {
                on_threads(1, |_| {
                    assert!(!is_fence_free());
                    case();
                    wait_until(is_fence_free);
                });
            });
        }
    }

    #[test]
    fn no_object_is_lost_or_shared_across_the_switch() {
        isolated_with(PACED, || {
            let census = Census::default();
            let pool = Pool::new(census.maker());
            let work = || drop([(); 10].map(|()| pool.lease()));
            while_repeating(3, work, || {
                wait_until(|| {
                    collect();
                    is_fence_free()
                });
            });
            drop(pool);
            assert_eq!(census.live(), 0);
        });
    }

    #[test]
    fn a_child_falls_back_though_its_parent_only_chose_the_barrier() {
        isolated_with(AUTO, || {
            assert_eq!(set_barrier(Barrier::Membarrier), Ok(()));
            refuse(libc::SYS_membarrier, libc::EPERM);
            in_child(|| {
                assert_eq!((stats().barrier, is_fence_free()), (Barrier::Fence, false));
                assert_eq!(try_collect(PATIENCE), Ok(()));
            });
        });
    }

    #[test]
    fn with_fences_it_runs_under_seccomp_that_kills_on_membarrier() {
        isolated_with(&[("EBBPOOL_BARRIER", "fence"), PACED[1]], || {
            kill_on(libc::SYS_membarrier);
            let (pool, crew) = (Pool::new(|| 0), Crew::new(1));
            // Long enough for this thread to open its window.
            (0..500).for_each(|_| drop([(); 10].map(|()| pool.lease())));
            crew.on(0, || drop(pool.lease()));
            collect();
            pool.clear();
            in_child(|| ());
            ebbpool::runtime::stop_pacer();
            assert_eq!(stats().barrier, Barrier::Fence);
        });
    }

    #[test]
    fn at_the_start_fences_take_over() {
        for (name, errno) in [("missing", libc::ENOSYS), ("forbidden", libc::EPERM)] {
            isolated_with(&[AUTO[0], ("CASE", name)], || {
                refuse(libc::SYS_membarrier, errno);
                let census = Census::default();
                let pool = Pool::new(census.maker());
                pool.prefill(10);
                collect();
                collect();
                assert_eq!((stats().barrier, census.live()), (Barrier::Fence, 0));
            });
        }
    }

    #[test]
    fn later_nothing_rotates_and_pools_keep_working() {
        let stderr = isolated_with(AUTO, || {
            let census = Census::default();
            let pool = Pool::new(census.maker());
            // Long enough for this thread to open its window.
            (0..5000).for_each(|_| drop([(); 10].map(|()| pool.lease())));
            assert_eq!(stats().barrier, Barrier::Membarrier);
            refuse(libc::SYS_membarrier, libc::EPERM);

            for _ in 0..2 {
                assert_eq!(try_collect(PATIENCE), Err(CollectError::BarrierRefused));
                assert!(panic_message(collect).contains("EBBPOOL_BARRIER=fence"));
            }
            assert!(panic_message(|| pool.clear()).contains("membarrier"));
            set_auto_collect(Some(Duration::from_millis(1)));
            thread::sleep(Duration::from_millis(300));
            assert_eq!((stats().manual_cycles, stats().timer_cycles), (0, 0));

            // No steal goes ahead without its barrier, and the owner loses nothing.
            assert!(Crew::new(1).on(0, || pool.try_get()).is_none());
            assert_eq!(iter::from_fn(|| pool.try_get()).count(), 10);
            assert_eq!(pool.prefill(20), 20);
        });
        let reports = |text: String| {
            text.lines()
                .filter(|it| it.starts_with("ebbpool: "))
                .count()
        };
        assert!(stderr.is_none_or(|text| reports(text) <= 1));
    }
}
