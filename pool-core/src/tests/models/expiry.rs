//! A collector that drops expired objects, against gets and the pool's drop.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::sync::atomic::AtomicUsize;
use loom::thread::{self, JoinHandle};

use super::{POOLS, Pool, model};
use crate::{NoConstructor, Policy};

/// Counts its drop, with no ordering of its own.
struct Counted(Arc<AtomicUsize>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// A pool whose two objects have expired, its collector, and the count of drops.
fn expiring(min_idle: usize) -> (Pool<Counted>, JoinHandle<()>, Arc<AtomicUsize>) {
    // A thread is known by the address of a thread-local, which loom allocates on first use. Without an
    // expiry here first, this thread could get the address of a collector that has just exited.
    let first = Pool::without_constructor();
    first.put(0);
    // SAFETY: there is one thread so far, and it is not pinned.
    let rotate_twice = || [(); 2].map(|()| unsafe { POOLS.rotate() });
    drop((rotate_twice(), first));

    let pool = Pool::with_policy(NoConstructor, Policy::new().min_idle(min_idle));
    let drops = Arc::default();
    (0..2).for_each(|_| pool.put(Counted(Arc::clone(&drops))));
    let [_, expired] = rotate_twice();
    (pool, thread::spawn(|| drop(expired)), drops)
}

#[test]
fn a_pools_drop_takes_over_an_expiry_or_waits_for_it() {
    for min_idle in [0, 1] {
        model(3, move || {
            let (pool, collector, drops) = expiring(min_idle);
            drop(pool);
            assert_eq!(drops.load(Relaxed), 2);
            collector.join().unwrap();
            assert_eq!(drops.load(Relaxed), 2);
        });
    }
}

#[test]
fn the_minimum_is_never_out_of_reach() {
    model(3, || {
        let (pool, collector, drops) = expiring(2);
        let found = [(); 2].map(|()| pool.try_get().unwrap());
        collector.join().unwrap();
        assert_eq!(drops.load(Relaxed), 0);
        drop((found, pool));
        assert_eq!(drops.load(Relaxed), 2);
    });
}
