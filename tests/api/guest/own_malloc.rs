//! A static program that replaces `malloc`, as mimalloc's `override` feature does. It cannot link if
//! anything asks for another function of glibc's allocator.

use ebbpool::{Pool, runtime};
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const SIZE: usize = 64 << 20;
static mut HEAP: [u8; SIZE] = [0; SIZE];
static USED: AtomicUsize = AtomicUsize::new(0);

/// Each block is new, and so zeroed.
#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    let start = USED.fetch_add(size + align, Relaxed);
    if start + size + align > SIZE {
        return ptr::null_mut();
    }
    let block = (&raw mut HEAP).cast::<u8>().wrapping_add(start);
    block.wrapping_add(block.align_offset(align)).cast()
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut c_void {
    memalign(16, size)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    malloc(count * size)
}

#[unsafe(no_mangle)]
extern "C" fn free(_: *mut c_void) {}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(old: *mut c_void, size: usize) -> *mut c_void {
    let new = malloc(size);
    if !old.is_null() && !new.is_null() {
        // SAFETY: `old` lies below `new` in the heap, so both have `size` bytes of it after them.
        unsafe { ptr::copy(old.cast::<u8>(), new.cast(), size) };
    }
    new
}

#[unsafe(no_mangle)]
extern "C" fn posix_memalign(out: &mut *mut c_void, align: usize, size: usize) -> i32 {
    *out = memalign(align, size);
    if out.is_null() { libc::ENOMEM } else { 0 }
}

fn main() {
    let pool = Pool::new(|| vec![1_u8; 16 << 10]);
    pool.prefill(2048);
    (0..2).for_each(|_| runtime::collect());
    assert_eq!((pool.stats().expiries, runtime::stats().trims), (2048, 0));
}
