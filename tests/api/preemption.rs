//! Gets and puts never wait for a thread that has stopped in the middle of a pool operation.

#![cfg(target_os = "linux")]

use crate::common;

use std::os::unix::thread::JoinHandleExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use common::{isolated, wait_until};
use ebbpool::runtime::collect;
use ebbpool::{Policy, Pool, named_pools};

static FROZEN: AtomicBool = AtomicBool::new(false);
static THAWED: AtomicBool = AtomicBool::new(false);
static DONE: AtomicBool = AtomicBool::new(false);

/// Stands for a preemption of any length, at whichever instruction the signal finds.
extern "C" fn freeze(_: libc::c_int) {
    FROZEN.store(true, SeqCst);
    while !THAWED.swap(false, SeqCst) {
        thread::yield_now();
    }
    FROZEN.store(false, SeqCst);
}

/// Runs `step` 300 times, each while another thread is frozen somewhere in `work`. If `step` waited for
/// that thread, the test would hang.
fn beside_a_frozen_thread(work: fn(), step: fn()) {
    // SAFETY: the handler uses only atomics and `sched_yield`.
    unsafe { libc::signal(libc::SIGUSR1, freeze as *const () as libc::sighandler_t) };
    work();
    let other = thread::spawn(move || {
        while !DONE.load(SeqCst) {
            work();
        }
    });
    thread::sleep(std::time::Duration::from_millis(50));
    for _ in 0..300 {
        // SAFETY: the thread lives until it is joined.
        let status = unsafe { libc::pthread_kill(other.as_pthread_t(), libc::SIGUSR1) };
        assert_eq!(status, 0);
        wait_until(|| FROZEN.load(SeqCst));
        step();
        THAWED.store(true, SeqCst);
        wait_until(|| !FROZEN.load(SeqCst));
    }
    DONE.store(true, SeqCst);
    other.join().unwrap();
}

#[test]
fn a_get_from_the_minimum_does_not_wait() {
    static POOL: Pool<u8> = Pool::with_policy(|| 0, Policy::new().min_idle(1));
    isolated(|| {
        POOL.prefill(1);
        (0..2).for_each(|_| collect());
        let get = || _ = POOL.try_get();
        beside_a_frozen_thread(get, get);
    });
}

#[test]
fn leases_do_not_wait_for_leases() {
    static PLAIN: Pool<u8> = Pool::new(|| 0);
    static TIGHT: Pool<u8> = Pool::with_policy(|| 0, Policy::new().max_idle(2));
    isolated(|| {
        let lease = || [&PLAIN, &TIGHT].map(|pool| drop([(); 9].map(|()| pool.lease())))[0];
        beside_a_frozen_thread(lease, lease);
    });
}

/// Reading statistics takes the lock that the first put after a collect does.
#[test]
fn no_get_and_no_later_put_waits_for_the_list_of_pools() {
    static USED: Pool<u8> = Pool::with_policy(|| 0, Policy::new().name("used"));
    /// A pool's drop does wait.
    static KEPT: Mutex<Vec<Pool<u8>>> = Mutex::new(Vec::new());
    isolated(|| {
        drop(USED.lease());
        let step = || {
            drop([(); 9].map(|()| USED.lease()));
            let new: Pool<u8> = Pool::with_policy(|| 0, Policy::new().name("new"));
            assert_eq!(new.try_get(), None);
            KEPT.lock().unwrap().push(new);
        };
        beside_a_frozen_thread(|| _ = USED.stats(), step);
        assert_eq!(named_pools().len(), 301);
    });
}
