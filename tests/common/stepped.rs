//! A scheduler on `pool-core` alone, whose processor and rotations a test chooses by hand.

use std::cell::Cell;
use std::sync::{Mutex, PoisonError};

use pool_core::{Exclusive, Expired, Registry, Scheduler};

/// One test in a process may collect on it.
#[derive(Debug)]
pub enum Stepped {}

static POOLS: Registry<Stepped> = Registry::new();
static STEP: Mutex<()> = Mutex::new(());

thread_local! {
    static PROCESSOR: Cell<usize> = const { Cell::new(0) };
}

impl Stepped {
    /// Runs this thread's next operations on processor `id`.
    pub fn switch_to(id: usize) {
        PROCESSOR.set(id);
    }

    pub fn rotate() -> Expired {
        // SAFETY: no pin overlaps the closure.
        Self::exclusively(|| unsafe { POOLS.rotate() })
    }

    pub fn collect() {
        drop(Self::rotate());
    }
}

// SAFETY: one lock orders all pins and rotations.
unsafe impl Scheduler for Stepped {
    fn registry() -> &'static Registry<Self> {
        &POOLS
    }

    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
        Self::exclusively(|| f(PROCESSOR.get()))
    }
}

// SAFETY: it takes that same lock.
unsafe impl Exclusive for Stepped {
    fn exclusively<R>(f: impl FnOnce() -> R) -> R {
        let _step = STEP.lock().unwrap_or_else(PoisonError::into_inner);
        f()
    }
}
