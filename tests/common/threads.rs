//! Runs a step on many threads.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

/// Runs `body` while `threads` other threads each repeat `step`.
pub fn while_repeating<R>(threads: usize, step: impl Fn() + Sync, body: impl FnOnce() -> R) -> R {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _finish = Finish(&done);
        for _ in 0..threads {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    step();
                }
            });
        }
        body()
    })
}

/// Runs `body` on `threads` threads at once, and waits until they have exited.
pub fn on_threads(threads: usize, body: impl Fn(usize) + Sync) {
    thread::scope(|scope| {
        let body = &body;
        let spawn = |index| scope.spawn(move || body(index));
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        handles.into_iter().for_each(|it| it.join().unwrap());
    });
}

/// The processors that get a private slot of a pool between two collects.
pub fn private_slots() -> usize {
    <ebbpool::Global as pool_core::Scheduler>::cores().max(8)
}
