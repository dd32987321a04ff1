//! Choosing the barrier, and living without `membarrier`.

mod common;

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
    use std::iter;
    use std::time::Duration;

    use common::{Census, Crew, PATIENCE, panic_message};
    use ebbpool::runtime::{CollectError, set_auto_collect, try_collect};
    use ebbpool::{Policy, Pool};

    use super::*;

    const AUTO: &[(&str, &str)] = &[("EBBPOOL_BARRIER", "auto")];

    /// Makes `membarrier` fail with `errno` in this thread and those that it starts.
    fn forbid_membarrier(errno: i32) {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
        let step = |code: u32, skip_if_false, k| libc::sock_filter {
            code: code as u16,
            jt: 0,
            jf: skip_if_false,
            k,
        };
        let mut steps = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, 1, libc::SYS_membarrier as u32),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let filter = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        // SAFETY: the call takes only integers.
        let confined =
            unsafe { libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64) };
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: the filter outlives the call, which copies it.
        let filtered = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const filter) };
        assert_eq!((confined, filtered), (0, 0));
    }

    #[test]
    fn at_the_start_fences_take_over() {
        for (name, errno) in [("missing", libc::ENOSYS), ("forbidden", libc::EPERM)] {
            isolated_with(&[AUTO[0], ("CASE", name)], || {
                forbid_membarrier(errno);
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
            let pool = Pool::with_policy(census.maker(), Policy::new().max_idle(10));
            // Long enough for this thread to bias its ring.
            (0..5000).for_each(|_| drop([(); 10].map(|()| pool.lease())));
            assert_eq!(stats().barrier, Barrier::Membarrier);
            forbid_membarrier(libc::EPERM);

            for _ in 0..2 {
                assert_eq!(try_collect(PATIENCE), Err(CollectError::BarrierRefused));
                assert!(panic_message(collect).contains("EBBPOOL_BARRIER=fence"));
            }
            assert!(panic_message(|| pool.clear()).contains("membarrier"));
            set_auto_collect(Some(Duration::from_millis(1)));
            std::thread::sleep(Duration::from_millis(300));
            assert_eq!((stats().manual_cycles, stats().timer_cycles), (0, 0));

            // Neither a steal nor a reclaim of room goes ahead without its barrier.
            let crew = Crew::new(1);
            assert!(crew.on(0, || pool.try_get()).is_none());
            assert_eq!(iter::from_fn(|| pool.try_get()).count(), 10);
            crew.on(0, || pool.put(census.make()));
            assert_eq!(census.live(), 0);
            assert_eq!(pool.prefill(20), 10);
        });
        let reports = |text: String| {
            text.lines()
                .filter(|it| it.starts_with("ebbpool: "))
                .count()
        };
        assert!(stderr.is_none_or(|text| reports(text) <= 1));
    }
}
