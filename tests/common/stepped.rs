//! A scheduler on `pool-core` alone, whose processor and rotations a test chooses by hand.

use std::cell::Cell;
use std::sync::{Mutex, PoisonError};

use pool_core::{Exclusive, Expired, Registry, Scheduler};

use super::heap::Counting;
use super::is_isolated;

/// A rotation reaches the pools of every test in the process, so only an isolated test may run one.
#[derive(Debug)]
pub enum Stepped {}

static POOLS: Registry<Stepped> = Registry::new();
static STEP: Mutex<()> = Mutex::new(());

thread_local! {
    static PROCESSOR: Cell<usize> = const { Cell::new(0) };
    static WATCHES_PINS: Cell<bool> = const { Cell::new(false) };
    static PREEMPTED: Cell<Option<usize>> = const { Cell::new(None) };
    static BARRIERS: Cell<usize> = const { Cell::new(0) };
    static LOOKS: Cell<usize> = const { Cell::new(0) };
    static ON_POOL_IN_USE: Cell<fn()> = const { Cell::new(|| ()) };
    static ON_OBJECT_DROPPED: Cell<fn()> = const { Cell::new(|| ()) };
    static BEFORE_NEXT_PIN: Cell<fn()> = const { Cell::new(|| ()) };
}

impl Stepped {
    /// Runs this thread's next operations on processor `id`.
    pub fn switch_to(id: usize) {
        PROCESSOR.set(id);
    }

    /// Tells this thread's operations which processors are pinned, so that owners open their windows.
    pub fn watch_pins(on: bool) {
        WATCHES_PINS.set(on);
    }

    /// Has a processor seem to be preempted in a pin.
    pub fn preempt(id: Option<usize>) {
        PREEMPTED.set(id);
    }

    /// Sets what `pool_in_use` does on this thread.
    pub fn on_pool_in_use(hook: fn()) {
        ON_POOL_IN_USE.set(hook);
    }

    /// Sets what `object_dropped` does on this thread.
    pub fn on_object_dropped(hook: fn()) {
        ON_OBJECT_DROPPED.set(hook);
    }

    /// Has this thread's next pin wait for `step`, as it would for a stopped world.
    pub fn before_next_pin(step: fn()) {
        BEFORE_NEXT_PIN.set(step);
    }

    /// This thread's heavy barriers since the last call.
    pub fn take_barriers() -> usize {
        BARRIERS.take()
    }

    /// This thread's looks at a pin since the last call.
    pub fn take_looks() -> usize {
        LOOKS.take()
    }

    pub fn rotate() -> Expired {
        assert!(is_isolated(), "a test that collects must use `isolated`");
        // SAFETY: no pin overlaps the closure.
        Self::exclusively(|| unsafe { POOLS.rotate() })
    }

    pub fn collect() {
        drop(Self::rotate());
    }
}

// SAFETY: one lock orders all pins and rotations, so no other processor is ever really pinned.
unsafe impl Scheduler for Stepped {
    // Pools ignore it, but a scheduler that sets it must keep compiling.
    const FENCE_FREE: bool = false;

    fn registry() -> &'static Registry<Self> {
        &POOLS
    }

    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
        BEFORE_NEXT_PIN.replace(|| ())();
        Self::exclusively(|| {
            // It counts only in a test binary that installs that allocator.
            let before = Counting::allocations();
            let result = f(PROCESSOR.get());
            assert_eq!(Counting::allocations(), before, "a pin allocated");
            result
        })
    }

    fn pool_in_use() {
        ON_POOL_IN_USE.get()();
    }

    fn object_dropped() {
        ON_OBJECT_DROPPED.get()();
    }

    fn heavy_barrier() -> bool {
        BARRIERS.set(BARRIERS.get() + 1);
        true
    }

    fn processor_is_pinned(processor: usize) -> Option<bool> {
        LOOKS.set(LOOKS.get() + 1);
        (WATCHES_PINS.get()).then(|| PREEMPTED.get() == Some(processor))
    }
}

// SAFETY: it takes that same lock.
unsafe impl Exclusive for Stepped {
    fn exclusively<R>(f: impl FnOnce() -> R) -> R {
        let _step = STEP.lock().unwrap_or_else(PoisonError::into_inner);
        f()
    }
}
