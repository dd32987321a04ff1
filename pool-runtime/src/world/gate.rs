//! The handshake between threads that pin and a thread that closes the gate.
//!
//! There are two kinds of pin. A *user pin* (`ProcPin`) is counted, nests, and may last. A *brief
//! pin* covers one pool operation: it never nests or runs user code, and waits only for other brief pins.
//!
//! The gate has two bits. `STOP` waits out both kinds, and lets a thread with a user pin take more,
//! so that it can finish. `HOLD` waits out brief pins alone and admits none, so it always succeeds
//! soon; `fork()` and clearing a pool use it.
//!
//! # Proof
//!
//! | Pinning thread | Closer |
//! |---|---|
//! | P1: store its pin | C1: set a gate bit |
//! | P2: light barrier | C2: heavy barrier |
//! | P3: load the gate (acquire); if closed, undo P1 and wait | C3: load each pin (acquire) until it is clear |
//! | P4: clear its pin (release) | C4: clear the bit (release) |
//!
//! 1. *Exclusion.* P2 and C2 act as `SeqCst` fences. If P2 comes first, C3 sees P1 and waits for
//!    P4. If C2 comes first, P3 sees C1 or C4, and the thread goes on only after C4.
//! 2. *Visibility.* P4 pairs with C3, so the closer sees what earlier pins wrote. C4 pairs with P3,
//!    so later pins see what the closer wrote. Every write to the gate is a read-modify-write, so
//!    one bit's change never hides the other's release.
//! 3. *New processors.* Taking one comes before P1, so step 1 covers the table as well.
//! 4. *Nesting.* A thread that passes `STOP` has a user pin, which outlives what it then takes. C3
//!    reads the user pins first; once they are clear, step 1 applies again.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use super::barrier;
use super::parking::Parking;
use super::processors::{Processor, Processors};
use crate::base::clock::Instant;
use crate::base::fork::PerProcess;
use crate::base::sync::{AtomicBool, AtomicUsize, SPINS, compiler_fence, const_fn, spin_loop};

crate::base::sync::modelled_static! {
    pub(crate) WORLD: World = World::new()
}

/// One of the gate's two bits. They lie above every processor's index.
#[repr(usize)]
#[allow(
    clippy::enum_clike_unportable_variant,
    reason = "it follows `usize::BITS`"
)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Close {
    Stop = 1 << (usize::BITS - 1),
    Hold = 1 << (usize::BITS - 2),
}

const STOP: usize = Close::Stop as usize;
const HOLD: usize = Close::Hold as usize;
const NOBODY: usize = usize::MAX;

/// The first and the longest sleep while waiting for a pin to end.
const NAPS: [Duration; 2] = [Duration::from_micros(20), Duration::from_millis(1)];

