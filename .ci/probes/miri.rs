//! A user's test, built with `--cfg miri`. Miri fails a program that ends while a thread runs.

use std::time::{Duration, Instant};
use std::{env, fs, thread};

use ebbpool::runtime::{self, block_on, collect, yield_now};
use ebbpool::{BufferPool, Pool};

fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

fn wait_until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60));
        thread::sleep(Duration::from_millis(1));
    }
}

fn main() {
    let case = env::args().nth(1).unwrap();
    if case == "asked-in-code" {
        runtime::set_auto_collect(Some(Duration::from_millis(1)));
    }
    let pool = Pool::new(|| 0);
    pool.put(7);

    if case == "unasked" {
        let buffers = BufferPool::new(1 << 20);
        // More pins than it takes, on other builds, to start the switch to `membarrier`.
        for _ in 0..1 << 20 {
            drop((pool.lease(), buffers.lease(100).unwrap()));
        }
        block_on(yield_now());
        collect();
        assert_eq!((pool.get(), threads()), (7, 1));
    } else {
        assert_eq!(threads(), 2);
        wait_until(|| pool.stats().idle == 0);
        runtime::stop_pacer();
        // The kernel may list a thread for a moment after it was joined.
        wait_until(|| threads() == 1);
    }
    println!("{case}: passed");
}
