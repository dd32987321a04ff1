//! What a pool keeps, and whom it serves, when there are far more threads than cores.

use crate::common;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};

use common::heap::Counting;
use common::stepped::Stepped;
use common::{Census, Crew, isolated, on_threads, private_slots, while_repeating};
use ebbpool::runtime::collect;
use ebbpool::{BufferPool, Policy, Pool};

const THREADS: usize = 200;
/// Leases in a row after which a thread surely has a shard of its own.
const BUSY: usize = 1000;

#[test]
fn threads_that_take_turns_strand_no_more_than_cores_would() {
    isolated(|| {
        let crew = Crew::new(THREADS);
        for leases_in_a_turn in [1, BUSY] {
            let census = Census::default();
            let pool = Pool::new(census.maker());
            for round in 0..6 {
                for thread in 0..THREADS {
                    let turn = || (0..leases_in_a_turn).for_each(|_| drop(pool.lease()));
                    crew.on((thread + 37 * round) % THREADS, turn);
                    assert!(census.live() <= 1 + 2 * private_slots());
                }
                collect();
            }
        }
    });
}

#[test]
fn a_pool_holds_what_was_in_use_at_once_and_two_sets_of_private_slots() {
    const IN_USE: usize = 30;
    isolated(|| {
        let census = Census::default();
        let pool = pool_core::Pool::<_, Stepped, _>::new(census.maker());
        let mut most = 0;
        // After each collect other processors come first, and leave objects in their private slots.
        for first in [0, 20, 40, 0, 60] {
            for id in first..first + 20 {
                Stepped::switch_to(id);
                let held = [(); IN_USE].map(|()| pool.lease());
                Stepped::switch_to(id + id % 2 * 100);
                drop(held);
                most = most.max(census.live());
            }
            Stepped::collect();
        }
        assert!((IN_USE + 9..=IN_USE + 2 * 8).contains(&most), "{most}");
    });
}

#[test]
fn a_guest_gets_a_shard_after_256_visits_or_more_for_large_objects() {
    /// A guest's gets count as steals, from the chain that guests share.
    fn visits_as_a_guest<const SIZE: usize>() -> u64 {
        let pool = pool_core::Pool::<_, Stepped, _>::new(|| [0_u8; SIZE]);
        for id in 0..=8 {
            Stepped::switch_to(id);
            pool.put([0; SIZE]);
        }
        (0..2000).for_each(|_| drop(pool.lease()));
        pool.stats().steals
    }
    isolated(|| {
        assert!(visits_as_a_guest::<64>().abs_diff(256) <= 2);
        assert!(visits_as_a_guest::<256>().abs_diff(1024) <= 2);
    });
}

#[test]
fn tokios_blocking_threads_share_a_few_large_buffers() {
    isolated(|| {
        static POOL: Pool<Vec<u8>> = Pool::new(|| Vec::with_capacity(4 << 20));
        static TURN: Mutex<()> = Mutex::new(());
        static STARTED: Barrier = Barrier::new(THREADS);
        let tokio = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        let job = || {
            STARTED.wait();
            let _turn = TURN.lock().unwrap();
            POOL.lease().push(1);
        };
        for _ in 0..4 {
            let jobs = Vec::from_iter((0..THREADS).map(|_| tokio.spawn_blocking(job)));
            jobs.into_iter().for_each(|it| tokio.block_on(it).unwrap());
            assert!(POOL.stats().idle <= 1 + 2 * private_slots());
            collect();
        }
    });
}

/// Checks the misses of 2,000 leases that threads take in turn, and then of 10,000 on one thread.
fn serves_everyone(crew: &Crew, lease: impl Fn() + Sync, misses: impl Fn() -> u64) {
    (0..2000).for_each(|n| crew.on(n % THREADS, &lease));
    let in_turns = misses();
    (0..10_000).for_each(|_| lease());
    assert!(in_turns < 100, "{in_turns} misses in turns");
    assert!(misses() - in_turns < 100, "{} misses", misses());
}

#[test]
fn any_limit_above_zero_serves_every_thread() {
    isolated(|| {
        let crew = Crew::new(THREADS);
        let edge = 8 * private_slots();
        for limit in [1, 2, 8, 9, 16, 17, edge - 1, edge] {
            let by_count = Policy::new().max_idle(limit);
            for policy in [by_count, Policy::new().max_idle_bytes(limit * 100, |_| 100)] {
                let pool = Pool::with_policy(String::new, policy);
                serves_everyone(&crew, || drop(pool.lease()), || pool.stats().misses);
            }
            let pool = BufferPool::new(limit * 4096);
            serves_everyone(&crew, || drop(pool.lease(4096)), || pool.stats().misses);
        }
    });
}

