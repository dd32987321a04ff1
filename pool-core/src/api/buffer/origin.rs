//! What a lease remembers for its way back.

use super::bins::BINS;
use super::sizes::{CLASSES, bytes_of};

/// In place of a bin, for a buffer that was leased at a size which is not pooled.
pub(super) const UNPOOLED: usize = BINS;

const BIN: usize = 0x7f;
const DISCARDED: usize = 0x80;
const ONE_ROTATION: usize = 0x100;
const _: () = assert!(UNPOOLED < BIN);

/// It has two words, so that it stays in registers in a *steady* lease: one whose buffer comes from its own
/// class, and goes back at the same size.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    /// Bits 0 to 6 are the bin that the buffer came from, or was made for. Bit 7 is `DISCARDED`. For a
    /// grown buffer, the rest say how many rotations there had been when it was lent. So in a steady
    /// lease, the tag is just the bin.
    tag: usize,
    /// Its size when it was leased.
    pub(super) bytes: usize,
}

impl Origin {
    /// A buffer that was not leased.
    pub(super) const FOREIGN: Self = Self::new(UNPOOLED + 1, usize::MAX);

    #[inline(always)]
    pub(super) const fn new(bin: usize, bytes: usize) -> Self {
        Self { tag: bin, bytes }
    }

    /// A grown buffer that is lent to a lease of `class`. `rotations` is the present count.
    pub(super) fn grown(class: usize, bytes: usize, rotations: usize) -> Self {
        let tag = (class + CLASSES) | rotations.wrapping_mul(ONE_ROTATION);
        Self { tag, bytes }
    }

    pub(super) fn bin(self) -> usize {
        self.tag & BIN
    }

    /// The class to which an inlined put may return the buffer, if that now has this many `bytes`.
    #[inline(always)]
    pub(super) fn steady_class(self, bytes: usize) -> Option<usize> {
        (self.tag < CLASSES && bytes == self.bytes).then_some(self.tag)
    }

    /// The size of the lease's class, if it was served with a larger buffer that had grown.
    pub(super) fn outgrown(self) -> Option<usize> {
        let class = self.bin().checked_sub(CLASSES)?;
        (class < CLASSES).then(|| bytes_of(class))
    }

    /// Whether a collect has passed since a grown buffer was lent. `rotations` is the present count.
    pub(super) fn predates(self, rotations: usize) -> bool {
        self.tag & !(BIN | DISCARDED) != rotations.wrapping_mul(ONE_ROTATION)
    }

    /// Has the pool free the buffer when the lease ends.
    #[inline]
    pub(super) fn discard(&mut self) {
        self.tag |= DISCARDED;
    }

    pub(super) fn is_discarded(self) -> bool {
        self.tag & DISCARDED != 0
    }
}
