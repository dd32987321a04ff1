//! Threaded uses of the whole API, small enough for Miri. `.ci/miri` runs them there.
//!
//! They start no process, so one test's collect may age another's pool. They assert only what holds anyway:
//! an object has one owner, arrives whole, and is dropped once. The counters are relaxed, so that they add no
//! ordering which could hide a race.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use ebbpool::runtime::{self, collect};
use ebbpool::{BufferLease, BufferPool, Lease, Policy, Pool, VecPool};

#[path = "common/crew.rs"]
mod crew;

const ROUNDS: usize = if cfg!(miri) { 6 } else { 600 };

/// Counts one test's live objects.
struct Live(AtomicUsize);

macro_rules! new_live {
    () => {{
        static LIVE: Live = Live(AtomicUsize::new(0));
        &LIVE
    }};
}

impl Live {
    fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// It owns heap memory, which each holder writes. `P` gives it a layout.
struct Object<P = ()> {
    /// The two are equal between uses.
    uses: Box<[usize; 2]>,
    live: &'static Live,
    _padding: P,
}

impl<P: Default> Object<P> {
    fn new(live: &'static Live) -> Self {
        live.0.fetch_add(1, Relaxed);
        let (uses, _padding) = Default::default();
        Self {
            uses,
            live,
            _padding,
        }
    }
}

impl<P> Object<P> {
    fn touch(&mut self) {
        assert_eq!(self.uses[0], self.uses[1]);
        self.uses[0] += 1;
        thread::yield_now();
        self.uses[1] += 1;
    }
}

impl<P> Drop for Object<P> {
    fn drop(&mut self) {
        self.touch();
        self.live.0.fetch_sub(1, Relaxed);
    }
}

/// Runs `round` over and over on three threads. The first also calls `upset` now and then.
fn together(round: impl Fn(usize) + Sync, upset: impl Fn() + Sync) {
    thread::scope(|scope| {
        for index in 0..3 {
            let (round, upset) = (&round, &upset);
            scope.spawn(move || {
                for number in 0..ROUNDS {
                    round(number + index);
                    if index == 0 && number % 2 == 1 {
                        upset();
                    }
                }
            });
        }
    });
}

/// Holds from one to four objects at once.
fn burst<P: Send>(pool: &Pool<Object<P>, impl Fn() -> Object<P>>, round: usize) {
    let mut leases = Vec::from_iter((0..=round % 4).map(|_| pool.lease()));
    leases.iter_mut().for_each(|lease| lease.touch());
}

/// Three threads lease from a pool with this policy, while one of them collects.
fn churn<P: Default + Send + 'static>(live: &'static Live, policy: Policy<Object<P>>) {
    let pool = Pool::with_policy(|| Object::new(live), policy);
    together(|round| burst(&pool, round), collect);
    drop(pool);
    assert_eq!(live.count(), 0);
}

#[test]
fn a_plain_pool() {
    churn::<()>(new_live!(), Policy::new());
}

#[test]
fn odd_layouts() {
    #[derive(Default)]
    #[repr(align(128))]
    struct Aligned;

    churn::<u8>(new_live!(), Policy::new());
    churn::<Aligned>(new_live!(), Policy::new());
    churn::<[u64; 32]>(new_live!(), Policy::new());

    let (bytes, nothing) = (Pool::new(|| [0_u8; 3]), Pool::new(|| ()));
    let round = |round| {
        let (mut lease, _nothing) = (bytes.lease(), nothing.lease());
        assert!(lease.iter().all(|byte| *byte == lease[0]));
        *lease = [round as u8; 3];
    };
    together(round, collect);
}

#[test]
fn limits() {
    churn::<()>(new_live!(), Policy::new().max_idle(2));
    churn::<()>(new_live!(), Policy::new().max_idle(64).reset(Object::touch));
    let size = |object: &Object| 1 + object.uses[0] % 3;
    churn(new_live!(), Policy::new().max_idle_bytes(8, size));
}

#[test]
fn a_minimum() {
    let live = new_live!();
    let pool = Pool::with_policy(|| Object::<()>::new(live), Policy::new().min_idle(3));
    pool.prefill(8);
    together(
        |round| burst(&pool, round),
        || (0..2).for_each(|_| collect()),
    );
    drop(pool);
    assert_eq!(live.count(), 0);
}

/// With tiny tuning constants, the owner opens its window here, and the thieves take batches.
#[test]
fn thieves_beside_an_owner() {
    let live = new_live!();
    let pool = Pool::new(|| Object::<()>::new(live));
    let (sender, stolen) = mpsc::channel();
    thread::scope(|scope| {
        pool.prefill(24);
        for _ in 0..2 {
            scope.spawn(|| (0..2 * ROUNDS).for_each(|_| sender.send(pool.get()).unwrap()));
        }
        for round in 0..3 * ROUNDS {
            burst(&pool, round);
            stolen.try_iter().for_each(|object| pool.put(object));
        }
    });
    drop((pool, sender, stolen));
    assert_eq!(live.count(), 0);
}

#[test]
fn guests() {
    let (live, threads) = (new_live!(), runtime::embed::cores().max(8) + 3);
    let (pool, all) = (Pool::new(|| Object::<()>::new(live)), Barrier::new(threads));
    thread::scope(|scope| {
        for index in 0..threads {
            let (pool, all) = (&pool, &all);
            scope.spawn(move || {
                // Each keeps its processor until all have one.
                burst(pool, 0);
                all.wait();
                (0..ROUNDS / 2).for_each(|round| burst(pool, index + round));
                all.wait();
            });
        }
    });
    drop(pool);
    assert_eq!(live.count(), 0);
}

