//! The handshake between threads that pin and a thread that closes the gate.
//!
//! There are two kinds of pin. A *user pin* (`ProcPin`) is counted, nests, and may last. A *brief
//! pin* covers one pool operation: it never nests or runs user code, and waits only for other brief pins.
//!
//! The gate closes in two ways. A *stop* waits out both kinds, and lets a thread with a user pin take
//! more, so that it can finish. A *hold* waits out brief pins alone and admits none, so it succeeds
//! soon; `fork()` and clearing a pool use it.
//!
//! A brief pin does not read the gate while its processor has a *permit*: one word that gives the
//! index and says that the gate is open. The holder grants it to itself, and each closer revokes it.
//!
//! # Proof
//!
//! | Pinning thread | Closer |
//! |---|---|
//! | P1: store its pin | C1: close the gate; fence; revoke each permit |
//! | P2: light barrier | C2: heavy barrier |
//! | P3: load its permit, or else the gate (acquire); if closed, undo P1 and wait | C3: load each pin (acquire) until it is clear |
//! | P4: clear its pin (release) | C4: open the gate (release) |
//!
//! 1. *Permits.* A thread stores its permit, fences, and keeps it only if the gate is then open. If
//!    that fence comes before the one in C1, the revocation overwrites the permit. Otherwise the
//!    thread sees C1 or C4. So a permit that outlives C1 was granted after C4.
//! 2. *Exclusion.* P2 and C2 act as `SeqCst` fences. If P2 comes first, C3 sees P1 and waits for
//!    P4. If C2 comes first, P3 sees C1 or what followed, and the thread goes on only after C4.
//! 3. *Visibility.* P4 pairs with C3, so the closer sees what earlier pins wrote. C4 pairs with the
//!    load of the gate in P3 or in a grant, so later pins see what the closer wrote. Every write to
//!    the gate is a read-modify-write, so a stop never hides the release of a hold, nor the reverse.
//! 4. *New processors.* Taking one comes before P1 and any grant, so steps 1 and 2 cover the table.
//! 5. *Nesting.* A thread that passes a stop has a user pin, which outlives what it then takes. C3
//!    reads the user pins first; once they are clear, step 2 applies again.

mod close;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use super::mode::{AtomicMode, Mode, light, rarely};
use super::parking::{Parking, poll_while, spin_while};
use super::processors::{FENCED, Processor, Processors, REVOKED};
use crate::base::os::fork::PerProcess;
use crate::base::os::membarrier;
use crate::base::sync::{AtomicBool, AtomicUsize, compiler_fence, const_fn, fence};

pub(crate) use close::Holder;

crate::base::sync::modelled_static! {
    pub(crate) WORLD: World = World::new()
}

const STOP: usize = 1;
/// The gate's other bits name the thread that holds it.
const HOLD: usize = !STOP;
const NOBODY: usize = usize::MAX;

/// Aligned so that the gate, which every user pin reads, shares its line with no unrelated data.
#[repr(align(128))]
pub(crate) struct World {
    gate: AtomicUsize,
    pub(super) mode: AtomicMode,
    /// The processor whose thread runs the hooks, and so may pin in the stopped world. A thread only
    /// compares it with its own index, which only it can have stored.
    stopper: AtomicUsize,
    /// Threads that stepped back and have not yet got through the gate.
    waiting: AtomicUsize,
    /// Whether any thread has stepped back since `take_disturbed`.
    disturbed: AtomicBool,
    pub(crate) processors: Processors,
    parking: PerProcess<Parking>,
}

impl World {
    const_fn! {
        pub(super) fn new() -> Self {
            Self {
                gate: AtomicUsize::new(0),
                mode: AtomicMode::new(),
                stopper: AtomicUsize::new(NOBODY),
                waiting: AtomicUsize::new(0),
                disturbed: AtomicBool::new(false),
                processors: Processors::new(),
                parking: PerProcess::new(),
            }
        }
    }

    /// Allocates now what waiting needs, so that a closed gate never waits on the allocator.
    pub(super) fn prepare(&self) {
        self.parking();
    }

    fn parking(&self) -> &Parking {
        self.parking.get_or_init(Parking::new)
    }

    /// Starts a brief pin if `processor` has a permit that needs no fence, and returns its index.
    /// Either way the caller must [`leave`](Self::leave).
    #[inline(always)]
    pub(super) fn try_enter_fence_free(processor: &Processor) -> Option<usize> {
        processor.busy.store(1, Relaxed); // P1
        compiler_fence(SeqCst); // P2
        let permit = processor.permit.load(Relaxed); // P3
        if permit & FENCED != 0 {
            rarely();
            return None;
        }
        Some(permit)
    }

