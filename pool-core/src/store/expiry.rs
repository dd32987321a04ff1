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
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::common::Common;
use super::generation::Generation;
use super::reserve::Reserve;
use crate::base::pin::Pin;
use crate::base::registry::expired::{Detached, NextExpired};
use crate::base::sync::{AtomicU32, AtomicUsize, UnsafeCell, nap, thread_local};
use crate::base::unwind::Panics;
use crate::queue::object::Place;
use crate::queue::slot::{Claim, Weight};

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
pub(crate) struct GenerationCell {
    /// Shared while the store points to it or its reserve is open. Then its claimant takes it.
    generation: UnsafeCell<Option<Generation>>,
    /// `UNCLAIMED`, the claimant's thread, or `FINISHED`.
    state: AtomicUsize,
    /// The claimant's process. The claim's release pairs with the acquires in `finish`.
    process: AtomicU32,
    common: Arc<Common>,
    pub(crate) reserve: Reserve,
    /// The store's list of detached generations.
    pub(super) older: UnsafeCell<Option<Arc<Self>>>,
    /// The list of one rotation.
    next_expired: NextExpired,
}

// SAFETY: each cell has one writer at a time, as its field says, and objects are only moved.
unsafe impl Sync for GenerationCell {}

impl GenerationCell {
    pub(crate) fn new(common: Arc<Common>) -> Arc<Self> {
        Arc::new(Self {
            generation: UnsafeCell::new(Some(Generation::new())),
            state: AtomicUsize::new(UNCLAIMED),
            process: AtomicU32::new(0),
            common,
            reserve: Reserve::new(),
            older: UnsafeCell::new(None),
            next_expired: NextExpired::default(),
        })
    }

    /// # Safety
    ///
    /// Nobody takes the generation while the result lives, and nobody has.
    #[inline(always)]
    pub(crate) unsafe fn generation(&self) -> &Generation {
        // SAFETY: it is there, and nobody writes the cell meanwhile.
        (self.generation).with(|it| unsafe { (*it).as_ref().unwrap_unchecked() })
    }

    /// # Safety
    ///
    /// Every other use of the generation happens before this call.
    pub(super) unsafe fn take(&self) -> Option<Generation> {
        // SAFETY: nobody else is using the cell.
        self.generation.with_mut(|it| unsafe { (*it).take() })
    }

    /// The number of objects that stay for the minimum. Call it in a pin or a rotation.
    pub(crate) fn reserved(&self) -> usize {
        // SAFETY: it is taken only once its reserve has shut everyone out.
        self.reserve.len(|| unsafe { self.generation() })
    }

    /// Moves such an object to `out`, and returns its weight.
    pub(crate) fn take_reserved(&self, pin: Pin<'_>, out: Place<'_>) -> Option<Weight> {
        // SAFETY: as in `reserved`.
        self.reserve.take(pin, || unsafe { self.generation() }, out)
    }

    pub(super) fn is_finished(&self) -> bool {
        // Acquire pairs with the release in `run`.
        self.state.load(Acquire) == FINISHED
    }

    /// Drops the objects of a detached generation, unless another call has claimed it.
    fn run(&self, is_collector: bool, panics: &mut Panics) {
        if self.state.load(Relaxed) != UNCLAIMED {
            return;
        }
        self.process.store(this_process(), Relaxed);
        let claim = (self.state).compare_exchange(UNCLAIMED, this_thread(), Release, Relaxed);
        if claim.is_err() {
            return;
        }
        DEPTH.with(|depth| depth.set(depth.get() + 1));
        // SAFETY: a rotation has expired it, and we are its one claimant.
        let kept = unsafe {
            self.reserve
                .keep(self.generation(), self.common.settings.shape)
        };
        // SAFETY: we are its one claimant, and the reserve has shut gets out.
        if let Some(generation) = unsafe { self.take() } {
            for slot in generation.full_slots().skip(kept) {
                self.common.totals.count_expiry();
                // SAFETY: the generation is ours alone, and is freed next.
                unsafe { drop_object(slot.claim(), &self.common, is_collector, panics) };
            }
        }
        DEPTH.with(|depth| depth.set(depth.get() - 1));
        self.state.store(FINISHED, Release);
    }

    /// For the pool's drop, which has ended its reserve: drops the objects, or waits until they are dropped.
    pub(crate) fn finish(&self, panics: &mut Panics) {
        self.run(false, panics);
        let claimant = self.state.load(Acquire);
        if claimant == FINISHED || claimant == this_thread() {
            return;
        }
        let (process, in_expiry) = (this_process(), DEPTH.with(Cell::get) > 0);
        if in_expiry && WAITING_IN.swap(process, Relaxed) == process {
            return;
        }
        while !self.is_finished()
            && self.process.load(Relaxed) == this_process()
            && (self.common.settings.scheduler.may_wait)()
        {
            nap();
        }
        if in_expiry {
            WAITING_IN.store(0, Relaxed);
        }
    }
}

impl Detached for GenerationCell {
    fn next_expired(&self) -> &NextExpired {
        &self.next_expired
    }

    fn expire(&self, panics: &mut Panics) {
        panics.contain(self.common.settings.scheduler.expiry_begins);
        self.run(true, panics);
    }
}

/// Drops a cached object, outside any pin, and frees its credit.
///
/// # Safety
///
/// The claim is on a slot of this pool, which nothing uses afterwards.
pub(super) unsafe fn drop_object(
    claim: Claim<'_>,
    common: &Common,
    is_collector: bool,
    panics: &mut Panics,
) {
    let settings = &common.settings;
    let weight = claim.weight;
    // SAFETY: it has the pool's shape, and this is the slot's last use.
    panics.contain(|| unsafe { claim.drop_object(settings.shape) });
    common.ledger.release(weight);
    panics.contain(|| settings.note_dropped(is_collector));
}
