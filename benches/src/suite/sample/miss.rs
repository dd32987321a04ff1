//! A get that finds nothing, beside idle threads that once used the pool.

use std::sync::mpsc;
use std::time::Duration;
use std::{iter, thread};

use ebbpool::{NoConstructor, Pool};
use ebbpool_bench::object::opaque;

use super::race::on_threads;

/// Enough to overflow the private slot into a chain.
const PUTS: usize = 4;

type Integers = Pool<u64, NoConstructor>;

/// Each idle thread first makes `pairs` puts and gets.
pub fn run(threads: usize, idle_threads: usize, pairs: usize, budget: Duration) {
    static POOL: Integers = Pool::without_constructor();
    let (done, finished) = mpsc::channel();
    for index in 0..idle_threads {
        let done = done.clone();
        let user = move || {
            let mut got = 0;
            for _ in 0..pairs {
                POOL.put(1);
                got += POOL.try_get().iter().count();
            }
            // Half drain their own chain. The rest empty only the private slot, and are robbed.
            let taken_back = if index % 2 == 0 { PUTS } else { 1 };
            (0..PUTS).for_each(|_| POOL.put(1));
            got += iter::from_fn(|| POOL.try_get()).take(taken_back).count();
            done.send(got).unwrap();
            loop {
                thread::park();
            }
        };
        let builder = thread::Builder::new().stack_size(64 << 10);
        builder
            .spawn(user)
            .expect("the system allows this many threads");
    }
    let left = idle_threads * (pairs + PUTS) - finished.iter().take(idle_threads).sum::<usize>();
    let drain = move || assert_eq!(iter::from_fn(|| POOL.try_get()).count(), left);
    // On a thread that exits, so that its processor is free for those that are timed.
    thread::spawn(move || {
        drain();
        (0..PUTS).for_each(|_| POOL.put(1));
        assert_eq!(iter::from_fn(|| POOL.try_get()).count(), PUTS);
    })
    .join()
    .unwrap();
    on_threads(threads, budget, 1, |_, steps| miss(&POOL, steps));
}

#[inline(never)]
fn miss(pool: &Integers, steps: usize) {
    for _ in 0..steps {
        assert!(pool.try_get().is_none());
        opaque();
    }
}
