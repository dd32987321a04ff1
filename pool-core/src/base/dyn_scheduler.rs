//! A [`Scheduler`] as a table of functions, for the code that is compiled once.

use super::registry::Members;
use super::scheduler::{Exclusive, Scheduler};

/// Each field calls the scheduler's function of that name.
pub(crate) struct DynScheduler {
    /// Those of its registry.
    pub(crate) members: fn() -> &'static Members,
    pub(super) pinned: unsafe fn(&mut dyn FnMut(usize)),
    pub(super) heavy_barrier: fn() -> bool,
    pub(super) processor_is_pinned: fn(usize) -> Option<bool>,
    pub(crate) cores: fn() -> usize,
    pub(crate) pool_in_use: fn(),
    pub(crate) passive_pool_in_use: fn(),
    pub(crate) may_wait: fn() -> bool,
    pub(crate) object_dropped: fn(),
    pub(crate) expiry_begins: fn(),
}

impl DynScheduler {
    #[inline(always)]
    pub(crate) const fn of<S: Scheduler>() -> &'static Self {
        const {
            &Self {
                members: || S::registry().members(),
                // SAFETY: the field's caller makes the promise that `Scheduler::pinned` asks for.
                pinned: |f| unsafe { S::pinned(f) },
                heavy_barrier: S::heavy_barrier,
                processor_is_pinned: S::processor_is_pinned,
                cores: S::cores,
                pool_in_use: S::pool_in_use,
                passive_pool_in_use: S::passive_pool_in_use,
                may_wait: S::may_wait,
                object_dropped: S::object_dropped,
                expiry_begins: S::expiry_begins,
            }
        }
    }
}

/// [`Exclusive::exclusively`], which only some schedulers have.
pub(crate) type Exclusively = fn(&mut dyn FnMut());

pub(crate) fn exclusively<S: Exclusive>(f: &mut dyn FnMut()) {
    S::exclusively(f);
}
