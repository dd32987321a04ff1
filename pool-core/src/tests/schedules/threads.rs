//! Threads that are coroutines, and take turns of random length.
//!
//! A turn is counted in *steps*: the accesses that go through the shim. Now and then a thread *stalls*
//! after its turn, as a descheduled one would, while the others do whole gets and puts.

use std::cell::{Cell, RefCell};
use std::ptr;

use generator::{Gn, LocalGenerator, Scope};

use super::random::{below, one_in, pick};

/// The first is the test's own, which runs only while the others do not.
pub(crate) const THREADS: usize = 8;
const STACK_WORDS: usize = 1 << 17;
/// A run that takes more steps than this is stuck.
const MOST_STEPS: usize = 20_000_000;

pub(super) type Job = Box<dyn FnOnce()>;

thread_local! {
    static COROUTINES: RefCell<Vec<LocalGenerator<'static, (), ()>>> = const { RefCell::new(Vec::new()) };
    /// The job of the next coroutine to begin one.
    static NEXT_JOB: Cell<Option<Job>> = const { Cell::new(None) };
    static HAS_FINISHED: Cell<bool> = const { Cell::new(false) };
    static CURRENT: Cell<usize> = const { Cell::new(0) };
    /// The running coroutine's way back to [`run_together`], or null.
    static SCOPE: Cell<*mut Scope<'static, 'static, (), ()>> = const { Cell::new(ptr::null_mut()) };
    static STEPS: Cell<usize> = const { Cell::new(0) };
    static TURN_ENDS: Cell<usize> = const { Cell::new(MOST_STEPS) };
}

/// Makes the coroutines, which all runs share.
pub(super) fn create() {
    let serve = |mut scope: Scope<'_, '_, (), ()>| {
        loop {
            SCOPE.set(ptr::from_mut(&mut scope).cast());
            NEXT_JOB.take().into_iter().for_each(|job| job());
            HAS_FINISHED.set(true);
            yield_now();
        }
    };
    for _ in 1..THREADS {
        let mut coroutine = Gn::new_scoped_opt_local(STACK_WORDS, serve);
        // The first switch allocates, and so must not come in a run.
        coroutine.resume();
        COROUTINES.with_borrow_mut(|all| all.push(coroutine));
    }
}

/// Forgets the coroutines, which never end.
pub(super) fn abandon() {
    std::mem::forget(COROUTINES.take());
}

pub(super) fn begin_run() {
    STEPS.set(0);
}

pub(crate) fn current() -> usize {
    CURRENT.get()
}

pub(super) fn is_alone() -> bool {
    current() == 0
}

/// One step, before which other threads may run.
pub(crate) fn preempt() {
    STEPS.set(STEPS.get() + 1);
    if STEPS.get() >= TURN_ENDS.get() {
        yield_now();
    }
}

pub(crate) fn yield_now() {
    STEPS.set(STEPS.get() + 1);
    assert!(STEPS.get() < MOST_STEPS, "the run does not end");
    let scope = SCOPE.replace(ptr::null_mut());
    // SAFETY: it is null, or lies on the stack of the coroutine that is running.
    if let Some(scope) = unsafe { scope.as_mut() } {
        scope.yield_with(());
    }
    SCOPE.set(scope);
}

/// Runs each job on a thread of its own, and returns when all have ended.
pub(super) fn run_together(jobs: Vec<Job>) {
    struct Thread {
        id: usize,
        job: Option<Job>,
        /// The turn until which it is stalled.
        wakes: usize,
    }

    let thread = |(id, job)| Thread {
        id,
        job: Some(job),
        wakes: 0,
    };
    let mut running: Vec<_> = (1..).zip(jobs).map(thread).collect();
    let (longest_turn, stall_odds) = (pick(&[3, 10, 30, 100, 1000]), pick(&[4, 30, 300]));
    let mut turn = 0;
    while let Some(first_wakes) = running.iter().map(|it| it.wakes).min() {
        turn = first_wakes.max(turn + 1);
        let mut chosen = below(running.len());
        while running[chosen].wakes > turn {
            chosen = below(running.len());
        }
        let thread = &mut running[chosen];
        CURRENT.set(thread.id);
        NEXT_JOB.set(thread.job.take());
        HAS_FINISHED.set(false);
        TURN_ENDS.set(STEPS.get() + 1 + below(longest_turn));
        COROUTINES.with_borrow_mut(|all| all[thread.id - 1].resume());
        if HAS_FINISHED.get() {
            running.swap_remove(chosen);
        } else if one_in(stall_odds) {
            thread.wakes = turn + below(4 + 1000 / longest_turn);
        }
    }
    CURRENT.set(0);
    TURN_ENDS.set(MOST_STEPS);
}
