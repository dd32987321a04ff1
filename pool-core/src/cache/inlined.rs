//! The inlined steps, in their pins.
//!
//! Each takes the shape as a function, which it calls in the pin. The shape is then a constant there, even if
//! the scheduler's own function is not inlined.

use std::mem::MaybeUninit;

use crate::base::pin::try_pinned;
use crate::base::scheduler::Scheduler;
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::queue::slot::Weight;
use crate::store::handle::Handle;

/// The inlined get. Returns whether it moved an object that weighs at least `least` to `out`.
///
/// # Safety
///
/// `S` is the pool's scheduler, `shape` gives its shape, which `T` has, and `least` is a valid [`Weight`].
#[inline(always)]
#[must_use]
pub(crate) unsafe fn get<S: Scheduler, T>(
    handle: &Handle,
    shape: impl Fn() -> &'static Shape,
    out: &mut MaybeUninit<T>,
    least: Weight,
) -> bool {
    let mut found = false;
    let result = &mut found;
    try_pinned::<S>(
        #[inline(always)]
        move |ticket| {
            // SAFETY: it is the pool's shape.
            if let Some(step) = unsafe { handle.inlined_step(ticket, shape()) } {
                // SAFETY: `T` has that shape.
                *result = step.get(unsafe { Place::new(out, shape()) }, least);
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
/// `S` is the pool's scheduler, `shape` gives its shape, and `weight` is a valid [`Weight`].
#[inline(always)]
#[must_use]
pub(crate) unsafe fn put<'v, S: Scheduler>(
    handle: &Handle,
    shape: impl Fn() -> &'static Shape,
    value: Object<'v>,
    weight: Weight,
    pays: bool,
) -> Option<Object<'v>> {
    debug_assert!(value.shape.is_laid_out_as(shape()));
    let mut left = Some(value);
    let value = &mut left;
    try_pinned::<S>(
        #[inline(always)]
        move |ticket| {
            // SAFETY: it is the pool's shape.
            if let Some(step) = unsafe { handle.inlined_step(ticket, shape()) } {
                step.put(value, weight, pays);
            }
        },
    );
    left
}
