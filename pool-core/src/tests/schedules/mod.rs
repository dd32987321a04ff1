//! Whole pools under random schedules. `.ci/schedules` runs it.
//!
//! A *run* is decided by its seed. It makes one or two pools, and has a few threads get, put, clear and
//! collect in *rounds*. The pools are checked at each call, and more closely at rest between rounds. In
//! the last round they are dropped, while collects go on.
//!
//! It uses only the public API, and the shipped code with [`shim.rs`](crate::base::sync) swapped in. All
//! threads see all accesses in one order, so memory orderings are left to the loom models.

mod buffers;
pub(crate) mod heap;
mod objects;
mod pools;
mod random;
pub(crate) mod threads;
mod world;

use std::backtrace::Backtrace;
use std::io::{self, Write};
use std::rc::Rc;
use std::{env, panic, process};

use crate::{Scheduler, Stats};
use random::{below, one_in, pick};
use threads::{Job, yield_now};
use world::World;

const DEFAULT_RUNS: u64 = 8000;

/// A pool, with what it takes to check it.
trait Subject {
    /// Takes an object, and holds on to it.
    fn get(&self);
    /// Puts an object that any thread took, or a new one.
    fn put(&self);
    fn clear(&self);
    fn read_stats(&self);
    /// No other thread is running. It may leave the pool emptier or fuller.
    fn check_at_rest(&self);
}

const SUBJECTS: [fn() -> Box<dyn Subject>; 8] = [
    pools::subject::<objects::Word>,
    pools::subject::<objects::Odd>,
    pools::subject::<objects::Padded>,
    pools::subject::<objects::Aligned>,
    pools::subject::<objects::Large>,
    pools::subject::<objects::Nothing>,
    buffers::subject::<buffers::Bytes>,
    buffers::subject::<buffers::Triples>,
];

fn assert_counts_rise(stats: impl Fn() -> Stats) {
    let counts = |it: Stats| [it.hits, it.misses, it.refusals, it.expiries];
    let (before, after) = (counts(stats()), counts(stats()));
    let have_risen = before.iter().zip(after).all(|(&before, it)| before <= it);
    assert!(have_risen, "counts fall from {before:?} to {after:?}");
}

/// Puts once on each processor that is free. That uses up the private slots, so that others are guests.
fn crowd(subject: &dyn Subject) {
    for id in world::processors() {
        if world::move_to(id) {
            subject.put();
        }
    }
}

/// Gets and puts in bursts. A thread may mostly do one or the other, so that objects must be stolen.
fn work(subjects: &[Rc<dyn Subject>], disturbs: bool) {
    let (gets_in_8, longest_burst) = (pick(&[1, 4, 4, 7]), pick(&[1, 3, 10]));
    for _ in 0..pick(&[4, 12, 30]) {
        let (subject, burst) = (&*subjects[below(subjects.len())], 1 + below(longest_burst));
        match below(48) {
            0 if disturbs => world::collect(),
            1 if disturbs => subject.clear(),
            2 => subject.read_stats(),
            3 if one_in(2) => crowd(subject),
            4..8 => world::move_anywhere(),
            8..20 => {
                (0..burst).for_each(|_| subject.get());
                (0..burst).for_each(|_| subject.put());
            }
            _ if below(8) < gets_in_8 => (0..burst).for_each(|_| subject.get()),
            _ => (0..burst).for_each(|_| subject.put()),
        }
    }
}

/// Does what applies to all pools, and holds none of them.
fn oversee() {
    let pause = || (0..pick(&[0, 3, 30, 200])).for_each(|_| yield_now());
    for _ in 0..1 + below(6) {
        pause();
        match below(10) {
            // Each switch hides the tables, so the next one races with the steps that show them.
            0 | 1 => (0..pick(&[1, 8])).for_each(|_| (world::without_pooling(pause), pause()).1),
            2 => drop(World::registry().named_pools()),
            _ => world::collect(),
        }
    }
}

fn on_a_processor(job: impl FnOnce() + 'static) -> Job {
    Box::new(|| {
        world::move_anywhere();
        job();
        world::leave();
    })
}

/// If `subjects` are the last references, each pool is dropped by the worker that finishes last.
fn round(subjects: Vec<Rc<dyn Subject>>, workers: usize, is_calm: bool) {
    let mut jobs = Vec::new();
    for subjects in vec![subjects; workers] {
        jobs.push(on_a_processor(move || work(&subjects, !is_calm)));
    }
    if !is_calm {
        jobs.push(on_a_processor(oversee));
    }
    threads::run_together(jobs);
}

fn run() {
    let workers = 2 + below(4);
    threads::begin_run();
    world::begin_run(pick(&[workers + 1, workers + 1, 12, 16]));
    // Two pools of one kind would share their book.
    let mut kinds = vec![below(SUBJECTS.len()), below(SUBJECTS.len())];
    kinds.truncate(1 + usize::from(one_in(4)));
    kinds.dedup();
    let subjects: Vec<Rc<dyn Subject>> = kinds.iter().map(|&it| SUBJECTS[it]().into()).collect();
    for _ in 0..1 + below(4) {
        if one_in(2) {
            subjects.iter().for_each(|it| crowd(&**it));
            world::leave();
        }
        round(subjects.clone(), workers, one_in(2));
        world::move_anywhere();
        subjects.iter().for_each(|it| it.check_at_rest());
        world::leave();
    }
    round(subjects, workers, false);
}

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is no number"))
    };
    env::var(name).map_or(default, parse)
}

#[test]
fn pools_keep_their_promises() {
    let (first, runs) = (setting("FIRST_SEED", 0), setting("RUNS", DEFAULT_RUNS));
    // A pool contains panics, and a thread that unwound would leave the others waiting for its pin.
    panic::set_hook(Box::new(|panic| {
        let _ = writeln!(io::stderr(), "{panic}\n{}", Backtrace::capture());
        process::exit(1);
    }));
    threads::create();
    for seed in (0..runs).map(|run| first.wrapping_add(run)) {
        // It is written at once, as a fault may crash the process.
        let _ = writeln!(io::stdout(), "seed {seed}");
        random::start_from(seed);
        heap::checked(run);
    }
    threads::abandon();
    drop(panic::take_hook());
}
