//! What a buffer pool does to the memory of one `Vec`.

use std::alloc::{self, Layout};
use std::mem::{self, MaybeUninit};
use std::ptr::{self, NonNull};

use crate::base::unwind::Panics;

/// An empty `Vec` of exactly this capacity, whose bytes are `zeroed` if that is asked for. The system
/// then need not touch its pages.
pub(super) fn allocate<T>(capacity: usize, zeroed: bool) -> Option<Vec<T>> {
    let layout = Layout::array::<T>(capacity).ok()?;
    if layout.size() == 0 {
        return Some(Vec::new());
    }
    let allocate = if zeroed {
        alloc::alloc_zeroed
    } else {
        alloc::alloc
    };
    // SAFETY: the layout is not empty.
    let start = NonNull::new(unsafe { allocate(layout) })?;
    // SAFETY: the global allocator gave it for an array of so many `T`s.
    Some(unsafe { Vec::from_raw_parts(start.as_ptr().cast(), 0, capacity) })
}

/// As [`Vec::clear`], but a destructor that panics costs only its own element.
#[inline(always)]
pub(super) fn clear<T>(buffer: &mut Vec<T>, panics: &mut Panics) {
    let len = buffer.len();
    // SAFETY: the elements are dropped below.
    unsafe { buffer.set_len(0) };
    if mem::needs_drop::<T>() {
        for element in &mut buffer.spare_capacity_mut()[..len] {
            // SAFETY: it was an element, and the `Vec` has given it up.
            panics.contain(|| unsafe { element.assume_init_drop() });
        }
    }
}

/// Zeroes the spare capacity, by stores that the compiler may not remove.
pub(super) fn wipe<T>(buffer: &mut Vec<T>) {
    // SAFETY: any bytes are valid as either type.
    let (_, bytes, _) = unsafe {
        buffer
            .spare_capacity_mut()
            .align_to_mut::<MaybeUninit<u8>>()
    };
    // SAFETY: as above.
    let (head, words, tail) = unsafe { bytes.align_to_mut::<MaybeUninit<usize>>() };
    for word in words {
        // SAFETY: it is a reference.
        unsafe { ptr::write_volatile(word, MaybeUninit::new(0)) };
    }
    for byte in head.iter_mut().chain(tail) {
        // SAFETY: as above.
        unsafe { ptr::write_volatile(byte, MaybeUninit::new(0)) };
    }
}
