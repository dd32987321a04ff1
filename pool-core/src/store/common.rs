//! What all the stores and generations of one pool have in common.

use std::sync::Arc;

use crate::base::counts::Totals;
use crate::base::dyn_scheduler::DynScheduler;
use crate::base::stats::Stats;
use crate::limit::Limit;
use crate::limit::ledger::Ledger;
use crate::queue::shape::Shape;

/// The options of a pool that do not depend on its type.
#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub(crate) limit: Limit,
    pub(crate) min_idle: usize,
    /// The name under which its statistics are listed.
    pub(crate) name: Option<&'static str>,
    pub(crate) is_passive: bool,
}

impl Options {
    pub(crate) const NONE: Self = Self {
        limit: Limit::None,
        min_idle: 0,
        name: None,
        is_passive: false,
    };
}

/// All that is known of a pool before its first use.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) scheduler: &'static DynScheduler,
    pub(crate) shape: &'static Shape,
    pub(crate) options: Options,
}

impl Settings {
    /// Tells the scheduler that an object has been dropped. Outside a collect, that may start a thread to
    /// return the memory, which a passive pool must not do.
    pub(crate) fn note_dropped(&self, is_collector: bool) {
        if is_collector || !self.options.is_passive {
            (self.scheduler.object_dropped)();
        }
    }
}

/// The order keeps what threads write away from what each cold step reads.
#[repr(C)]
pub(crate) struct Common {
    pub(crate) settings: Settings,
    pub(crate) totals: Totals,
    pub(crate) ledger: Ledger,
}

impl Common {
    /// See [`Ledger::new`] for `allowance_divisor`.
    #[cold]
    pub(crate) fn new(settings: &Settings, allowance_divisor: usize) -> Arc<Self> {
        let ledger = Ledger::new(settings.options.limit, allowance_divisor);
        Arc::new(Self {
            settings: *settings,
            totals: Totals::default(),
            ledger,
        })
    }

    /// The statistics without those of the shards, whose balances are still part of `idle_bytes`.
    pub(super) fn stats(&self) -> Stats {
        Stats {
            idle_bytes: self.ledger.bytes_taken(),
            ..self.totals.stats()
        }
    }
}
