//! Pools and pins in thread-local destructors.

mod common;

use std::cell::RefCell;
use std::sync::Arc;

use common::{Census, Crew, isolated, on_threads, while_repeating};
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
fn a_pin_in_a_thread_local_keeps_its_processor_until_it_is_dropped() {
    isolated(|| {
        in_both_orders(|| {
            let pin = proc_pin();
            move || {
                assert_ne!(Crew::new(1).on(0, || proc_pin().id()), pin.id());
                assert_eq!(proc_pin().id(), pin.id());
            }
        });
        assert_eq!(stats().processors, 0);
        collect();
    });
}