#[test]
fn a_tight_limit_serves_leases_that_move_between_threads() {
    isolated(|| {
        let crew = Crew::new(4);
        let pool = Pool::with_policy(String::new, Policy::new().max_idle(1));
        for turn in 0..4000 {
            let lease = crew.on(turn % 4, || pool.lease());
            crew.on((turn + 1) % 4, || drop(lease));
        }
        assert_eq!(pool.stats().misses, 1);
    });
}

/// The heap that 100 pools take once 64 users have each used them all, ten times round.
fn heap_of<P>(make: impl Fn() -> P, turn: impl Fn(usize, &[P])) -> usize {
    let before = Counting::live_bytes();
    let pools = Vec::from_iter((0..100).map(|_| make()));
    (0..640).for_each(|n| turn(n % 64, &pools));
    Counting::live_bytes() - before
}

#[test]
fn a_pool_for_each_regex_takes_at_most_twice_the_heap_of_its_own() {
    use regex_automata::util::pool::Pool as Theirs;
    isolated(|| {
        let crew = Crew::new(64);
        let scratch = || vec![0_u8; 1024];
        let theirs = heap_of(
            || Theirs::new(scratch),
            |n, pools| crew.on(n, || pools.iter().for_each(|it| drop(it.get()))),
        );
        // That scheduler reports one core, so the figure is the same on any machine.
        let on_few_cores = heap_of(
            || pool_core::Pool::<_, Stepped, _>::new(scratch),
            |n, pools| {
                (
                    Stepped::switch_to(n),
                    pools.iter().for_each(|it| drop(it.lease())),
                )
                    .1
            },
        );
        let here = heap_of(
            || Pool::new(scratch),
            |n, pools| crew.on(n, || pools.iter().for_each(|it| drop(it.lease()))),
        );
        assert!(
            on_few_cores <= 2 * theirs,
            "{on_few_cores} bytes against {theirs}"
        );
        assert!(
            here <= 2 * theirs * private_slots() / 8,
            "{here} bytes against {theirs}"
        );
    });
}

#[test]
fn a_busy_thread_stops_stealing_however_late_it_came() {
    isolated(|| {
        let crew = Crew::new(private_slots() + 20);
        let pool = Pool::new(String::new);
        for thread in 0..private_slots() + 20 {
            crew.on(thread, || (0..BUSY).for_each(|_| drop(pool.lease())));
            let before = pool.stats();
            crew.on(thread, || (0..BUSY).for_each(|_| drop(pool.lease())));
            let after = pool.stats();
            assert_eq!((after.steals, after.misses), (before.steals, before.misses));
            assert_eq!(after.hits - before.hits, BUSY as u64);
        }
    });
}

#[test]
fn each_object_has_one_owner_among_guests_and_busy_threads() {
    isolated(|| {
        let census = Census::default();
        for policy in [Policy::new(), Policy::new().max_idle(20).min_idle(5)] {
            let make = || (census.make(), Box::new(AtomicBool::new(false)));
            let pool = Pool::with_policy(make, policy);
            let work = |thread: usize| {
                for round in 0..600 {
                    let held = Vec::from_iter((0..=(round + thread) % 4).map(|_| pool.lease()));
                    assert!(held.iter().all(|it| !it.1.swap(true, SeqCst)));
                    if (round + thread) % 50 == 0 {
                        std::thread::yield_now();
                    }
                    held.iter().for_each(|it| it.1.store(false, SeqCst));
                }
            };
            while_repeating(1, collect, || on_threads(64, work));
            let stats = pool.stats();
            assert_eq!(stats.hits + stats.misses, 64 * 1500);
            assert_eq!(stats.idle, census.live());
        }
        assert_eq!(census.live(), 0);
    });
}

#[test]
fn threads_that_pass_one_large_object_round_get_no_rings_for_it() {
    isolated(|| {
        let crew = Crew::new(THREADS);
        let before = Counting::live_bytes();
        let pool = Pool::with_policy(|| [0_u8; 4096], Policy::new().max_idle(4));
        (0..THREADS).for_each(|n| crew.on(n, || (0..300).for_each(|_| drop(pool.lease()))));
        assert!(Counting::live_bytes() - before < (private_slots() + 8) * (48 << 10));
    });
}
