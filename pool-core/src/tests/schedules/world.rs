//! A scheduler whose pins set a flag, and whose collects stop the world.
//!
//! One thread runs at a time, so its state is plain cells, with a step before each use that could race.

use std::cell::Cell;

use super::random::{below, one_in};
use super::threads::{self, THREADS, preempt, yield_now};
use crate::{Exclusive, Registry, Scheduler};

/// Enough for a store's table to grow twice.
const PROCESSORS: usize = 128;
/// A set of processors, with a bit for each.
type Set = u128;

pub(super) enum World {}

static POOLS: Registry<World> = Registry::new();

/// What a thread is in the middle of. It tells why an object is dropped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Call {
    Other,
    Put,
    Prefill,
    Collect,
    Clear,
    DropPool,
}

thread_local! {
    /// The processors of this run.
    static ALL: Cell<Set> = const { Cell::new(0) };
    static PINNED: Cell<Set> = const { Cell::new(0) };
    /// The processor that each thread holds.
    static HELD: [Cell<Option<usize>>; THREADS] = const { [const { Cell::new(None) }; THREADS] };
    static CALLS: [Cell<Call>; THREADS] = const { [const { Cell::new(Call::Other) }; THREADS] };
    static STOPPED_BY: Cell<Option<usize>> = const { Cell::new(None) };
    static SHOWS_PINS: Cell<bool> = const { Cell::new(true) };
    /// Whether the inlined steps and the heavy barrier fail now and then.
    static IS_FLAKY: Cell<bool> = const { Cell::new(false) };
    static ROTATIONS: Cell<usize> = const { Cell::new(0) };
    /// Counts each start and each end of a time in which pooling is certainly off.
    static SWITCHES: Cell<usize> = const { Cell::new(0) };
}

/// Chooses the run's `processors`, and the scheduler's habits.
pub(super) fn begin_run(processors: usize) {
    let range = if one_in(3) { PROCESSORS } else { processors };
    ALL.set(0);
    while (ALL.get().count_ones() as usize) < processors {
        ALL.set(ALL.get() | 1 << below(range));
    }
    SHOWS_PINS.set(!one_in(8));
    IS_FLAKY.set(one_in(4));
    // Otherwise the process's first run would take more steps than it does after another.
    POOLS.set_pooling(true);
}

pub(super) fn processors() -> impl Iterator<Item = usize> {
    (0..PROCESSORS).filter(|id| ALL.get() >> id & 1 == 1)
}

/// Takes the processor `id` in place of this thread's, unless a thread holds it.
pub(super) fn move_to(id: usize) -> bool {
    HELD.with(|held| {
        let is_free = held.iter().all(|it| it.get() != Some(id));
        if is_free {
            held[threads::current()].set(Some(id));
        }
        is_free
    })
}

/// Takes any processor that is free. It may be the one that this thread had.
pub(super) fn move_anywhere() {
    leave();
    let count = ALL.get().count_ones() as usize;
    while !processors().nth(below(count)).is_some_and(move_to) {}
}

/// Frees this thread's processor.
pub(super) fn leave() {
    HELD.with(|held| held[threads::current()].set(None));
}

fn processor() -> Option<usize> {
    HELD.with(|held| held[threads::current()].get())
}

fn is_pinned(id: usize) -> bool {
    PINNED.get() >> id & 1 == 1
}

#[track_caller]
pub(super) fn assert_may_run_user_code() {
    let is_stopping = STOPPED_BY.get() == Some(threads::current());
    assert!(
        !processor().is_some_and(is_pinned) && !is_stopping,
        "user code, the allocator or a pin is called in a pin or the stopped phase"
    );
}

pub(super) fn call() -> Call {
    CALLS.with(|calls| calls[threads::current()].get())
}

pub(super) fn during<R>(call: Call, f: impl FnOnce() -> R) -> R {
    let before = CALLS.with(|calls| calls[threads::current()].replace(call));
    let result = f();
    CALLS.with(|calls| calls[threads::current()].set(before));
    result
}

pub(super) fn rotations() -> usize {
    ROTATIONS.get()
}

pub(super) fn collect() {
    let expired = World::exclusively(|| {
        ROTATIONS.set(ROTATIONS.get() + 1);
        // SAFETY: the world is stopped.
        unsafe { POOLS.rotate() }
    });
    // Other threads may come between a rotation and its expiry.
    (0..below(4)).for_each(|_| yield_now());
    during(Call::Collect, || drop(expired));
}

/// Calls `f` with pooling turned off. Only one thread at a time may.
pub(super) fn without_pooling(f: impl FnOnce()) {
    POOLS.set_pooling(false);
    SWITCHES.set(SWITCHES.get() + 1);
    f();
    SWITCHES.set(SWITCHES.get() + 1);
    POOLS.set_pooling(true);
}

/// If pooling is certainly off, a number that stays the same for as long as it is.
pub(super) fn pooling_is_off() -> Option<usize> {
    Some(SWITCHES.get()).filter(|switches| switches % 2 == 1)
}

fn fails_now() -> bool {
    IS_FLAKY.get() && !threads::is_alone() && one_in(6)
}

// SAFETY: a processor has one holder. A pin sets its flag and then looks for a stop, a stop waits for
// every flag, and all threads see all accesses in one order.
unsafe impl Scheduler for World {
    fn registry() -> &'static Registry<Self> {
        &POOLS
    }

    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
        let id = pin();
        let result = f(id);
        unpin(id);
        result
    }

    unsafe fn try_pinned(f: impl FnOnce(usize)) {
        if !fails_now() {
            // SAFETY: the caller's promise.
            unsafe { Self::pinned(f) }
        }
    }

    fn heavy_barrier() -> bool {
        preempt();
        !fails_now()
    }

    fn processor_is_pinned(processor: usize) -> Option<bool> {
        preempt();
        SHOWS_PINS.get().then(|| is_pinned(processor))
    }

    fn pool_in_use() {
        assert_may_run_user_code();
    }

    fn object_dropped() {
        assert_may_run_user_code();
    }
}

fn pin() -> usize {
    assert_may_run_user_code();
    let id = processor().expect("each thread holds a processor");
    loop {
        preempt();
        PINNED.set(PINNED.get() | 1 << id);
        preempt();
        if STOPPED_BY.get().is_none() {
            return id;
        }
        unpin(id);
        wait_for_restart();
    }
}

fn unpin(id: usize) {
    preempt();
    PINNED.set(PINNED.get() & !(1 << id));
}

fn wait_for_restart() {
    while STOPPED_BY.get().is_some() {
        yield_now();
    }
}

// SAFETY: one thread at a time stops the world, and no pin that it has not waited for calls its closure.
unsafe impl Exclusive for World {
    fn exclusively<R>(f: impl FnOnce() -> R) -> R {
        assert_may_run_user_code();
        preempt();
        wait_for_restart();
        STOPPED_BY.set(Some(threads::current()));
        while PINNED.get() != 0 {
            yield_now();
        }
        let result = f();
        preempt();
        STOPPED_BY.set(None);
        result
    }
}
