//! The one source of every choice in a run.

use std::cell::Cell;

thread_local!(static STATE: Cell<u64> = const { Cell::new(0) });

pub(super) fn start_from(seed: u64) {
    STATE.set(seed);
}

/// A number in `0..end`, by SplitMix64.
pub(super) fn below(end: usize) -> usize {
    let mut bits = STATE.get().wrapping_add(0x9e37_79b9_7f4a_7c15);
    STATE.set(bits);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    ((u128::from(bits ^ (bits >> 31)) * end as u128) >> 64) as usize
}

pub(super) fn one_in(times: usize) -> bool {
    below(times) == 0
}

pub(super) fn pick<T: Copy>(choices: &[T]) -> T {
    choices[below(choices.len())]
}
