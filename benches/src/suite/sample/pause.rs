//! What a collect costs: the pause, the whole call, and the constructions that follow it.

use std::hint::black_box;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use ebbpool::{Pool, runtime};
use ebbpool_bench::object::Object;

use super::baselines::Go112;
use super::record;
use super::throughput::{Source, construct, constructions, empty, fill, single};
use crate::case::Contender;

type Small = Object<64>;

/// Records collects, each after a call of `prepare`: one per millisecond of budget, but at least
/// three, and fewer if they are slow.
fn time_collects(budget: Duration, mut prepare: impl FnMut()) {
    // After two collects, each further one has a full generation to expire.
    for _ in 0..2 {
        prepare();
        runtime::collect();
    }
    let deadline = Instant::now() + 15 * budget;
    let mut samples = Vec::new();
    while samples.len() < 3
        || (samples.len() < budget.as_millis() as usize && Instant::now() < deadline)
    {
        prepare();
        let start = Instant::now();
        runtime::collect();
        samples.push((start.elapsed(), runtime::stats().last_pause));
    }
    for (call, pause) in samples {
        record("call", call.as_secs_f64() * 1e6);
        record("pause", pause.as_secs_f64() * 1e6);
    }
}

/// The Go 1.12 design for one thread, with its objects dropped inside each pause.
fn go112() -> &'static Go112<Small> {
    let pool: &Go112<Small> = Box::leak(Box::new(Go112::new(1)));
    runtime::register_cleanup(move |stopped| pool.clear(stopped, drop));
    pool
}

/// The same, but the pause only moves each pointer out. Go, too, left the freeing for later.
fn go112_deferred() -> &'static Go112<Small> {
    let pool: &Go112<Small> = Box::leak(Box::new(Go112::new(1)));
    let expired = Arc::new(Mutex::new(Vec::new()));
    runtime::register_cleanup(move |stopped| {
        let mut list = expired.lock().unwrap();
        pool.clear(stopped, |object| list.push(object));
        let expired = Arc::clone(&expired);
        stopped.defer(move || expired.lock().unwrap().clear());
    });
    pool
}

pub fn by_objects(who: Contender, busy_threads: usize, objects: usize, budget: Duration) {
    static POOL: Pool<Small> = Pool::new(construct);
    match who {
        Contender::Ebbpool | Contender::Fence => with_objects(&POOL, busy_threads, objects, budget),
        Contender::Go112 => with_objects(go112(), busy_threads, objects, budget),
        Contender::Go112Deferred => with_objects(go112_deferred(), busy_threads, objects, budget),
        _ => panic!("{who:?} has no pause"),
    }
}

fn with_objects<S>(pool: &'static S, busy_threads: usize, objects: usize, budget: Duration)
where
    S: Source<64, Held<'static> = Small>,
{
    let started = Arc::new(Barrier::new(busy_threads + 1));
    for _ in 0..busy_threads {
        let started = Arc::clone(&started);
        thread::spawn(move || {
            started.wait();
            single(pool, usize::MAX);
        });
    }
    started.wait();
    // Busy threads slow the filling down, and their 99th percentile needs many collects.
    let budget = if busy_threads > 0 { 3 * budget } else { budget };
    time_collects(budget, || {
        (0..objects).for_each(|_| pool.put(Box::new_uninit()))
    });
}

/// Makes as many objects as `by_objects`, but pools only one. What the pause gains with their
/// number is then the cost of cold caches, not of cached objects.
pub fn control(objects: usize, budget: Duration) {
    let pool = Pool::<Small>::new(construct);
    let mut outside: Vec<Small> = Vec::new();
    time_collects(budget, || {
        pool.put(Box::new_uninit());
        outside.clear();
        outside.extend((1..objects).map(|_| Box::new_uninit()));
        black_box(&mut outside);
    });
}

/// Collects with `in_use` pools that hold an object each, and `idle` that once did.
pub fn by_pools(in_use: usize, idle: usize, budget: Duration) {
    let pools: Vec<_> = (0..in_use + idle)
        .map(|_| Pool::<Small>::new(construct))
        .collect();
    let use_each = |pools: &[Pool<Small>]| pools.iter().for_each(|pool| pool.put(pool.get()));
    use_each(&pools);
    // Emptying the idle pools fragments the heap, and for a while each collect then has the allocator
    // walk it. Time the steady state.
    let settled = Instant::now() + 8 * budget;
    while Instant::now() < settled {
        use_each(&pools[..in_use]);
        runtime::collect();
    }
    time_collects(budget, || use_each(&pools[..in_use]));
}

/// Records the constructions per round of getting `objects`, putting them and collecting.
pub fn refill(who: Contender, objects: usize) {
    match who {
        Contender::Ebbpool => refill_rounds(&Pool::<Small>::new(construct), objects),
        Contender::Go112 => refill_rounds(go112(), objects),
        _ => panic!("{who:?} is not collected"),
    }
}

fn refill_rounds(pool: &impl Source<64>, objects: usize) {
    const ROUNDS: usize = 20;
    let mut held = Vec::new();
    let mut round = || {
        fill(pool, &mut held, objects);
        empty(pool, &mut held);
        runtime::collect();
    };
    round();
    let first = constructions();
    (0..ROUNDS).for_each(|_| round());
    record("first", first as f64);
    record("later", (constructions() - first) as f64 / ROUNDS as f64);
}
