//! The sizes of the classes: each power of two from 64 bytes to 4 KiB, and then four to each doubling,
//! up to 1 GiB.

const SMALLEST: usize = 64;
/// The last class that is twice the one before it.
const COARSE: usize = 6;
pub(super) const CLASSES: usize = COARSE + 1 + 4 * 18;

pub(super) const fn bytes_of(class: usize) -> usize {
    if class <= COARSE {
        return SMALLEST << class;
    }
    let step = class - COARSE;
    ((SMALLEST << COARSE) / 4 * (4 + step % 4)) << (step / 4)
}

/// The smallest class with room for `bytes`. It may be beyond the last.
#[inline(always)]
pub(super) fn class_for(bytes: usize) -> usize {
    let below = bytes.max(SMALLEST) - 1;
    let (doublings, coarse) = (below.ilog2() as usize, bytes_of(COARSE).ilog2() as usize);
    if doublings < coarse {
        return doublings + 1 - SMALLEST.ilog2() as usize;
    }
    COARSE + 1 + 4 * (doublings - coarse) + (below >> (doublings - 2)) % 4
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_next_class_and_wastes_at_most_a_quarter() {
        assert_eq!((class_for(0), bytes_of(CLASSES - 1)), (0, 1 << 30));
        for class in 0..CLASSES - 1 {
            let (bytes, next) = (bytes_of(class), bytes_of(class + 1));
            assert_eq!((class_for(bytes), class_for(bytes + 1)), (class, class + 1));
            assert!(next <= 4096 || next - bytes <= bytes / 4);
        }
        assert!(class_for(usize::MAX) >= CLASSES);
    }
}
