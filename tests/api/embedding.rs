//! The pool under other schedulers.

use crate::common;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use common::stepped::Stepped;
use common::{Census, isolated, panic_message, while_repeating};
use ebbpool::runtime::{collect, proc_pin, stats};
use ebbpool::{Policy, Pool};
use rayon::prelude::*;

#[test]
fn a_tokio_task_returns_its_lease_on_another_worker() {
    static POOL: Pool<String> = Pool::new(String::new);
    isolated(|| {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let tokio = builder.worker_threads(2).build().unwrap();
        let task = tokio.spawn(async {
            let mut lease = POOL.lease();
            lease.push_str("moved");
            let first = proc_pin().id();
            // Hands this worker's queue to another thread, so the task resumes elsewhere.
            while proc_pin().id() == first {
                tokio::task::block_in_place(|| thread::sleep(std::time::Duration::from_millis(1)));
                tokio::task::yield_now().await;
            }
            drop(lease);
            // It is in the private slot of the second worker's processor.
            POOL.try_get()
        });
        assert_eq!(tokio.block_on(task).unwrap().as_deref(), Some("moved"));
        drop(tokio);
        common::wait_until(|| stats().processors == 0);
    });
}

#[test]
fn a_lease_outlives_a_nested_parallel_loop() {
    isolated(|| {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        let job = |_| {
            let outer = pool.lease();
            (0..50).into_par_iter().all(|_| pool.lease().id != outer.id)
        };
        assert!(while_repeating(1, collect, || (0..500)
            .into_par_iter()
            .all(job)));
        collect();
        collect();
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn two_schedulers_never_rotate_each_others_pools() {
    isolated(|| {
        let (census, other_census) = (Census::default(), Census::default());
        let global = Pool::new(census.maker());
        let stepped = pool_core::Pool::<_, Stepped, _>::new(other_census.maker());
        global.prefill(5);
        stepped.prefill(5);
        (0..3).for_each(|_| collect());
        assert_eq!((census.live(), other_census.live()), (0, 5));
        global.prefill(5);
        (0..3).for_each(|_| Stepped::collect());
        assert_eq!((census.live(), other_census.live()), (5, 0));
    });
}

/// The panic leaves the pool as a `fork()` does that comes between a put and its notice.
#[test]
fn a_get_tells_the_scheduler_of_a_pool_if_the_put_could_not() {
    static NOTICES: AtomicUsize = AtomicUsize::new(0);

    isolated(|| {
        let pool = pool_core::Pool::<_, Stepped, _>::new(|| 0);
        Stepped::on_pool_in_use(|| panic!("cut short"));
        assert_eq!(panic_message(|| pool.put(1)), "cut short");

        Stepped::on_pool_in_use(|| _ = NOTICES.fetch_add(1, Relaxed));
        Stepped::switch_to(1);
        (0..2).for_each(|_| assert_eq!(pool.try_get(), None));
        assert_eq!(NOTICES.load(Relaxed), 1);
    });
}

#[test]
fn a_refused_object_is_dropped_though_the_scheduler_panics() {
    isolated(|| {
        let (census, policy) = (Census::default(), Policy::new().max_idle(1));
        let pool = pool_core::Pool::<_, Stepped, _>::with_policy(census.maker(), policy);
        pool.put(census.make());
        Stepped::collect();
        Stepped::on_pool_in_use(|| panic!("cut short"));
        assert_eq!(panic_message(|| pool.put(census.make())), "cut short");
        assert_eq!(census.live(), 1);
    });
}

/// A pool whose only buffer has grown from 2 KiB to 1 MiB.
fn with_a_grown_buffer() -> pool_core::BufferPool<Stepped> {
    let pool = pool_core::BufferPool::new(8 << 20);
    pool.lease(2048).unwrap().reserve_exact(1 << 20);
    pool
}

/// A thread that does little but lease is nearly always waiting in a put while the world is stopped.
#[test]
fn a_grown_buffer_is_cut_back_if_its_put_waits_for_a_collect() {
    isolated(|| {
        let pool = with_a_grown_buffer();
        let lease = pool.lease(2048).unwrap();
        assert_eq!(lease.capacity(), 1 << 20);
        Stepped::before_next_pin(Stepped::collect);
        drop(lease);
        assert_eq!(pool.stats().idle_bytes, 2048);
    });
}

#[test]
fn a_grown_buffer_is_cut_back_though_the_scheduler_panics() {
    isolated(|| {
        let (idle, lent) = (with_a_grown_buffer(), with_a_grown_buffer());
        let lease = lent.lease(2048).unwrap();
        Stepped::collect();
        Stepped::on_object_dropped(|| panic!("cut short"));
        drop((lease, idle.lease(2048).unwrap()));
        Stepped::on_object_dropped(|| ());
        for stats in [idle.stats(), lent.stats()] {
            assert_eq!((stats.idle_bytes, stats.in_use), (2048, 0));
        }
    });
}
