//! Runs threads, tasks, resizes, clears and collects together for a set time. It checks that no
//! object ever has two owners, and that each is dropped exactly once.
//!
//! Run it with `cargo run --release --example soak -- [SECONDS]`.

use std::process::{self, ExitCode};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use ebbpool::runtime::{self, Runtime};
use ebbpool::{Policy, Pool};

static MADE: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);
static GETS: AtomicU64 = AtomicU64::new(0);

static POOLS: [Pool<Object>; 4] = [
    Pool::new(Object::new),
    Pool::with_policy(Object::new, Policy::new().min_idle(40).name("warm")),
    Pool::with_policy(Object::new, Policy::new().max_idle(200)),
    Pool::with_policy(
        Object::new,
        Policy::new().max_idle_bytes(4000, |it| it.size),
    ),
];

/// If the pool ever copied an object, the copies would share the flag.
struct Object {
    owned: Box<AtomicBool>,
    size: usize,
}

impl Object {
    fn new() -> Self {
        let size = (MADE.fetch_add(1, Relaxed) % 50) as usize;
        let owned = Box::new(AtomicBool::new(false));
        Self { owned, size }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        assert!(
            !self.owned.swap(true, Relaxed),
            "dropped while owned, or twice"
        );
        DROPPED.fetch_add(1, Relaxed);
    }
}

/// Objects taken from one pool, which go back on whichever thread drops them.
struct Batch(&'static Pool<Object>, Vec<Object>);

impl Batch {
    fn take(seed: u64) -> Self {
        let random = seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        let (pool, count) = (&POOLS[random as usize % POOLS.len()], random / 4 % 150);
        GETS.fetch_add(count, Relaxed);
        let objects: Vec<_> = (0..count).map(|_| pool.get()).collect();
        let first_owner = |object: &Object| !object.owned.swap(true, Relaxed);
        assert!(objects.iter().all(first_owner), "an object has two owners");
        Self(pool, objects)
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        for object in self.1.drain(..) {
            assert!(
                object.owned.swap(false, Relaxed),
                "an object had two owners"
            );
            self.0.put(object);
        }
    }
}

fn soak(time: Duration) {
    let executor = Runtime::builder().workers(2).build().unwrap();
    let passed_on = Mutex::new(None);
    let nap = |step: u64, most_micros: u64| {
        thread::sleep(Duration::from_micros(step * 7919 % most_micros))
    };
    let actors: [&(dyn Fn(u64) + Sync); 9] = [
        &|step| drop(Batch::take(step)),
        &|step| {
            let _pin = runtime::proc_pin();
            drop(Batch::take(!step));
        },
        &|step| {
            let batch = Batch::take(step);
            let older = passed_on.lock().unwrap().replace(batch);
            thread::spawn(move || drop((older, Batch::take(step + 1))))
                .join()
                .unwrap();
        },
        &|step| {
            // More threads than private slots, so that some are guests.
            thread::scope(|scope| {
                for n in 0..24 {
                    scope.spawn(move || (drop(Batch::take(step * 24 + n)), nap(n, 500)));
                }
            });
            nap(step, 10_000);
        },
        &|step| {
            let task = |seed| async move {
                let _batch = Batch::take(seed);
                runtime::yield_now().await;
                if seed % 4001 == 0 {
                    runtime::collect();
                }
            };
            let tasks = Vec::from_iter((0..32).map(|n| executor.spawn(task(step * 32 + n))));
            tasks[0].abort();
            tasks.into_iter().skip(1).for_each(runtime::block_on);
        },
        &|step| {
            executor
                .set_workers(1 + (step * step % 7) as usize)
                .unwrap();
            nap(step, 20_000);
        },
        &|step| {
            // Quiet spells let rings grow and owners open their windows.
            runtime::collect();
            nap(step, if step % 50 == 0 { 300_000 } else { 2000 });
        },
        &|step| {
            POOLS[step as usize % POOLS.len()].clear();
            assert!(POOLS.iter().all(|pool| pool.stats().idle_bytes <= 4000));
            assert!(ebbpool::named_pools().len() <= 1);
            ebbpool::set_pooling(false);
            ebbpool::set_pooling(true);
            nap(step, 200_000);
        },
        &|step| {
            Pool::new(Object::new).prefill(step as usize % 40);
            nap(step, 200);
        },
    ];

    let start = Instant::now();
    thread::scope(|scope| {
        for actor in actors {
            scope.spawn(move || (0..).take_while(|_| start.elapsed() < time).for_each(actor));
        }
    });
}

fn main() -> ExitCode {
    let Ok(seconds) = env::args().nth(1).map_or(Ok(5), |it| it.parse()) else {
        eprintln!("usage: soak [SECONDS]");
        return ExitCode::from(2);
    };
    // A failed check must end the run, even in a detached task or on the pacer's thread.
    panic::set_hook(Box::new(|failure| {
        eprintln!("{failure}");
        process::abort();
    }));

    runtime::set_auto_collect(Some(Duration::from_millis(250)));
    soak(Duration::from_secs(seconds));
    runtime::stop_pacer();
    runtime::collect();
    runtime::collect();
    assert!(POOLS[1].stats().idle <= 40);
    POOLS[1].clear();

    let (made, dropped) = (MADE.load(Relaxed), DROPPED.load(Relaxed));
    let stats = runtime::stats();
    println!(
        "{seconds} s: {} gets, {} steals, {} cycles; {made} objects made, {dropped} dropped",
        GETS.load(Relaxed),
        POOLS.iter().map(|pool| pool.stats().steals).sum::<u64>(),
        stats.manual_cycles + stats.timer_cycles,
    );
    assert_eq!(made, dropped);
    ExitCode::SUCCESS
}