/// Aligned so that the gate, which every pin reads, shares its line with no unrelated data.
#[repr(align(128))]
pub(crate) struct World {
    gate: AtomicUsize,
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
                stopper: AtomicUsize::new(NOBODY),
                waiting: AtomicUsize::new(0),
                disturbed: AtomicBool::new(false),
                processors: Processors::new(),
                parking: PerProcess::new(),
            }
        }
    }

    /// Allocates now what waiting needs, so that a closed gate never waits on the allocator.
    pub(crate) fn prepare(&self) {
        self.parking();
    }

    fn parking(&self) -> &Parking {
        self.parking.get_or_init(Parking::default)
    }

    /// Starts a brief pin where the barrier is known to be membarrier. Returns `id`, the processor's
    /// index, if the gate was open; either way the caller must [`leave`](Self::leave).
    #[inline(always)]
    pub(crate) fn try_enter(&self, processor: &Processor, id: usize) -> Option<usize> {
        processor.busy.store(true, Relaxed); // P1
        compiler_fence(SeqCst); // P2
        let id = self.gate.load(Acquire) | id; // P3
        // One test finds the gate open and the index small, which spares a table its bounds check.
        if id >= 64 {
            rarely();
            if id & (STOP | HOLD) != 0 {
                return None;
            }
        }
        Some(id)
    }

    /// Starts a brief pin, waiting for the gate if need be.
    #[inline]
    pub(crate) fn enter(&self, processor: &Processor) {
        let bits = || HOLD | self.stop_bit_for(processor);
        self.pass(processor, bits, |on| processor.busy.store(on, Release));
    }

    /// Ends a brief pin.
    #[inline(always)]
    pub(crate) fn leave(processor: &Processor) {
        processor.busy.store(false, Release); // P4
    }

    /// Adds a user pin, waiting for the gate if it is the first.
    #[inline]
    pub(crate) fn pin(&self, processor: &Processor) {
        let pins = processor.pins.load(Relaxed);
        if pins == 0 {
            processor
                .serial
                .store(processor.serial().wrapping_add(1), Relaxed);
            let bits = || if self.is_stopper(processor) { 0 } else { STOP };
            self.pass(processor, bits, |on| {
                processor.pins.store(usize::from(on), Release);
            });
        } else {
            let pins = pins.checked_add(1).expect("too many nested pins");
            processor.pins.store(pins, Relaxed);
        }
    }

    /// Removes a user pin.
    #[inline]
    pub(crate) fn unpin(processor: &Processor) {
        let pins = processor.pins.load(Relaxed);
        processor.pins.store(pins - 1, Release); // P4
    }

    /// P1 to P3. `bits` gives the gate bits that bar this thread.
    #[inline]
    fn pass(&self, processor: &Processor, bits: impl Fn() -> usize, set_pin: impl Fn(bool)) {
        let attempt = || {
            set_pin(true);
            barrier::light();
            let gate = self.gate.load(Acquire);
            gate == 0 || gate & bits() == 0
        };
        if !attempt() {
            self.step_back(|| {
                set_pin(false);
                self.wait_at_gate(Some(processor), bits());
                attempt()
            });
        }
    }

    #[cold]
    fn step_back(&self, retry: impl Fn() -> bool) {
        self.waiting.fetch_add(1, Relaxed);
        self.disturbed.store(true, Relaxed);
        while !retry() {}
        self.waiting.fetch_sub(1, Relaxed);
    }

    fn stop_bit_for(&self, processor: &Processor) -> usize {
        if processor.is_pinned() || self.is_stopper(processor) {
            0
        } else {
            STOP
        }
    }

    fn wait_at_gate(&self, processor: Option<&Processor>, bits: usize) {
        let closed = || self.gate.load(Relaxed) & bits != 0;
        if spin_while(closed) {
            self.parking()
                .sleep_while(processor.map(Processor::id), closed);
        }
    }

    /// Whether the world is stopped or stopping. A hint, which orders nothing.
    #[cfg(feature = "executor")]
    #[inline]
    pub(crate) fn is_stopping(&self) -> bool {
        self.gate.load(Relaxed) & STOP != 0
    }

    /// C1 and C2. Waits if another thread has the same bit. Returns whether the barrier worked;
    /// either way the caller must [`open`](Self::open).
    #[must_use]
    pub(crate) fn close(&self, close: Close) -> bool {
        let bit = close as usize;
        // Acquire pairs with the last closer's C4.
        while self.gate.fetch_or(bit, Acquire) & bit != 0 {
            self.wait_at_gate(None, bit);
        }
        barrier::heavy()
    }

    /// C3, one look: whether `processor` has a pin that `close` must wait for.
    pub(super) fn blocks(close: Close, processor: &Processor) -> bool {
        (close == Close::Stop && processor.pins.load(Acquire) != 0) || processor.busy.load(Acquire)
    }

    /// C3. Gives up `patience` after it first has to sleep, and returns the processor in the way.
    pub(crate) fn drain(&self, close: Close, patience: Duration) -> Result<(), &Processor> {
        let mut first_nap = None;
        for processor in self.processors.held() {
            let pinned = || Self::blocks(close, processor);
            let mut nap = NAPS[0];
            // Sleep rather than yield: a preempted holder needs a core, and a yield would put this
            // thread behind every other busy one.
            while spin_while(pinned) {
                let waited = first_nap.get_or_insert_with(Instant::now).elapsed();
                if waited >= patience {
                    return Err(processor);
                }
                self.parking()
                    .nap(processor.id(), nap.min(patience - waited), pinned);
                nap = (nap * 2).min(NAPS[1]);
            }
        }
        Ok(())
    }

    /// C1 to C3 for `HOLD`. Returns whether the barrier worked; either way it waits for the pins that
    /// it can see, and the caller must [`end_hold`](Self::end_hold).
    #[must_use]
    pub(crate) fn hold(&self) -> bool {
        let ordered = self.close(Close::Hold);
        self.drain(Close::Hold, Duration::MAX).is_ok() && ordered
    }

    pub(crate) fn end_hold(&self) {
        self.open(Close::Hold);
        self.wake();
    }

    /// C4. Follow it with [`wake`](Self::wake).
    pub(crate) fn open(&self, close: Close) {
        self.gate.fetch_and(!(close as usize), Release);
    }

    pub(crate) fn wake(&self) {
        self.parking().wake_all();
    }

    /// Lets the thread on `processor`, which has stopped the world, pin in it.
    pub(crate) fn set_stopper(&self, processor: Option<&Processor>) {
        self.stopper
            .store(processor.map_or(NOBODY, Processor::id), Relaxed);
    }

    pub(crate) fn is_stopper(&self, processor: &Processor) -> bool {
        self.stopper.load(Relaxed) == processor.id()
    }

    /// Whether the gate has made a thread wait since the last call.
    pub(crate) fn take_disturbed(&self) -> bool {
        self.disturbed.load(Relaxed) && self.disturbed.swap(false, Relaxed)
    }

    /// Whether a thread that stepped back could get through now, and has yet to.
    pub(crate) fn has_stragglers(&self) -> bool {
        self.waiting.load(Relaxed) != 0 && self.gate.load(Relaxed) == 0
    }

    /// In a new child of `fork()`: forgets every thread but this one, which holds `own`.
    pub(crate) fn after_fork(&self, own: Option<&Processor>) {
        for processor in self.processors.held() {
            if own.map(Processor::id) != Some(processor.id()) {
                processor.busy.store(false, Relaxed);
                processor.pins.store(0, Relaxed);
                self.processors.give_up(processor);
            }
        }
        let in_hook = own.is_some_and(|own| self.is_stopper(own));
        if !in_hook {
            self.set_stopper(None);
        }
        self.gate.store(if in_hook { STOP } else { 0 }, Relaxed);
        self.waiting.store(0, Relaxed);
    }
}

/// Tells the optimiser that the branch which calls it is rare.
#[cold]
#[inline(always)]
fn rarely() {}

/// Spins for a moment. Returns whether `condition` still holds.
#[inline]
fn spin_while(condition: impl Fn() -> bool) -> bool {
    #[allow(clippy::reversed_empty_ranges, reason = "the models do not spin")]
    for _ in 0..SPINS {
        if !condition() {
            return false;
        }
        spin_loop();
    }
    condition()
}
