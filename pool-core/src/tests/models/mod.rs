//! loom models of the shipped code, with rings that hold two objects and a patience of one.
//!
//! loom fails a model on any race for a slot. The assertions add that no object is lost. `.ci/mutants`
//! shows that they fail when a step of a protocol is left out.

mod chain;
mod expiry;
mod window;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use loom::sync::atomic::{AtomicBool, fence};
use loom::thread::{self, JoinHandle};

use crate::{NoConstructor, Registry, Scheduler};

fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.max_branches = 10_000;
    builder.check(body);
}

/// Fails unless each of `0..count` was seen once.
#[track_caller]
fn assert_each_once(mut seen: Vec<usize>, count: usize) {
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..count));
}

/// A scheduler whose pins set a flag, and whose barriers are fences.
enum Flags {}

type Pool<T> = crate::Pool<T, Flags, NoConstructor>;

loom::lazy_static! {
    static ref POOLS: Registry<Flags> = Registry::new();
    static ref PINNED: [AtomicBool; 12] = Default::default();
}
loom::thread_local!(static PROCESSOR: Cell<usize> = Cell::new(0));

// SAFETY: a model gives each thread a processor of its own, and rotates only while it has one thread.
unsafe impl Scheduler for Flags {
    fn registry() -> &'static Registry<Self> {
        &POOLS
    }

    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
        let id = PROCESSOR.with(Cell::get);
        PINNED[id].store(true, Relaxed);
        fence(SeqCst);
        let result = f(id);
        PINNED[id].store(false, Release);
        result
    }

    fn heavy_barrier() -> bool {
        fence(SeqCst);
        true
    }

    fn processor_is_pinned(processor: usize) -> Option<bool> {
        Some(PINNED[processor].load(Acquire))
    }
}

/// Runs `step` on this thread, as the processor `id`.
fn on<R>(id: usize, step: impl FnOnce() -> R) -> R {
    let before = PROCESSOR.with(|it| it.replace(id));
    let result = step();
    PROCESSOR.with(|it| it.set(before));
    result
}

/// Runs `step` on a new thread, as the processor `id`.
fn spawn_on<T: Send, R: 'static>(
    id: usize,
    pool: &Arc<Pool<T>>,
    step: fn(&Pool<T>) -> R,
) -> JoinHandle<R> {
    let pool = Arc::clone(pool);
    thread::spawn(move || on(id, || step(&pool)))
}
