//! The size classes: one for each doubling from 64 bytes to 1 GiB.

pub(super) const SMALLEST: usize = 64;
pub(super) const CLASSES: usize = 25;
/// Up to this size, a new buffer is as large as its class.
const COARSE: usize = 4 << 10;

/// The size of the largest buffer in `class`.
pub(super) const fn bytes_of(class: usize) -> usize {
    SMALLEST << class
}

/// The class of a request or a buffer of this size. It may be beyond the last.
#[inline(always)]
pub(super) fn class_for(bytes: usize) -> usize {
    let below = bytes.saturating_sub(1) | (SMALLEST - 1);
    (below.ilog2() + 1 - SMALLEST.ilog2()) as usize
}

/// The size of a new buffer for a request, unless that is beyond the last class.
pub(super) fn rounded(request: usize) -> Option<usize> {
    let class = Some(class_for(request)).filter(|&class| class < CLASSES)?;
    Some(match bytes_of(class) {
        whole @ ..=COARSE => whole,
        whole => request.next_multiple_of(whole / 8),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_buffer_stays_in_its_class_and_wastes_at_most_a_quarter() {
        assert_eq!((class_for(0), bytes_of(CLASSES - 1)), (0, 1 << 30));
        for class in 0..CLASSES - 1 {
            let bytes = bytes_of(class);
            assert_eq!((class_for(bytes), rounded(bytes)), (class, Some(bytes)));
            let above = rounded(bytes + 1).unwrap();
            assert_eq!(
                (class_for(bytes + 1), class_for(above)),
                (class + 1, class + 1)
            );
            assert!(above <= COARSE || above == bytes + bytes / 4);
        }
        assert_eq!((rounded((1 << 30) + 1), rounded(usize::MAX)), (None, None));
    }
}
