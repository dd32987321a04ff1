//! The inlined steps, in their pins.

use crate::base::pin::try_pinned;
use crate::base::scheduler::Scheduler;
use crate::queue::object::{Object, Place};
use crate::queue::slot::Weight;
use crate::store::handle::Handle;

/// The inlined get. Returns whether it moved an object that weighs at least `least` to `out`.
///
/// # Safety
///
/// `S` is the pool's scheduler, and `least` is a valid [`Weight`].
#[inline(always)]
#[must_use]
pub(crate) unsafe fn get<S: Scheduler>(handle: &Handle, out: Place<'_>, least: Weight) -> bool {
    let mut found = false;
    try_pinned::<S>(
        #[inline(always)]
        |ticket| {
            // SAFETY: a place goes only to a pool of its shape.
            if let Some(step) = unsafe { handle.inlined_step(ticket, out.shape) } {
                found = step.get(out, least);
            }
        },
    );
    found
}

/// The inlined put. It hands `value` back unless the room and the credit are at hand. In a pool with no limit,
/// `pays` may be `false`.
///
/// # Safety
///
/// `S` is the pool's scheduler, and `weight` is a valid [`Weight`].
#[inline(always)]
#[must_use]
pub(crate) unsafe fn put<'v, S: Scheduler>(
    handle: &Handle,
    value: Object<'v>,
    weight: Weight,
    pays: bool,
) -> Option<Object<'v>> {
    let (shape, mut left) = (value.shape, Some(value));
    try_pinned::<S>(
        #[inline(always)]
        |ticket| {
            // SAFETY: an object goes only to a pool of its shape.
            if let Some(step) = unsafe { handle.inlined_step(ticket, shape) } {
                step.put(&mut left, weight, pays);
            }
        },
    );
    left
}
