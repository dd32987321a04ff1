//! Room for one object, and the rights to fill it and to empty it.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::{AtomicUsize, UnsafeCell};

/// What an object counts for against its pool's limit.
pub(crate) type Weight = usize;

/// The weight of every object in a pool with no limit.
pub(crate) const WEIGHTLESS: Weight = 0;

/// It does not drop its object: the generation drains every slot, so as to survive panics.
pub(crate) struct Slot<T> {
    /// Zero if empty, else the object's weight plus one. Written by whoever has the right to `value`.
    tag: AtomicUsize,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: an object is moved in by one thread and out by one thread, and never shared.
unsafe impl<T: Send> Sync for Slot<T> {}

impl<T> Slot<T> {
    pub(crate) fn new() -> Self {
        Self {
            tag: AtomicUsize::new(0),
            value: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.tag.load(Relaxed) != 0
    }

    /// # Safety
    ///
    /// Nobody else may fill the slot while the result lives.
    #[inline(always)]
    pub(crate) unsafe fn vacancy(&self) -> Option<Vacancy<'_, T>> {
        // Acquire pairs with `Claim::take`: a thief has finished reading.
        (self.tag.load(Acquire) == 0).then_some(Vacancy { slot: self })
    }

    /// # Safety
    ///
    /// The slot's last fill must happen before this call, and nobody else may claim or fill the slot
    /// while the result lives.
    #[inline(always)]
    pub(crate) unsafe fn claim(&self) -> Option<Claim<'_, T>> {
        let weight = self.tag.load(Relaxed).checked_sub(1)?;
        Some(Claim { slot: self, weight })
    }
}

/// The right to fill an empty slot.
pub(crate) struct Vacancy<'a, T> {
    slot: &'a Slot<T>,
}

impl<T> Vacancy<'_, T> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn fill(self, value: T, weight: Weight) {
        // SAFETY: the slot is empty, and only this vacancy may touch it.
        (self.slot.value).with_mut(|cell| unsafe { cell.cast::<T>().write(value) });
        self.slot.tag.store(weight + 1, Relaxed);
    }
}

/// The right to take the object out of a full slot.
#[must_use]
pub(crate) struct Claim<'a, T> {
    slot: &'a Slot<T>,
    pub(crate) weight: Weight,
}

impl<T> Claim<'_, T> {
    /// Moves the object to `out`. Passing it by reference keeps a large one off most stack frames.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take(self, out: &mut Option<T>) {
        debug_assert!(out.is_none());
        // SAFETY: the slot is full, only this claim may touch it, and the tag is cleared below.
        let value = (self.slot.value).with_mut(|cell| unsafe { cell.cast::<T>().read() });
        // SAFETY: `out` is a valid place. Not dropping its `None` keeps drop glue out of the pin.
        unsafe { std::ptr::write(out, Some(value)) };
        // Release pairs with `Slot::vacancy`.
        self.slot.tag.store(0, Release);
    }
}
