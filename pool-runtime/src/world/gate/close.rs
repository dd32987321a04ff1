//! The closer's side of the handshake.
//!
//! A hold takes no lock and allocates nothing, and its thread may hold again. So a signal handler can
//! fork whatever it has interrupted.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use super::{HOLD, NOBODY, STOP, World};
use crate::base::sync::fence;
use crate::world::mode::Mode;
use crate::world::parking::{nap_while, poll_while};
use crate::world::processors::Processor;

/// Names a thread in the gate. No other live thread has the same name, and a fork keeps it.
#[derive(Clone, Copy)]
pub(crate) struct Holder(usize);

impl Holder {
    pub(crate) fn this_thread() -> Self {
        thread_local!(static ANCHOR: u16 = const { 0 });
        ANCHOR.with(Self::at)
    }

    /// The alignment leaves the bit for a stop clear.
    pub(in crate::world) fn at(anchor: &u16) -> Self {
        Self(ptr::from_ref(anchor).addr())
    }
}

impl World {
    /// Sends each thread's next brief pin through [`enter`](Self::enter).
    fn revoke_permits(&self) {
        // Pairs with the fence in `enter`: a grant that this misses sees what came before.
        fence(SeqCst);
        self.processors.held().for_each(Processor::revoke);
    }

    /// Moves a process that is now registered off fences, each thread at its next pin.
    pub(in crate::world) fn switch_to_membarrier(&self) {
        if self.mode.change(Mode::Pending, Mode::Membarrier) {
            self.revoke_permits();
        }
    }

    /// The rest of C1, and C2, once the gate is closed. Returns whether the barrier worked.
    #[must_use]
    pub(crate) fn announce(&self) -> bool {
        self.revoke_permits();
        self.mode.heavy()
    }

    /// C1 and C2 for a stop, after any other thread's. Returns whether the barrier worked; either way
    /// the caller must [`restart`](Self::restart).
    #[must_use]
    pub(crate) fn stop(&self) -> bool {
        // Acquire pairs with the last closer's C4.
        while self.gate.fetch_or(STOP, Acquire) & STOP != 0 {
            self.wait_at_gate(None, STOP);
        }
        self.announce()
    }

    /// C3 for a stop, one look.
    pub(in crate::world) fn blocks_stop(processor: &Processor) -> bool {
        processor.pins.load(Acquire) != 0 || processor.is_busy()
    }

    /// C3 for a stop. Gives up `patience` after it first has to sleep, and returns the processor in
    /// the way.
    pub(crate) fn drain(&self, mut patience: Duration) -> Result<(), &Processor> {
        for processor in self.processors.held() {
            let pinned = || Self::blocks_stop(processor);
            let nap = |time| self.parking().nap(processor.id(), time, pinned);
            patience = nap_while(patience, pinned, nap).ok_or(processor)?;
        }
        Ok(())
    }

    /// Lets the thread on `processor`, which has stopped the world, pin in it.
    pub(crate) fn set_stopper(&self, processor: Option<&Processor>) {
        self.stopper
            .store(processor.map_or(NOBODY, Processor::id), Relaxed);
    }

    /// C4 for a stop. Follow it with [`wake`](Self::wake).
    pub(crate) fn restart(&self) {
        self.gate.fetch_and(!STOP, Release);
    }

    pub(crate) fn wake(&self) {
        self.parking().wake_all();
    }

    pub(crate) fn is_held_by(&self, holder: Holder) -> bool {
        self.gate.load(Relaxed) & HOLD == holder.0
    }

    /// Closes the gate for a hold, unless another thread keeps it for all of `patience`. If it returns
    /// `true`, go on with [`announce`](Self::announce), [`drain_brief`](Self::drain_brief) and
    /// [`end_hold`](Self::end_hold).
    pub(crate) fn begin_hold(&self, holder: Holder, patience: Duration) -> bool {
        let claim = |gate| (gate & HOLD == 0).then_some(gate | holder.0);
        // Acquire pairs with the last closer's C4.
        let taken = || self.gate.fetch_update(Acquire, Relaxed, claim).is_err();
        poll_while(patience, taken).is_some()
    }

    /// C3 for a hold, leaving out the processor `own`. Returns whether it was done within `patience`.
    pub(crate) fn drain_brief(&self, own: Option<&Processor>, patience: Duration) -> bool {
        (self.others(own))
            .try_fold(patience, |left, it| poll_while(left, || it.is_busy()))
            .is_some()
    }

    /// C4 for a hold.
    pub(crate) fn end_hold(&self) {
        self.gate.fetch_and(!HOLD, Release);
    }

    /// Whether the gate has made a thread wait since the last call.
    pub(crate) fn take_disturbed(&self) -> bool {
        self.disturbed.load(Relaxed) && self.disturbed.swap(false, Relaxed)
    }

    /// Whether a thread that stepped back could get through now, and has yet to.
    pub(crate) fn has_stragglers(&self) -> bool {
        self.waiting.load(Relaxed) != 0 && self.gate.load(Relaxed) == 0
    }

    /// Waits for such threads, so that holds in quick succession do not starve them.
    pub(crate) fn let_stragglers_pass(&self, patience: Duration) {
        poll_while(patience, || self.has_stragglers());
    }

    /// In a new child of `fork()`, made in a hold: forgets every thread but this one, which has `own`.
    pub(in crate::world) fn after_fork(&self, own: Option<&Processor>) {
        for processor in self.others(own) {
            processor.busy.store(0, Relaxed);
            processor.pins.store(0, Relaxed);
            self.processors.give_up(processor);
        }
        if !own.is_some_and(|own| self.is_stopper(own)) {
            self.set_stopper(None);
            self.restart();
        }
        self.waiting.store(0, Relaxed);
    }

    fn others(&self, own: Option<&Processor>) -> impl Iterator<Item = &Processor> {
        let own = own.map(Processor::id);
        (self.processors.held()).filter(move |it| Some(it.id()) != own)
    }
}
