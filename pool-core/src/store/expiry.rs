//! The end of a generation: who drops its objects, and when.
//!
//! A rotation hands a detached generation to its collector, and the store remembers it too. Whichever
//! comes first, the collector or the pool's drop, claims it and drops the objects. A pool's drop that
//! comes second waits, so that no destructor runs once it has returned. It does not wait for:
//!
//! - its own thread, when one of those destructors is dropping the pool;
//! - a thread that `fork()` left behind;
//! - anyone, while the scheduler says that this thread is holding others up;
//! - anyone, if it is itself in an expiry and another such drop is waiting: the two could be waiting
//!   for each other.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::reserve::Reserve;
use crate::Scheduler;
use crate::base::sync::{AtomicBool, AtomicU32, AtomicUsize, UnsafeCell, nap, thread_local};
use crate::base::unwind::Panics;
use crate::generation::Generation;
use crate::limit::Ledger;
use crate::queue::slot::Claim;
use crate::registry::{Detached, Link};

const UNCLAIMED: usize = 0;
const FINISHED: usize = 1;

thread_local! {
    /// The number of expiries that this thread is in. Its address stands for the thread.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

/// The process in which a pool's drop is waiting from inside an expiry, or zero.
static WAITING_IN: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);

fn this_thread() -> usize {
    DEPTH.with(|depth| std::ptr::from_ref(depth).addr())
}

fn this_process() -> u32 {
    if cfg!(unix) { std::process::id() } else { 1 }
}

/// A generation, in an `Arc` that outlives it.
pub(crate) struct GenerationCell<T, S> {
    /// Shared while the store points to it or it is open. Then its claimant takes it.
    generation: UnsafeCell<Option<Generation<T>>>,
    /// `UNCLAIMED`, the claimant's thread, or `FINISHED`.
    state: AtomicUsize,
    /// The claimant's process. The claim's release pairs with the acquires in `finish`.
    process: AtomicU32,
    /// Whether gets may still take from it, though it is detached. Cleared under the reserve's lock.
    open: AtomicBool,
    /// Keeps alive the accounts that the shards point to.
    ledger: Arc<Ledger>,
    reserve: Option<Arc<Reserve<T>>>,
    /// The store's list of detached generations.
    pub(super) older: UnsafeCell<Option<Arc<Self>>>,
    /// The list of one rotation.
    link: Link,
    _scheduler: PhantomData<fn(S) -> S>,
}

// SAFETY: each cell has one writer at a time, as its field says, and objects are only moved.
unsafe impl<T: Send, S> Sync for GenerationCell<T, S> {}

impl<T, S> GenerationCell<T, S> {
    pub(crate) fn new(ledger: Arc<Ledger>, reserve: Option<Arc<Reserve<T>>>) -> Arc<Self> {
        Arc::new(Self {
            generation: UnsafeCell::new(Some(Generation::new())),
            state: AtomicUsize::new(UNCLAIMED),
            process: AtomicU32::new(0),
            open: AtomicBool::new(false),
            ledger,
            reserve,
            older: UnsafeCell::new(None),
            link: Link::default(),
            _scheduler: PhantomData,
        })
    }

    /// # Safety
    ///
    /// Nobody takes the generation while the result lives, and nobody has.
    #[inline(always)]
    pub(crate) unsafe fn generation(&self) -> &Generation<T> {
        // SAFETY: the caller's promise.
        (self.generation).with(|it| unsafe { (*it).as_ref().unwrap_unchecked() })
    }

    /// # Safety
    ///
    /// Every other use of the generation happens before this call.
    pub(super) unsafe fn take(&self) -> Option<Generation<T>> {
        // SAFETY: the caller's promise.
        self.generation.with_mut(|it| unsafe { (*it).take() })
    }

    /// In the rotation that detaches it from a pool with a reserve.
    pub(crate) fn open(&self) {
        self.open.store(true, Relaxed);
    }

    pub(super) fn close(&self) {
        self.open.store(false, Relaxed);
    }

    /// # Safety
    ///
    /// The caller holds the reserve's lock while the result lives.
    pub(super) unsafe fn salvage_if_open(&self) -> Option<Claim<'_, T>> {
        // SAFETY: it is taken only once it has been closed, under that lock. A rotation opened it.
        (self.open.load(Relaxed)).then(|| unsafe { self.generation().salvage_shared(0) })?
    }

    pub(super) fn is_finished(&self) -> bool {
        // Acquire pairs with the release in `run`.
        self.state.load(Acquire) == FINISHED
    }
}

impl<T, S: Scheduler> GenerationCell<T, S> {
    /// Drops the objects of a detached generation, unless another call has claimed it.
    fn run(&self, panics: &mut Panics, before: impl FnOnce()) {
        if self.state.load(Relaxed) != UNCLAIMED {
            return;
        }
        self.process.store(this_process(), Relaxed);
        let claim = (self.state).compare_exchange(UNCLAIMED, this_thread(), Release, Relaxed);
        if claim.is_err() {
            return;
        }
        DEPTH.with(|depth| depth.set(depth.get() + 1));
        // If the scheduler refuses a pin, the generation may still be open, and is leaked.
        let mut closed = false;
        panics.contain(|| {
            before();
            closed = true;
        });
        // SAFETY: it is detached and closed, and we are its one claimant.
        if let Some(generation) = closed.then(|| unsafe { self.take() }).flatten() {
            generation.drain(|claim| {
                self.ledger.count_expiry();
                drop_object::<T, S>(claim, &self.ledger, panics);
            });
        }
        DEPTH.with(|depth| depth.set(depth.get() - 1));
        self.state.store(FINISHED, Release);
    }

    /// For the pool's drop, which has closed it: drops the objects, or waits until they are dropped.
    pub(crate) fn finish(&self, panics: &mut Panics) {
        self.run(panics, || ());
        let claimant = self.state.load(Acquire);
        if claimant == FINISHED || claimant == this_thread() {
            return;
        }
        let (process, in_expiry) = (this_process(), DEPTH.with(Cell::get) > 0);
        if in_expiry && WAITING_IN.swap(process, Relaxed) == process {
            return;
        }
        while !self.is_finished() && self.process.load(Relaxed) == this_process() && S::may_wait() {
            nap();
        }
        if in_expiry {
            WAITING_IN.store(0, Relaxed);
        }
    }
}

impl<T: Send, S: Scheduler> Detached for GenerationCell<T, S> {
    fn link(&self) -> &Link {
        &self.link
    }

    fn expire(&self, panics: &mut Panics) {
        self.run(panics, || {
            if let Some(reserve) = &self.reserve {
                reserve.fill_from(self);
            }
        });
    }
}

/// Drops a cached object, outside any pin, and frees its credit.
pub(super) fn drop_object<T, S: Scheduler>(
    claim: Claim<'_, T>,
    ledger: &Ledger,
    panics: &mut Panics,
) {
    let weight = claim.weight;
    panics.contain(|| claim.drop_object());
    ledger.release(weight);
    panics.contain(S::object_dropped);
}
