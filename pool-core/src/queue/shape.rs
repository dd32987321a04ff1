//! All that the core knows of a pooled type.

use std::mem::MaybeUninit;
use std::ptr;

use super::slot::Header;
use crate::base::tuning::BATCH_BYTES;

/// A copy of this type keeps padding bytes, and the provenance of pointers.
type Word = MaybeUninit<*const ()>;

/// An object of up to this size may be worth keeping in registers.
pub(crate) const SMALL: usize = 8 * size_of::<Word>();

/// A type's layout and destructor. In an inlined step it is a constant, and so costs nothing.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) size: usize,
    /// The alignment of the object in a slot. It suits the slot's header too.
    pub(super) align: usize,
    /// The distance from one slot of a ring to the next.
    pub(crate) stride: usize,
    /// The slots in a stolen batch.
    pub(crate) batch: usize,
    /// The size in words, if it is copied word by word, and otherwise zero.
    words: usize,
    /// `stride` is an odd number times two to this power.
    shift: u32,
    /// That odd number times this is 1, in wrapping arithmetic.
    inverse: usize,
    pub(super) drop: unsafe fn(*mut u8),
}

impl Shape {
    /// The core moves objects between threads and keeps them for any time, hence the bounds.
    #[inline(always)]
    pub(crate) const fn of<T: Send + 'static>() -> &'static Self {
        /// # Safety
        ///
        /// `object` is a `T` that nothing uses again.
        unsafe fn drop<T>(object: *mut u8) {
            // SAFETY: the caller gives the `T` up.
            unsafe { object.cast::<T>().drop_in_place() }
        }

        const { &Self::new(size_of::<T>(), align_of::<T>(), drop::<T>) }
    }

    const fn new(size: usize, align: usize, drop: unsafe fn(*mut u8)) -> Self {
        let is_words = align >= align_of::<Word>() && size <= SMALL;
        let align = if align > align_of::<Header>() {
            align
        } else {
            align_of::<Header>()
        };
        let stride = (size_of::<Header>() + size).next_multiple_of(align);
        let shift = stride.trailing_zeros();
        // Newton's method: each round doubles the number of correct bits.
        let (odd, mut inverse) = (stride >> shift, 1_usize);
        while odd.wrapping_mul(inverse) != 1 {
            inverse = inverse.wrapping_mul(2_usize.wrapping_sub(odd.wrapping_mul(inverse)));
        }
        Self {
            size,
            align,
            stride,
            batch: BATCH_BYTES / stride,
            words: if is_words {
                size / size_of::<Word>()
            } else {
                0
            },
            shift,
            inverse,
            drop,
        }
    }

    /// Whether objects of the two shapes lie in slots, and are copied, in the same way.
    pub(crate) fn is_laid_out_as(&self, other: &Self) -> bool {
        (self.size, self.align, self.words) == (other.size, other.align, other.words)
    }

    /// Whether a `T` lies in a slot, and is copied, as this shape says.
    pub(super) fn describes<T>(&self) -> bool {
        self.is_laid_out_as(&const { Self::new(size_of::<T>(), align_of::<T>(), |_| ()) })
    }

    /// `bytes / stride`, for a whole number of slots. It is several times as fast as a division.
    #[inline(always)]
    pub(crate) fn slots_in(&self, bytes: usize) -> usize {
        debug_assert_eq!(bytes % self.stride, 0);
        (bytes >> self.shift).wrapping_mul(self.inverse)
    }

    /// Copies an object to memory that others will read, or from memory that others have written.
    ///
    /// A small one goes word by word. Its words were probably just stored singly, as a length is by a
    /// reset, and a wider load must wait until such stores have left the core. Volatile accesses on the
    /// memory's side keep the compiler from merging them, and leave the other side free to be registers.
    ///
    /// # Safety
    ///
    /// As for [`ptr::copy_nonoverlapping`] of one object of this shape.
    #[inline(always)]
    pub(crate) unsafe fn copy<const TO_MEMORY: bool>(&self, from: *const u8, to: *mut u8) {
        if self.words == 0 {
            // SAFETY: both places have `size` bytes. The copy is untyped, so it keeps provenance.
            return unsafe { ptr::copy_nonoverlapping(from, to, self.size) };
        }
        let (from, to, words) = (from.cast::<Word>(), to.cast::<Word>(), self.words);
        // Where the shape is no constant, a loop would cost several times as much as the copy.
        macro_rules! copy_words {
            ($($word:literal)*) => {$(
                // SAFETY: the type is aligned for words, so each place is a whole number of them.
                unsafe { copy_word::<TO_MEMORY>(from.add($word), to.add($word)) };
                if words == $word + 1 {
                    return;
                }
            )*};
        }
        const { assert!(SMALL == 8 * size_of::<Word>()) };
        copy_words!(0 1 2 3 4 5 6 7);
    }
}

/// # Safety
///
/// `from` is valid for a read, and `to` for a write.
#[inline(always)]
unsafe fn copy_word<const TO_MEMORY: bool>(from: *const Word, to: *mut Word) {
    // SAFETY: any bytes are valid as a `Word`.
    unsafe {
        if TO_MEMORY {
            to.write_volatile(from.read());
        } else {
            to.write(from.read_volatile());
        }
    }
}
