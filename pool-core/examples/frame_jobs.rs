//! A thread-per-core job system with pools of its own, on `pool-core` alone.
//!
//! Its workers meet at a barrier after each frame, and every so many frames the pools rotate there. No
//! worker is in a job then, so to pin is only to read one's own index. Run it with
//! `cargo run -p pool-core --example frame_jobs`.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, Mutex};
use std::{process, thread};

use pool_core::{Pool, Registry, Scheduler};

/// An object is dropped if it goes unused from one rotation to the next. With a rotation after each frame,
/// a buffer that only every fourth frame needs would be made anew each time.
const FRAMES_PER_ROTATION: usize = 60;

enum Frames {}

static POOLS: Registry<Frames> = Registry::new();
/// Processor 0, which threads outside a job take turns on.
static OUTSIDE: Mutex<()> = Mutex::new(());
/// Held while frames run, so that two sets of workers never have the same indices.
static RUNNING: Mutex<()> = Mutex::new(());

thread_local! {
    /// A worker's processor, from 1, while it runs the jobs of a frame. Otherwise 0.
    static PROCESSOR: Cell<usize> = const { Cell::new(0) };
}

// SAFETY: each worker has an index of its own, and `OUTSIDE` orders the pins of index 0. A rotation
// holds `OUTSIDE`, and the frame barriers order it against every worker's pins.
unsafe impl Scheduler for Frames {
    fn registry() -> &'static Registry<Self> {
        &POOLS
    }

    #[inline]
    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
        let processor = PROCESSOR.get();
        let _turn = (processor == 0).then(|| OUTSIDE.lock().unwrap());
        f(processor)
    }

    /// This is inlined into each get and put, so it leaves the lock to `pinned`.
    #[inline(always)]
    unsafe fn try_pinned(f: impl FnOnce(usize)) {
        if let processor @ 1.. = PROCESSOR.get() {
            f(processor);
        }
    }
}

/// Runs the frames in turn. Frame `f` calls `job(f, j)` for each `j` below `frames[f]`.
fn run(workers: usize, frames: &[usize], job: impl Fn(usize, usize) + Sync) {
    let _running = RUNNING.lock().unwrap();
    let (barrier, next_job) = (Barrier::new(workers), AtomicUsize::new(0));
    let work = |processor: usize| {
        let _abort = AbortOnPanic;
        for (frame, &jobs) in frames.iter().enumerate() {
            PROCESSOR.set(processor);
            let claim = || Some(next_job.fetch_add(1, Relaxed)).filter(|&next| next < jobs);
            std::iter::from_fn(claim).for_each(|index| job(frame, index));
            PROCESSOR.set(0);

            let mut expired = None;
            if barrier.wait().is_leader() {
                next_job.store(0, Relaxed);
                if (frame + 1) % FRAMES_PER_ROTATION == 0 {
                    let _outside = OUTSIDE.lock().unwrap();
                    // SAFETY: every worker is between the two barriers, and we hold processor 0.
                    expired = Some(unsafe { POOLS.rotate() });
                }
            }
            barrier.wait();
            // The others are already in the next frame while the destructors run.
            drop(expired);
        }
    };
    thread::scope(|scope| {
        for processor in 1..=workers {
            scope.spawn(move || work(processor));
        }
    });
}

/// The other workers would wait at the barrier for ever.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            process::abort();
        }
    }
}

static VERTICES: Pool<Vec<[f32; 3]>, Frames> = Pool::new(Vec::new);

fn build_mesh(_frame: usize, job: usize) {
    let mut vertices = VERTICES.lease();
    vertices.clear();
    vertices.extend((0..1000).map(|n| [job as f32, n as f32, 0.0]));
    std::hint::black_box(&*vertices);
}

fn main() {
    let workers = thread::available_parallelism().map_or(1, usize::from);
    run(workers, &[500; 60], build_mesh);
    let busy = VERTICES.stats();
    println!(
        "60 frames of 500 jobs on {workers} workers: {} buffers made, {} cached",
        busy.misses, busy.idle
    );
    run(workers, &[0; 60], build_mesh);
    println!("after 60 empty frames: {} cached", VERTICES.stats().idle);
}

#[test]
fn a_buffer_lives_while_some_frames_use_it() {
    let pool = Pool::<Vec<usize>, Frames>::new(Vec::new);
    let done = AtomicUsize::new(0);
    let job = |frame, job| {
        let mut leases = [(); 12].map(|()| pool.lease());
        leases.iter_mut().for_each(|it| **it = vec![frame, job]);
        thread::yield_now();
        let intact = leases.iter().all(|it| **it == [frame, job]);
        done.fetch_add(intact.into(), Relaxed);
    };

    run(1, &[10, 0, 0, 0].repeat(60), job);
    assert_eq!((pool.stats().misses, pool.stats().idle), (12, 12));
    thread::scope(|scope| {
        scope.spawn(|| (0..100).for_each(|n| job(0, n)));
        run(4, &[10; 100], job);
    });
    assert_eq!(done.load(Relaxed), 600 + 100 + 1000);

    run(4, &[0; 2 * FRAMES_PER_ROTATION], job);
    let stats = pool.stats();
    assert_eq!((stats.idle, stats.expiries), (0, stats.misses));
}
