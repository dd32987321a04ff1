//! Pools and pins in thread-local destructors.

use crate::common;

use std::cell::RefCell;
use std::sync::Arc;

use common::{Census, isolated, isolated_with, on_threads, while_repeating};
use ebbpool::Pool;
use ebbpool::runtime::{collect, proc_pin, stats};

struct OnExit(Option<Box<dyn FnOnce()>>);

impl Drop for OnExit {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

thread_local!(static ON_EXIT: RefCell<Option<OnExit>> = const { RefCell::new(None) });

/// Runs `body` on a new thread, and what it returns from a thread-local destructor: once with that
/// thread-local initialised before the library's, and once after.
fn in_both_orders<F: FnOnce() + 'static>(body: impl Fn() -> F + Sync) {
    for ours_first in [true, false] {
        on_threads(1, |_| {
            if ours_first {
                ON_EXIT.with(|_| ());
            }
            let last_words = body();
            ON_EXIT.set(Some(OnExit(Some(Box::new(last_words)))));
        });
    }
}

#[test]
fn a_destructor_may_use_pools_and_collect() {
    isolated(|| {
        let census = Census::default();
        let pool = Arc::new(Pool::new(census.maker()));
        let body = || {
            let (lease, pool) = (pool.lease_owned(), Arc::clone(&pool));
            move || {
                drop(lease);
                drop(Vec::from_iter((0..50).map(|_| pool.lease())));
                collect();
                let _pin = proc_pin();
                drop(pool.lease());
            }
        };
        while_repeating(1, collect, || {
            on_threads(3, |_| (0..30).for_each(|_| in_both_orders(body)));
        });
        collect();
        collect();
        assert_eq!(census.live(), 0);
        common::wait_until(|| stats().processors == 1);
    });
}

#[test]
fn a_thread_may_first_use_a_pool_as_it_exits() {
    static POOL: Pool<u8> = Pool::new(|| 0);
    isolated(|| {
        in_both_orders(|| || POOL.put(POOL.get() + 1));
        assert_eq!(stats().processors, 0);
        assert_eq!(POOL.get(), 2);
    });
}

#[test]
fn the_process_may_first_use_a_pool_as_a_thread_exits() {
    static POOL: Pool<u8> = Pool::new(|| 0);
    isolated_with(&[("EBBPOOL_AUTO_COLLECT", "100s")], || {
        on_threads(1, |_| {
            let last_words = || {
                POOL.put(7);
                collect();
            };
            ON_EXIT.set(Some(OnExit(Some(Box::new(last_words)))));
        });
        assert_eq!(POOL.get(), 7);
    });
}

/// No destructor of the library's follows the last round, and the thread's memory is then unmapped.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[test]
fn a_thread_may_first_use_a_pool_in_the_last_round_of_key_destructors() {
    use std::ffi::c_void;
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    static POOL: Pool<u8> = Pool::new(|| 0);
    static KEY: AtomicU32 = AtomicU32::new(0);
    const ROUNDS: usize = 4;

    fn ask_for(round: usize) {
        // SAFETY: the key exists, and its value is only a number.
        unsafe { libc::pthread_setspecific(KEY.load(SeqCst), round as *const c_void) };
    }
    extern "C" fn destructor(round: *mut c_void) {
        match round.addr() {
            ROUNDS => assert_eq!(POOL.prefill(3), 3),
            round => ask_for(round + 1),
        }
    }

    isolated(|| {
        // SAFETY: the call writes the key, which no other thread uses yet.
        let made = unsafe { libc::pthread_key_create(KEY.as_ptr(), Some(destructor)) };
        assert_eq!(made, 0);
        // glibc keeps no stack this large for reuse.
        let thread = std::thread::Builder::new().stack_size(64 << 20);
        thread.spawn(|| ask_for(1)).unwrap().join().unwrap();
        collect();
        assert_eq!(POOL.stats().idle, 3);
        collect();
        assert_eq!(POOL.stats().idle, 0);
    });
}

#[test]
fn a_pin_in_a_thread_local_keeps_its_processor_until_it_is_dropped() {
    /// Elsewhere the library's thread-locals may be reset before the pin is dropped.
    const NATIVE_LOCALS: bool = !cfg!(any(all(windows, target_env = "gnu"), target_os = "android"));
    isolated(|| {
        in_both_orders(|| {
            let pin = proc_pin();
            move || {
                // Windows lets no thread start or exit here, so count instead of asking another.
                assert!(stats().processors > 0);
                assert!(!NATIVE_LOCALS || proc_pin().id() == pin.id());
                drop(pin);
            }
        });
        assert!(!NATIVE_LOCALS || stats().processors == 0);
        collect();
    });
}
