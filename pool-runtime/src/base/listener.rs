//! How a layer tells a higher one of an event, without naming it.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

/// A place for one listener. Unlike a `OnceLock` it never waits, so it survives `fork()`.
pub(crate) struct Listener<T: 'static>(AtomicPtr<T>, PhantomData<&'static T>);

impl<T> Listener<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    pub(crate) fn set(&self, listener: &'static T) {
        // Release pairs with `get`.
        self.0.store(ptr::from_ref(listener).cast_mut(), Release);
    }

    pub(crate) fn get(&self) -> Option<&'static T> {
        // SAFETY: the pointer is null or came from a `&'static T`.
        unsafe { self.0.load(Acquire).as_ref() }
    }
}
