//! What pools allocate, and that it comes back.

use crate::common;

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use common::heap::Counting;
use common::stepped::Stepped;
use common::{Census, Crew, isolated, on_threads, while_repeating};
use ebbpool::runtime::{collect, proc_pin, register_cleanup, stats};
use ebbpool::{BufferPool, Policy, Pool};

/// Room for what the runtime and the test's threads keep.
const SLACK: usize = 64 << 10;

#[test]
fn steady_gets_and_puts_allocate_nothing() {
    isolated(|| {
        let pools = [Policy::new(), Policy::new().max_idle(100)]
            .map(|policy| Pool::with_policy(|| Box::new(0), policy));
        let buffers = BufferPool::new(1 << 20);
        let round = || {
            for pool in &pools {
                drop([(); 100].map(|()| pool.lease()));
                pool.put(pool.get());
            }
            drop([100, 5000].map(|size| buffers.lease(size)));
        };
        (0..3).for_each(|_| round());
        let before = Counting::allocations();
        (0..200).for_each(|_| round());
        assert_eq!(Counting::allocations(), before);
    });
}

/// That scheduler panics if a pin allocates, and hangs if one nests.
#[test]
fn no_pin_allocates_while_shards_rings_and_shelves_are_added() {
    isolated(|| {
        Stepped::watch_pins(true);
        let new = Policy::new;
        for policy in [new().name("plain"), new().max_idle(4), new().min_idle(20)] {
            let pool = pool_core::Pool::<_, Stepped, _>::with_policy(|| Box::new(0), policy);
            for _ in 0..3 {
                for id in (0..12).chain([5000]) {
                    Stepped::switch_to(id);
                    drop([(); 400].map(|()| pool.lease()));
                    (0..300).for_each(|_| drop(pool.lease()));
                }
                (0..2).for_each(|_| Stepped::collect());
            }
            assert!(pool.stats().expiries > 0);
        }
    });
}

#[test]
fn the_stopped_phase_allocates_nothing() {
    static AT_START: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        register_cleanup(|_| AT_START.store(Counting::allocations(), SeqCst));
        let pool = Pool::new(String::new);
        pool.prefill(1);
        register_cleanup(|_| assert_eq!(Counting::allocations(), AT_START.load(SeqCst)));
        (0..3).for_each(|_| collect());
    });
}

#[test]
fn pools_that_come_and_go_leave_the_heap_flat() {
    isolated(|| {
        let census = Census::default();
        let churn = |pools| (0..pools).for_each(|_| _ = Pool::new(census.maker()).prefill(2));
        while_repeating(1, collect, || churn(100));
        let before = Counting::live_bytes();
        while_repeating(1, collect, || on_threads(2, |_| churn(100_000)));
        assert!(Counting::live_bytes() < before + SLACK);
        // Nor does it take a collect to forget them.
        churn(10_000);
        assert!(Counting::live_bytes() < before + SLACK);
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn rings_that_a_sleeping_thief_unlinked_are_freed_by_two_collects() {
    isolated(|| {
        let (pool, crew) = (Pool::without_constructor(), Crew::new(2));
        let before = Counting::live_bytes();
        crew.on(0, || (0..100_000_u64).for_each(|n| pool.put(n)));
        assert!(Counting::live_bytes() > before + 800_000);
        crew.on(1, || while pool.try_get().is_some() {});
        collect();
        collect();
        assert!(Counting::live_bytes() < before + SLACK);
    });
}

#[test]
fn short_lived_threads_reuse_processors() {
    isolated(|| {
        let pool = Pool::new(String::new);
        let before = Counting::live_bytes();
        for _ in 0..1000 {
            on_threads(4, |_| {
                drop(pool.lease());
                assert!(proc_pin().id() < 4);
            });
        }
        assert!(pool.stats().misses <= 4);
        assert!(Counting::live_bytes() < before + SLACK);
    });
}

#[test]
fn four_thousand_live_threads_take_memory_linear_in_their_number() {
    const THREADS: usize = 4000;
    isolated(|| {
        let census = Census::default();
        let pool = Pool::new(census.maker());
        let step = Barrier::new(THREADS + 1);
        let member = || {
            step.wait();
            step.wait();
            (0..2).for_each(|_| pool.put(census.make()));
            step.wait();
            step.wait();
        };
        thread::scope(|scope| {
            for _ in 0..THREADS {
                let builder = thread::Builder::new().stack_size(128 << 10);
                builder.spawn_scoped(scope, member).unwrap();
            }
            step.wait();
            let before = Counting::live_bytes();
            step.wait();
            step.wait();
            let (used, processors) = (Counting::live_bytes() - before, stats().processors);
            let stolen = std::iter::from_fn(|| pool.try_get()).count();
            collect();
            collect();
            let left = census.live();
            step.wait();
            assert_eq!((processors, left), (THREADS, 0));
            assert_eq!(stolen, 2 * THREADS - common::private_slots());
            assert!(used < THREADS * 1024, "{used} bytes");
        });
    });
}

#[test]
fn a_pool_that_is_used_once_takes_under_a_kibibyte() {
    isolated(|| {
        let crew = Crew::new(200);
        let used_once = || {
            let (before, pool) = (Counting::allocated_bytes(), Pool::new(Vec::<u8>::new));
            drop(pool.lease());
            Counting::allocated_bytes() - before
        };
        used_once();
        for bytes in [0, 199].map(|thread| crew.on(thread, used_once)) {
            assert!(bytes < 1024, "{bytes} bytes");
        }
    });
}

#[test]
fn preempted_thieves_do_not_make_the_rings_grow() {
    isolated(|| {
        let pool = Pool::with_policy(|| [0_u8; 4096], Policy::new().max_idle(4));
        let before = Counting::live_bytes();
        let take = || _ = std::hint::black_box(pool.try_get());
        while_repeating(3, take, || (0..50_000).for_each(|_| pool.put([1_u8; 4096])));
        // Four objects and the holes that three thieves leave fit the second ring.
        let used = Counting::live_bytes() - before;
        assert!(used < (8 + 16) * 4200 + SLACK, "{used} bytes");
    });
}
