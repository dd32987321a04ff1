//! No pool: each get allocates and each put frees, by the calls that a `Box` would make.

use std::alloc::{GlobalAlloc, Layout, System, handle_alloc_error};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use mimalloc::MiMalloc;

use super::throughput::Source;

/// An allocator that has no state of its own, so that any instance frees what another allocated.
pub trait Global: GlobalAlloc + Send + Sync + 'static {
    const INSTANCE: Self;
}

impl Global for System {
    const INSTANCE: Self = System;
}

impl Global for MiMalloc {
    const INSTANCE: Self = MiMalloc;
}

pub struct Allocator<A, const ZEROED: bool>(A);

/// Owns `N` bytes from `A`.
pub struct Allocation<A: Global, const N: usize>(NonNull<MaybeUninit<[u8; N]>>, PhantomData<A>);

// SAFETY: the bytes have one owner, and both allocators let any thread free them.
unsafe impl<A: Global, const N: usize> Send for Allocation<A, N> {}

impl<A: Global, const N: usize> Drop for Allocation<A, N> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: `get` allocated the bytes from `A` with this layout.
        unsafe { A::INSTANCE.dealloc(self.0.as_ptr().cast(), Layout::new::<[u8; N]>()) };
    }
}

impl<A: Global, const ZEROED: bool, const N: usize> Source<N> for Allocator<A, ZEROED> {
    type Held<'a> = Allocation<A, N>;

    fn create(_: usize) -> Self {
        Self(A::INSTANCE)
    }

    #[inline(always)]
    fn get(&self) -> Allocation<A, N> {
        const { assert!(N > 0) };
        let layout = Layout::new::<[u8; N]>();
        // SAFETY: the layout's size is not zero.
        let bytes = unsafe {
            if ZEROED {
                self.0.alloc_zeroed(layout)
            } else {
                self.0.alloc(layout)
            }
        };
        Allocation(
            NonNull::new(bytes.cast()).unwrap_or_else(|| handle_alloc_error(layout)),
            PhantomData,
        )
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        // SAFETY: `held` owns the bytes, and is borrowed exclusively.
        unsafe { held.0.as_mut() }
    }
}