#[test]
fn drain_clear_detach_and_discard() {
    let live = new_live!();
    let pool = Pool::new(|| Object::<()>::new(live));
    let round = |round| {
        burst(&pool, round);
        match round % 4 {
            0 => pool.drain().iter_mut().for_each(Object::touch),
            1 => Lease::detach(pool.lease()).touch(),
            2 => Lease::discard(pool.lease()),
            _ => pool.clear(),
        }
    };
    together(round, collect);
    drop(pool);
    assert_eq!(live.count(), 0);
}

#[test]
fn pools_that_are_dropped_during_collects() {
    let live = new_live!();
    let round = |round| burst(&Pool::new(|| Object::<()>::new(live)), round);
    together(round, collect);
    assert_eq!(live.count(), 0);
}

#[test]
fn a_put_happens_before_the_get_of_its_object() {
    let (live, crew) = (new_live!(), crew::Crew::new(2));
    let pool = Pool::with_policy(
        || Object::<()>::new(live),
        Policy::new().min_idle(usize::MAX),
    );
    crew.on(0, || pool.lease().touch());
    assert_eq!(crew.on(1, || pool.lease().uses[1]), 1);
    // Here nothing but the pool orders the two threads.
    let mut object = pool.get();
    thread::scope(|scope| {
        scope.spawn(|| {
            object.touch();
            pool.put(object);
        });
        let object = loop {
            match pool.try_get() {
                Some(object) => break object,
                None => thread::yield_now(),
            }
        };
        assert_eq!(*object.uses, [2, 2]);
    });
}

#[test]
fn buffers() {
    for pool in [BufferPool::new(1024), BufferPool::new(1024).wiping()] {
        let round = |round: usize| {
            let len = [1, 40, 70, 130][round % 4];
            let zeros = pool.lease_zeroed(len).unwrap();
            assert_eq!(zeros[..], vec![0; len]);
            let mut grown = pool.lease(10).unwrap();
            assert!(grown.is_empty());
            // The first grows through the pool, and the second through the `Vec`.
            grown.extend_from_slice(&zeros);
            grown.resize(2 * len, 7);
            match round % 5 {
                0 => pool.put(BufferLease::detach(grown)),
                1 => BufferLease::discard(grown),
                2 => pool.clear(),
                _ => {}
            }
        };
        together(round, collect);
        pool.clear();
        assert_eq!(pool.stats().idle, 0);
    }
}

#[test]
fn vectors() {
    let live = new_live!();
    let (objects, triples) = (VecPool::<Object<u8>>::new(2048), VecPool::new(2048));
    let nothing = VecPool::new(2048);
    let round = |round: usize| {
        let mut lease = objects.lease(round % 3).unwrap();
        lease.extend((0..round % 5).map(|_| Object::new(live)));
        lease.iter_mut().for_each(Object::touch);
        triples.lease(round % 50).unwrap().resize(40, [1_u8; 3]);
        nothing.lease(round).unwrap().push(());
    };
    together(round, collect);
    assert_eq!(live.count(), 0);
}

/// Under Miri the tests run in turn, so only the pacer can collect here.
#[test]
fn the_pacer() {
    let live = new_live!();
    let pool = Pool::new(|| Object::<()>::new(live));
    runtime::set_auto_collect(Some(Duration::from_millis(20)));
    together(|round| burst(&pool, round), || {});
    let start = Instant::now();
    while live.count() > 0 {
        assert!(start.elapsed().as_secs() < 120, "nothing has collected");
        thread::sleep(Duration::from_millis(20));
    }
    runtime::stop_pacer();
    assert_eq!(pool.stats().idle, 0);
}

/// Under Miri these need flags, which `.ci/miri` gives.
#[cfg(feature = "executor")]
mod executor {
    use std::future;
    use std::sync::Arc;

    use ebbpool::runtime::{Builder, Runtime, block_on, spawn, yield_now};

    use super::*;

    /// Tasks hold leases across awaits, spawn, panic and get cancelled, while the workers come and go.
    fn run_tasks(live: &'static Live, builder: Builder) {
        let runtime = builder.workers(2).build().unwrap();
        let pool = Arc::new(Pool::new(move || Object::<()>::new(live)));
        let start = |number: usize| {
            let mut lease = pool.lease_owned();
            runtime.spawn(async move {
                lease.touch();
                yield_now().await;
                assert!(number != 1, "this task is meant to panic");
                spawn(async move { lease.touch() }).await;
                number
            })
        };
        let tasks = Vec::from_iter((0..ROUNDS).map(start));
        let stuck = [(); 2].map(|()| {
            let lease = pool.lease_owned();
            runtime.spawn(async move {
                future::pending::<()>().await;
                drop(lease);
            })
        });
        runtime.set_workers(3).unwrap();
        collect();
        stuck[0].abort();
        runtime.set_workers(1).unwrap();
        for (number, task) in tasks.into_iter().enumerate() {
            let result = block_on(task.try_join()).ok();
            assert_eq!(result, Some(number).filter(|_| number != 1));
        }
        drop((runtime, stuck, pool));
        assert_eq!(live.count(), 0);
    }

    #[test]
    fn tasks() {
        run_tasks(new_live!(), Runtime::builder());
    }

    #[test]
    fn tasks_on_workers_that_the_program_runs() {
        run_tasks(new_live!(), Runtime::builder().run_workers_with(block_on));
    }
}
