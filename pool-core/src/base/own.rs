//! An object that is handed down a chain of calls without being copied at each.

use std::mem::{self, ManuallyDrop};
use std::ops::{Deref, DerefMut};

/// Owns an object that stays where its last owner left it.
pub(crate) struct Own<'a, T>(&'a mut ManuallyDrop<T>);

impl<'a, T> Own<'a, T> {
    /// # Safety
    ///
    /// `place` must hold an object, which the caller neither uses nor drops again.
    #[inline(always)]
    pub(crate) unsafe fn new(place: &'a mut ManuallyDrop<T>) -> Self {
        Self(place)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn with<R>(value: T, f: impl FnOnce(Own<'_, T>) -> R) -> R {
        f(Own(&mut ManuallyDrop::new(value)))
    }

    /// Gives up the object to `take`, which must move it out.
    #[inline(always)]
    pub(crate) fn move_out<R>(self, take: impl FnOnce(*const T) -> R) -> R {
        let this = ManuallyDrop::new(self);
        take(&raw const **this.0)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn into_inner(self) -> T {
        // SAFETY: we own the object, and give it up.
        let value = unsafe { ManuallyDrop::take(self.0) };
        mem::forget(self);
        value
    }
}

impl<T> Deref for Own<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.0
    }
}

impl<T> DerefMut for Own<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        self.0
    }
}

impl<T> Drop for Own<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: we own the object, and nobody uses it again.
        unsafe { ManuallyDrop::drop(self.0) };
    }
}
