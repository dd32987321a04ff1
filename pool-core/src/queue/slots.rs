//! The memory of a row of slots.
//!
//! ```text
//!  padding │ prefix │ header │ object, padding │ header │ object, padding │ …
//!                   ▲ first  ▲ aligned for the type
//! ```
//!
//! An object always follows its header directly. For a type of large alignment, it is the padding at
//! the front that makes this work.

use std::alloc::{self, Layout};
use std::mem;
use std::ptr::NonNull;

use super::shape::Shape;
use super::slot::{Header, Slot};
use crate::base::sync::rarely;

const CACHE_LINE: usize = 64;

/// Owns the memory, but not the objects in it.
pub(crate) struct Slots {
    /// It may be used to reach the whole allocation.
    first: NonNull<Header>,
    pub(crate) shape: &'static Shape,
    len: u32,
    prefix: u32,
}

// SAFETY: a shape's type is `Send`. An object is moved in by one thread and out by one thread, and is
// never used in between.
unsafe impl Send for Slots {}
// SAFETY: as for `Send`, and headers are atomic.
unsafe impl Sync for Slots {}

impl Slots {
    /// `len` empty slots. Just before the first, it leaves `prefix` bytes for the caller to use.
    pub(crate) fn new(shape: &'static Shape, len: u32, prefix: u32) -> Self {
        assert!(len > 0);
        let (layout, offset) = Self::layout(shape, len, prefix);
        // SAFETY: the layout has at least one header, and so is not empty.
        let Some(start) = NonNull::new(unsafe { alloc::alloc(layout) }) else {
            alloc::handle_alloc_error(layout)
        };
        // SAFETY: the first slot lies in the allocation.
        let first = unsafe { start.add(offset) }.cast();
        let slots = Self {
            first,
            shape,
            len,
            prefix,
        };
        for index in 0..slots.len() {
            // SAFETY: each header lies in the allocation, and is aligned.
            unsafe { slots.pointer(index).write(Header::new()) };
        }
        slots
    }

    /// The allocation's layout, and the offset of the first slot in it.
    fn layout(shape: &Shape, len: u32, prefix: u32) -> (Layout, usize) {
        let object = (prefix as usize + size_of::<Header>()).next_multiple_of(shape.align);
        let offset = object - size_of::<Header>();
        let size = shape
            .stride
            .saturating_mul(len as usize)
            .saturating_add(offset);
        // One processor keeps writing a single slot, so that shares no cache line.
        let align = shape.align.max(if len == 1 { CACHE_LINE } else { 1 });
        let layout = Layout::from_size_align(size, align).expect("a pool's ring is too large");
        (layout.pad_to_align(), offset)
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    /// The address of a slot. The index may be one past the last.
    #[inline(always)]
    pub(super) fn pointer(&self, index: usize) -> *mut Header {
        self.first
            .as_ptr()
            .wrapping_byte_add(index * self.shape.stride)
    }

    /// The inverse of [`pointer`](Self::pointer).
    #[inline(always)]
    pub(super) fn index(&self, slot: *mut Header) -> usize {
        debug_assert!((self.pointer(0)..=self.pointer(self.len())).contains(&slot));
        self.shape
            .slots_in(slot.addr() - self.first.as_ptr().addr())
    }

    /// A position as an index, going round the row. That needs a length which is a power of two.
    #[inline(always)]
    pub(super) fn wrap(&self, position: usize) -> usize {
        position & (self.len() - 1)
    }

    #[inline(always)]
    pub(crate) fn first(&self) -> Slot<'_> {
        // SAFETY: a row is never empty.
        unsafe { Slot::from_raw(self.first.as_ptr()) }
    }

    /// The slot at a [wrapped](Self::wrap) position.
    #[inline(always)]
    pub(super) fn get(&self, position: usize) -> Slot<'_> {
        // SAFETY: a wrapped position is below the length.
        unsafe { Slot::from_raw(self.pointer(self.wrap(position))) }
    }

    /// The slots from a position on, going round the row without end.
    #[inline(always)]
    pub(crate) fn round(&self, position: usize) -> Round<'_> {
        Round {
            next: self.get(position),
            first: self.first(),
            end: self.pointer(self.len()),
            stride: self.shape.stride,
        }
    }
}

/// See [`Slots::round`].
pub(crate) struct Round<'a> {
    next: Slot<'a>,
    first: Slot<'a>,
    end: *mut Header,
    stride: usize,
}

impl<'a> Iterator for Round<'a> {
    type Item = Slot<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Slot<'a>> {
        let mut after = self.next.as_raw().wrapping_byte_add(self.stride);
        if after == self.end {
            // As a branch, it does not make each step wait for the comparison before it.
            rarely();
            after = self.first.as_raw();
        }
        // SAFETY: short of the end, it is a slot of the row.
        let after = unsafe { Slot::from_raw(after) };
        Some(mem::replace(&mut self.next, after))
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        const { assert!(!mem::needs_drop::<Header>()) };
        let (layout, offset) = Self::layout(self.shape, self.len, self.prefix);
        // SAFETY: `new` allocated it there with this layout, and no borrow of it remains.
        unsafe { alloc::dealloc(self.first.as_ptr().cast::<u8>().sub(offset), layout) };
    }
}
