//! The scheduler's pins, as proofs that functions can ask for.
//!
//! The crate keeps two rules. No closure given to these functions runs user code, pins again, allocates
//! or frees. And a pin is shown only to the pools of the scheduler that it came from.

use std::marker::PhantomData;

use super::dyn_scheduler::DynScheduler;
use super::scheduler::Scheduler;

/// Proof that this thread has pinned a processor, so that no rotation runs. It cannot outlive the pin.
#[derive(Clone, Copy)]
pub(crate) struct Pin<'pin> {
    id: usize,
    scheduler: &'static DynScheduler,
    _scope: PhantomData<&'pin ()>,
}

impl Pin<'_> {
    #[inline(always)]
    pub(crate) fn id(self) -> usize {
        self.id
    }

    /// See [`Scheduler::heavy_barrier`].
    #[must_use]
    pub(crate) fn heavy_barrier(self) -> bool {
        (self.scheduler.heavy_barrier)()
    }

    /// See [`Scheduler::processor_is_pinned`].
    pub(crate) fn processor_is_pinned(self, processor: usize) -> Option<bool> {
        (self.scheduler.processor_is_pinned)(processor)
    }

    /// Whether the scheduler can tell which processors are pinned, which a handshake needs.
    pub(crate) fn allows_handshakes(self) -> bool {
        self.processor_is_pinned(self.id).is_some()
    }
}

/// The right to act as the owner of the pinned processor's shard. Each pin has one ticket, and the
/// lookup of the shard uses it up. So a shard never has two owners.
pub(crate) struct Ticket<'pin>(Pin<'pin>);

impl<'pin> Ticket<'pin> {
    #[inline(always)]
    fn new(id: usize, scheduler: &'static DynScheduler) -> Self {
        let _scope = PhantomData;
        Self(Pin {
            id,
            scheduler,
            _scope,
        })
    }

    #[inline(always)]
    pub(crate) fn pin(&self) -> Pin<'pin> {
        self.0
    }
}

impl DynScheduler {
    /// The pin of any other step.
    #[inline(always)]
    pub(crate) fn pinned<R>(&'static self, f: impl FnOnce(Ticket<'_>) -> R) -> R {
        let (mut f, mut result) = (Some(f), None);
        let mut call = |id| result = f.take().map(|f| f(Ticket::new(id, self)));
        // SAFETY: this crate's closures keep the rule at the top of the module.
        unsafe { (self.pinned)(&mut call) };
        result.expect("`Scheduler::pinned` calls its closure")
    }
}

/// The pin of a cold get or put, for which a call through the table would be a third of the time.
#[inline(always)]
pub(crate) fn pinned<S: Scheduler, R>(f: impl FnOnce(Ticket<'_>) -> R) -> R {
    // SAFETY: this crate's closures keep the rule at the top of the module.
    unsafe {
        S::pinned(
            #[inline(always)]
            |id| f(Ticket::new(id, DynScheduler::of::<S>())),
        )
    }
}

/// The pin of an inlined step. It is free not to call `f`.
#[inline(always)]
pub(crate) fn try_pinned<S: Scheduler>(f: impl FnOnce(Ticket<'_>)) {
    // SAFETY: this crate's closures keep the rule at the top of the module.
    unsafe {
        S::try_pinned(
            #[inline(always)]
            move |id| f(Ticket::new(id, DynScheduler::of::<S>())),
        );
    }
}
