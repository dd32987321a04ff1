//! A shard and its private slot in one allocation, so that one pointer leads an inlined step to both.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use super::patience::Patience;
use super::window::Window;
use super::{NO_PROCESSOR, Shard};
use crate::base::counts::Counts;
use crate::base::sync::AtomicPtr;
use crate::limit::allowance::Account;
use crate::queue::shape::Shape;
use crate::queue::slot::Slot;
use crate::queue::slots::Slots;

/// Owns a shard, as a `Box` would.
pub(crate) struct ShardBox(NonNull<Shard>);

// SAFETY: it is the one owner, and a shard belongs to no thread.
unsafe impl Send for ShardBox {}
// SAFETY: it gives only shared references, and a shard is `Sync`.
unsafe impl Sync for ShardBox {}

impl Shard {
    /// The shard that a private slot belongs to.
    ///
    /// # Safety
    ///
    /// `private` is the pointer that [`Shard::private`] gives, which may reach the whole allocation.
    #[inline(always)]
    pub(crate) unsafe fn before(private: Slot<'_>) -> &Self {
        // SAFETY: a shard lies just before its private slot, in the same allocation.
        unsafe { &*private.as_raw().cast::<Self>().sub(1) }
    }
}

impl ShardBox {
    /// A shard that has no processor yet.
    pub(crate) fn new(shape: &'static Shape, is_limited: bool) -> Self {
        let memory = Slots::new(shape, 1, size_of::<Shard>() as u32);
        if !is_limited {
            // With no limit, every object weighs 1 and a put never trades credit. Start the slot
            // with a credit of 1, or no put would ever use it.
            memory.first().set_credit(1);
        }
        let at = memory.first().as_raw().cast::<Shard>().wrapping_sub(1);
        let at = NonNull::new(at).filter(|at| at.is_aligned());
        let at = at.expect("a header's alignment suits a shard");
        let shard = Shard {
            id: NO_PROCESSOR,
            older: AtomicPtr::default(),
            next: AtomicPtr::default(),
            shelf: AtomicPtr::default(),
            window: Window::new(),
            account: Account::new(is_limited),
            counts: Counts::default(),
            calm: Patience::new(),
            run: Cell::new(0),
            batch_end: Cell::new(0),
            narrowed: Cell::default(),
            memory,
        };
        // SAFETY: the prefix is room for a shard, and is aligned for one.
        unsafe { at.write(shard) };
        Self(at)
    }

    /// A shard of no processor, in which each inlined step fails after only reading.
    pub(crate) fn vacant() -> Self {
        let vacant = Self::new(Shape::of::<()>(), true);
        vacant.get().private().disable();
        vacant
    }

    pub(crate) fn get(&self) -> &Shard {
        // SAFETY: it lives until we drop it.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn get_mut(&mut self) -> &mut Shard {
        // SAFETY: it lives until we drop it, and nobody else has it.
        unsafe { self.0.as_mut() }
    }

    pub(crate) fn into_raw(self) -> *mut Shard {
        ManuallyDrop::new(self).0.as_ptr()
    }

    /// # Safety
    ///
    /// `shard` came from [`into_raw`](Self::into_raw), and nothing else uses it any more.
    pub(crate) unsafe fn from_raw(shard: NonNull<Shard>) -> Self {
        Self(shard)
    }
}

impl Drop for ShardBox {
    fn drop(&mut self) {
        // SAFETY: nobody uses it again. It moves out first, as its drop frees the memory where it lay.
        drop(unsafe { self.0.read() });
    }
}
