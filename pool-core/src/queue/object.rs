//! An object on its way into a pool, and the place for one on its way out.
//!
//! Their constructors are where a type is forgotten. Whoever calls one promises to use the result only
//! with a pool of that type, and the rest of the core relies on that. Debug builds check the size and the
//! alignment wherever one enters a store.

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::ptr::NonNull;

use super::shape::Shape;

/// Owns an object that stays where its last owner left it. Dropping it drops the object.
pub(crate) struct Object<'a> {
    at: NonNull<u8>,
    pub(crate) shape: &'static Shape,
    _place: PhantomData<&'a mut ()>,
}

impl Object<'_> {
    /// # Safety
    ///
    /// `at` holds an object of this shape's type, which the caller gives up, and stays valid while the
    /// result lives. The result goes only to a pool of that type.
    #[inline(always)]
    pub(crate) unsafe fn new(at: NonNull<u8>, shape: &'static Shape) -> Self {
        let _place = PhantomData;
        Self { at, shape, _place }
    }

    /// Gives up the object, which is still at that address.
    #[inline(always)]
    pub(crate) fn into_raw(self) -> NonNull<u8> {
        ManuallyDrop::new(self).at
    }

    /// Shows `store` the address of the object in `value`, if there is one. If `store` returns `true`,
    /// it has moved the object, and `value` becomes `None`.
    #[inline(always)]
    pub(crate) fn offer(value: &mut Option<Self>, store: impl FnOnce(*const u8) -> bool) {
        if let Some(object) = value {
            if store(object.at.as_ptr()) {
                mem::forget(value.take());
            }
        }
    }
}

impl Drop for Object<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: we own the object, and nobody uses it again.
        unsafe { (self.shape.drop)(self.at.as_ptr()) };
    }
}

/// Where a get leaves its object. It drops nothing.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(super) at: *mut u8,
    pub(crate) shape: &'static Shape,
    _place: PhantomData<&'a mut ()>,
}

impl<'a> Place<'a> {
    /// # Safety
    ///
    /// `T` has the size and alignment of `shape`, and the result goes only to a pool of that shape.
    #[inline(always)]
    pub(crate) unsafe fn new<T>(place: &'a mut MaybeUninit<T>, shape: &'static Shape) -> Self {
        debug_assert!(shape.describes::<T>(), "a place of the wrong shape");
        let (at, _place) = (place.as_mut_ptr().cast(), PhantomData);
        Self { at, shape, _place }
    }
}
