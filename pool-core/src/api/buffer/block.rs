//! The memory of a `Vec`, without its type.

use std::alloc::{self, Layout};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::{self, NonNull};
use std::slice;

/// Owns an allocation of the global allocator, which is not empty and holds no element.
pub(super) struct Block {
    start: NonNull<u8>,
    layout: Layout,
}

impl Block {
    /// If it is to be `zeroed`, the system need not touch its pages. `None` if `bytes` is zero, or more
    /// than can be had.
    pub(super) fn allocate(bytes: usize, align: usize, zeroed: bool) -> Option<Self> {
        let layout = Layout::from_size_align(bytes, align)
            .ok()
            .filter(|_| bytes > 0)?;
        let allocate = if zeroed {
            alloc::alloc_zeroed
        } else {
            alloc::alloc
        };
        // SAFETY: the layout is not empty.
        let start = NonNull::new(unsafe { allocate(layout) })?;
        Some(Self { start, layout })
    }

    /// # Safety
    ///
    /// The caller gives up an allocation with this size, which is not zero, and this alignment.
    pub(super) unsafe fn from_raw(start: NonNull<u8>, bytes: usize, align: usize) -> Self {
        // SAFETY: it is the layout of an allocation.
        let layout = unsafe { Layout::from_size_align_unchecked(bytes, align) };
        Self { start, layout }
    }

    #[inline]
    pub(super) fn into_raw(self) -> NonNull<u8> {
        ManuallyDrop::new(self).start
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.layout.size()
    }

    pub(super) fn align(&self) -> usize {
        self.layout.align()
    }

    /// Enlarges it. If it is to be `zeroed`, a new block replaces it, as that touches no page. Returns
    /// `false`, and changes nothing, if `bytes` is zero or more than can be had.
    pub(super) fn enlarge(&mut self, bytes: usize, zeroed: bool) -> bool {
        if zeroed {
            return Self::allocate(bytes, self.align(), true)
                .map(|new| *self = new)
                .is_some();
        }
        let Some(layout) = Layout::from_size_align(bytes, self.layout.align())
            .ok()
            .filter(|_| bytes > 0)
        else {
            return false;
        };
        // SAFETY: the block has the old layout, and the new one is valid and not empty.
        let start = unsafe { alloc::realloc(self.start.as_ptr(), self.layout, bytes) };
        NonNull::new(start)
            .map(|start| (self.start, self.layout) = (start, layout))
            .is_some()
    }

    /// Zeroes it, by stores that the compiler may not remove.
    pub(super) fn wipe(&mut self) {
        let start = self.start.as_ptr().cast::<MaybeUninit<u8>>();
        // SAFETY: the block is ours, and any bytes are valid as either type.
        let (head, words, tail) = unsafe {
            slice::from_raw_parts_mut(start, self.bytes()).align_to_mut::<MaybeUninit<usize>>()
        };
        for word in words {
            // SAFETY: it is a reference.
            unsafe { ptr::write_volatile(word, MaybeUninit::new(0)) };
        }
        for byte in head.iter_mut().chain(tail) {
            // SAFETY: it is a reference.
            unsafe { ptr::write_volatile(byte, MaybeUninit::new(0)) };
        }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout, and is ours.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) };
    }
}