    /// As [`try_enter_fence_free`](Self::try_enter_fence_free), with any permit.
    #[inline(always)]
    pub(super) fn try_enter(processor: &Processor) -> Option<usize> {
        if membarrier::MAY_EXIST {
            if let Some(id) = Self::try_enter_fence_free(processor) {
                return Some(id);
            }
        }
        processor.busy.store(1, Relaxed); // P1
        fence(SeqCst); // P2
        let permit = processor.permit.load(Relaxed); // P3
        if permit == REVOKED {
            rarely();
            return None;
        }
        Some(permit & !FENCED)
    }

    /// Starts a brief pin, waiting for the gate if need be, and grants a permit for the next ones.
    /// `fence_free` is what [`AtomicMode::adopt`] has told this thread.
    pub(super) fn enter(&self, processor: &Processor, fence_free: bool) {
        let permit = processor.id() | if fence_free { 0 } else { FENCED };
        let pin = || {
            processor.busy.store(1, Relaxed); // P1
            processor.permit.store(permit, Relaxed);
            fence(SeqCst); // P2. It also pairs with the fence in `revoke_permits`.
            let gate = self.gate.load(Acquire); // P3
            let outdated = !fence_free && self.mode.get() == Mode::Membarrier;
            if gate != 0 || outdated {
                processor.revoke();
            }
            gate
        };
        let may_pass_stop = || processor.is_pinned() || self.is_stopper(processor);
        let bars = || if may_pass_stop() { HOLD } else { HOLD | STOP };
        self.pass(processor, bars, pin, Self::leave);
    }

    /// Ends a brief pin.
    #[inline(always)]
    pub(super) fn leave(processor: &Processor) {
        processor.busy.store(0, Release); // P4
    }

    /// Adds a user pin, waiting for the gate if it is the first. `fence_free` is as for `enter`.
    #[inline]
    pub(super) fn pin(&self, processor: &Processor, fence_free: bool) {
        let pins = processor.pins.load(Relaxed);
        if pins == 0 {
            let serial = processor.serial().wrapping_add(1);
            processor.serial.store(serial, Relaxed);
            let pin = move || {
                processor.pins.store(1, Release); // P1
                light(fence_free); // P2
                self.gate.load(Acquire) // P3
            };
            let bars = move || if self.is_stopper(processor) { 0 } else { STOP };
            self.pass(processor, bars, pin, Self::unpin);
        } else {
            let pins = pins.checked_add(1).expect("too many nested pins");
            processor.pins.store(pins, Relaxed);
        }
    }

    /// Removes a user pin.
    #[inline]
    pub(super) fn unpin(processor: &Processor) {
        let pins = processor.pins.load(Relaxed);
        processor.pins.store(pins - 1, Release); // P4
    }

    /// Repeats `pin`, which is P1 to P3 and returns the gate, until that has none of the bits `bars`.
    #[inline]
    fn pass(
        &self,
        processor: &Processor,
        bars: impl Fn() -> usize,
        pin: impl Fn() -> usize,
        unpin: impl Fn(&Processor),
    ) {
        let gate = pin();
        if gate != 0 {
            rarely();
            if gate & bars() != 0 {
                self.step_back(move || {
                    unpin(processor);
                    self.wait_at_gate(Some(processor), bars());
                    pin() & bars() == 0
                });
            }
        }
    }

    #[cold]
    fn step_back(&self, retry: impl Fn() -> bool) {
        self.waiting.fetch_add(1, Relaxed);
        self.disturbed.store(true, Relaxed);
        while !retry() {}
        // It is zero already in the child of a fork that a signal handler made during the wait.
        let _ = (self.waiting).fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
    }

    fn wait_at_gate(&self, processor: Option<&Processor>, bars: usize) {
        let barred = || self.gate.load(Relaxed) & bars;
        let stopped = || barred() & STOP != 0;
        if spin_while(stopped) {
            self.parking()
                .sleep_while(processor.map(Processor::id), stopped);
        }
        // The end of a hold wakes nobody, as that would take a lock.
        poll_while(Duration::MAX, || barred() & HOLD != 0);
    }

    /// Whether the world is stopped or stopping. A hint, which orders nothing.
    #[inline]
    pub(super) fn is_stopping(&self) -> bool {
        self.gate.load(Relaxed) & STOP != 0
    }

    /// Whether the thread on `processor` has stopped the world and is running the hooks.
    pub(crate) fn is_stopper(&self, processor: &Processor) -> bool {
        self.stopper.load(Relaxed) == processor.id()
    }
}
