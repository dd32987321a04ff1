//! The pooled object, and what every contender does with it.

use std::arch::asm;
use std::mem::MaybeUninit;

/// `N` boxed bytes. They start uninitialised, so that an allocator pays for no more than a pool.
pub type Object<const N: usize> = Box<MaybeUninit<[u8; N]>>;

/// Stores one byte, and makes the compiler assume that someone reads it.
///
/// Unlike `black_box`, this leaves the pointer, and any guard around it, in registers.
#[inline(always)]
pub fn touch<const N: usize>(bytes: &mut MaybeUninit<[u8; N]>) {
    const { assert!(N > 0) };
    let first = bytes.as_mut_ptr().cast::<u8>();
    // SAFETY: `first` is the first of `N > 0` bytes that are borrowed exclusively.
    unsafe { first.write(1) };
    escape(first);
}

/// Makes the compiler assume that someone reads and writes through `pointer`. Emits no instruction.
#[inline(always)]
pub fn escape(pointer: *mut u8) {
    // SAFETY: the template is a comment, so nothing is executed.
    unsafe {
        asm!("/* {0} */", in(reg) pointer.expose_provenance(), options(nostack, preserves_flags))
    };
}

/// Keeps the compiler from merging a put with the get that follows it. Emits no instruction.
#[inline(always)]
pub fn opaque() {
    // SAFETY: the template is empty, so nothing is executed.
    unsafe { asm!("", options(nostack, preserves_flags)) };
}
