//! Moves objects without needless copies: for a small one, they cost more than the rest of the pool.

use std::mem::{ManuallyDrop, MaybeUninit};
use std::ops::{Deref, DerefMut};

/// Owns an object that stays where its last owner left it.
pub(crate) struct Own<'a, T>(&'a mut ManuallyDrop<T>);

impl<'a, T> Own<'a, T> {
    /// # Safety
    ///
    /// `place` must hold an object, which the caller neither uses nor drops again.
    #[inline(always)]
    pub(crate) unsafe fn new(place: &'a mut ManuallyDrop<T>) -> Self {
        Self(place)
    }

    /// # Safety
    ///
    /// As for [`new`](Self::new).
    #[inline(always)]
    pub(crate) unsafe fn in_filled(place: &'a mut MaybeUninit<T>) -> Self {
        // SAFETY: it holds a `T`, and the two wrappers have its layout.
        Self(unsafe { &mut *place.as_mut_ptr().cast() })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn with<R>(value: T, f: impl FnOnce(Own<'_, T>) -> R) -> R {
        f(Own(&mut ManuallyDrop::new(value)))
    }

    /// Gives up the object, which the caller must move out of its place within `'a`.
    #[inline(always)]
    pub(crate) fn into_raw(self) -> *const T {
        let this = ManuallyDrop::new(self);
        &raw const **this.0
    }

    #[inline(always)]
    pub(crate) fn take(self) -> T {
        // SAFETY: `into_raw` gives the object up.
        unsafe { self.into_raw().read() }
    }

    /// Readies the object for a function that is not inlined. A small one moves to `place`, as a place
    /// whose address escapes on one branch is kept in memory on all of them.
    #[inline(always)]
    pub(crate) fn spill(self, place: &'a mut MaybeUninit<T>) -> Self {
        if const { !is_small::<T>() } {
            return self;
        }
        // SAFETY: it is an object to move, and `place` then holds it.
        unsafe {
            copy::<T, true>(self.into_raw(), place.as_mut_ptr());
            Self::in_filled(place)
        }
    }
}

impl<T> Deref for Own<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.0
    }
}

impl<T> DerefMut for Own<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        self.0
    }
}

impl<T> Drop for Own<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: we own the object, and nobody uses it again.
        unsafe { ManuallyDrop::drop(self.0) };
    }
}

/// The object that `fill` writes, if it returns `true`.
///
/// # Safety
///
/// It returns `true` only if it has written one.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) unsafe fn filled<T>(fill: impl FnOnce(&mut MaybeUninit<T>) -> bool) -> Option<T> {
    let mut value = MaybeUninit::uninit();
    if !fill(&mut value) {
        return None;
    }
    // SAFETY: the caller's promise.
    Some(unsafe { value.as_ptr().read() })
}

/// Has `fill`, which is not inlined, write `out`, and yet lets a small `out` stay in registers.
#[inline(always)]
pub(crate) fn fill_by_call<T, R>(
    out: &mut MaybeUninit<T>,
    fill: impl FnOnce(&mut MaybeUninit<T>) -> R,
) -> R {
    if const { is_small::<T>() } {
        let mut place = MaybeUninit::<T>::uninit();
        let result = fill(&mut place);
        // SAFETY: both are places for a `MaybeUninit<T>`, which may hold anything.
        unsafe { copy::<_, false>(&place, out) };
        result
    } else {
        fill(out)
    }
}

/// Whether an object may be worth keeping in registers.
#[inline(always)]
const fn is_small<T>() -> bool {
    size_of::<T>() <= 64
}

/// Copies an object to memory that others will read, or from memory that others have written.
///
/// A small one goes word by word. Its words were probably just stored singly, as a length is by a
/// reset, and a wider load must wait until such stores have left the core. Volatile accesses on the
/// memory's side keep the compiler from merging them, and leave the other side free to be registers.
///
/// # Safety
///
/// As for [`std::ptr::copy_nonoverlapping`] of one `T`.
#[inline(always)]
pub(crate) unsafe fn copy<T, const TO_MEMORY: bool>(from: *const T, to: *mut T) {
    /// It carries padding, and the provenance of pointers.
    type Word = MaybeUninit<*const ()>;

    let words = size_of::<T>() / size_of::<Word>();
    if align_of::<T>() < align_of::<Word>() || words < 2 || !is_small::<T>() {
        // SAFETY: the caller's promise.
        return unsafe { to.copy_from_nonoverlapping(from, 1) };
    }
    for word in 0..words {
        // SAFETY: both places are aligned for words, so each is a whole number of them.
        unsafe {
            let (from, to) = (from.cast::<Word>().add(word), to.cast::<Word>().add(word));
            if TO_MEMORY {
                to.write_volatile(from.read());
            } else {
                to.write(from.read_volatile());
            }
        }
    }
}
