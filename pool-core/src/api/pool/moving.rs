//! Moves objects without needless copies: for a small one, they cost more than the rest of the pool.

use std::mem::{ManuallyDrop, MaybeUninit};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use crate::queue::object::Object;
use crate::queue::shape::{SMALL, Shape};

/// Owns an object that stays where its last owner left it. It is an [`Object`] with a type.
pub(super) struct Moving<'a, T>(&'a mut ManuallyDrop<T>);

impl<'a, T: Send + 'static> Moving<'a, T> {
    /// # Safety
    ///
    /// `place` must hold an object, which the caller neither uses nor drops again.
    #[inline(always)]
    pub(super) unsafe fn new(place: &'a mut ManuallyDrop<T>) -> Self {
        Self(place)
    }

    /// # Safety
    ///
    /// The result goes only to a pool of `T`s.
    #[inline(always)]
    pub(super) unsafe fn into_object(self) -> Object<'a> {
        let at = NonNull::from(&mut *ManuallyDrop::new(self).0);
        // SAFETY: we have given the `T` up, and its place is borrowed for `'a`.
        unsafe { Object::new(at.cast(), Shape::of::<T>()) }
    }

    /// # Safety
    ///
    /// `object` is a `T`.
    #[inline(always)]
    pub(super) unsafe fn from_object(object: Object<'a>) -> Self {
        // SAFETY: it gives up a `T`, whose place is borrowed for `'a`.
        Self(unsafe { object.into_raw().cast().as_mut() })
    }

    /// Readies the object for a function that is not inlined. A small one moves to `place`, as a place
    /// whose address escapes on one branch is kept in memory on all of them.
    #[inline(always)]
    pub(super) fn spill(self, place: &'a mut MaybeUninit<T>) -> Self {
        if const { size_of::<T>() > SMALL } {
            return self;
        }
        let (this, to) = (ManuallyDrop::new(self), place.as_mut_ptr());
        // SAFETY: we have given the `T` up, and `place` then holds it.
        unsafe {
            Shape::of::<T>().copy::<true>((&raw const *this.0).cast(), to.cast());
            Self(&mut *to.cast())
        }
    }
}

impl<T> Deref for Moving<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.0
    }
}

impl<T> DerefMut for Moving<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        self.0
    }
}

impl<T> Drop for Moving<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: we own the object, and nobody uses it again.
        unsafe { ManuallyDrop::drop(self.0) };
    }
}

/// Has `fill`, which is not inlined, write `out`, and yet lets a small `out` stay in registers.
#[inline(always)]
pub(super) fn fill_by_call<T: Send + 'static, R>(
    out: &mut MaybeUninit<T>,
    fill: impl FnOnce(&mut MaybeUninit<T>) -> R,
) -> R {
    if const { size_of::<T>() > SMALL } {
        return fill(out);
    }
    let mut place = MaybeUninit::<T>::uninit();
    let result = fill(&mut place);
    // SAFETY: both are places for a `T`, and the copy carries uninitialised bytes too.
    unsafe { Shape::of::<T>().copy::<false>(place.as_ptr().cast(), out.as_mut_ptr().cast()) };
    result
}
