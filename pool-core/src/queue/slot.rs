//! Room for one object, and the right to take it out.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::base::own::Own;
use crate::base::sync::{AtomicUsize, UnsafeCell};

/// What an object counts for against its pool's limit. It fits in a tag.
pub(crate) type Weight = usize;

/// The weight of every object in a pool with no limit.
pub(crate) const WEIGHTLESS: Weight = 0;

// The tag of a full slot, from its lowest bit: `FULL`, the parity of the ring's lap, the weight.
const EMPTY: usize = 0;
const FULL: usize = 1;
const ODD_LAP: usize = 2;
const ONE_WEIGHT: usize = 4;
/// The tag of a slot that a thief is still reading, and that the owner has passed over.
const PASSED: usize = 2;

/// It does not drop its object: the generation drains every slot, so as to survive panics.
#[repr(C)]
pub(crate) struct Slot<T> {
    /// Set by whoever fills the slot, and cleared by whoever takes the object.
    tag: AtomicUsize,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: an object is moved in by one thread and out by one thread, and never shared.
unsafe impl<T: Send> Sync for Slot<T> {}

impl<T> Slot<T> {
    pub(crate) fn new() -> Self {
        Self {
            tag: AtomicUsize::new(EMPTY),
            value: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        // Acquire pairs with `Claim::take`: a thief has finished reading.
        self.tag.load(Acquire) == EMPTY
    }

    /// The weight of the object, if there is one.
    #[inline(always)]
    pub(crate) fn peek(&self) -> Option<Weight> {
        let tag = self.tag.load(Relaxed);
        (tag & FULL != 0).then_some(tag / ONE_WEIGHT)
    }

    #[inline(always)]
    pub(super) fn was_filled_in(&self, odd_lap: bool) -> bool {
        // Pairs with the release in `fill`, and with the owner's fence in `pop_shared`.
        self.tag.load(SeqCst) % ONE_WEIGHT == FULL + usize::from(odd_lap) * ODD_LAP
    }

    /// Keeps an object that a thief has claimed from looking like one that is still to be had.
    pub(super) fn pass_over(&self) {
        let passed = |tag| (tag != EMPTY).then_some(PASSED);
        // If the thief has finished meanwhile, the slot does not look full either.
        let _ = self.tag.fetch_update(Relaxed, Relaxed, passed);
    }

    /// # Safety
    ///
    /// The caller has seen the slot empty, and nobody else may fill it.
    #[inline(always)]
    pub(crate) unsafe fn fill(&self, value: Own<'_, T>, weight: Weight, odd_lap: bool) {
        value.move_out(|from| {
            // SAFETY: `from` is an object to move, and only the caller may touch the slot.
            (self.value).with_mut(|to| unsafe { copy::<T, true>(from, to.cast()) });
        });
        let tag = weight * ONE_WEIGHT + usize::from(odd_lap) * ODD_LAP + FULL;
        self.tag.store(tag, Release);
    }

    /// # Safety
    ///
    /// The slot holds an object of this weight, whose fill happens before this call. Nobody else may
    /// claim it.
    #[inline(always)]
    pub(crate) unsafe fn claim(&self, weight: Weight) -> Claim<'_, T> {
        Claim { slot: self, weight }
    }
}

/// The right to take the object out of a full slot.
#[must_use]
pub(crate) struct Claim<'a, T> {
    slot: &'a Slot<T>,
    pub(crate) weight: Weight,
}

impl<T> Claim<'_, T> {
    /// Moves the object to `out`, which keeps a large one off other stack frames.
    #[inline(always)]
    pub(crate) fn take_into(self, out: &mut MaybeUninit<T>) {
        // SAFETY: the slot is full, only this claim may touch it, and the tag is cleared below.
        (self.slot.value)
            .with_mut(|from| unsafe { copy::<T, false>(from.cast(), out.as_mut_ptr()) });
        // Release pairs with `Slot::is_empty`.
        self.slot.tag.store(EMPTY, Release);
    }

    /// As [`take_into`](Self::take_into), for a place that holds `None`. Returns the weight.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take_as(self, out: &mut Option<T>) -> Weight {
        debug_assert!(out.is_none());
        let (mut value, weight) = (MaybeUninit::uninit(), self.weight);
        self.take_into(&mut value);
        // SAFETY: the object has just moved there. Not dropping the `None` keeps drop glue out of pins.
        unsafe { std::ptr::write(out, Some(value.assume_init())) };
        weight
    }
}

/// Copies an object into a slot or out of one.
///
/// A small one goes word by word. Its words were probably just stored singly, as a length is by a
/// reset, and a wider load must wait until such stores have left the core. Volatile accesses on the
/// slot's side keep the compiler from merging them, and leave the other side free to be registers.
///
/// # Safety
///
/// As for [`std::ptr::copy_nonoverlapping`] of one `T`.
#[inline(always)]
unsafe fn copy<T, const INTO_SLOT: bool>(from: *const T, to: *mut T) {
    /// It carries padding, and the provenance of pointers.
    type Word = MaybeUninit<*const ()>;

    let words = size_of::<T>() / size_of::<Word>();
    if align_of::<T>() < align_of::<Word>() || !(2..=8).contains(&words) {
        // SAFETY: the caller's promise.
        return unsafe { to.copy_from_nonoverlapping(from, 1) };
    }
    for word in 0..words {
        // SAFETY: both places are aligned for words, so each is a whole number of them.
        unsafe {
            let (from, to) = (from.cast::<Word>().add(word), to.cast::<Word>().add(word));
            if INTO_SLOT {
                to.write_volatile(from.read());
            } else {
                to.write(from.read_volatile());
            }
        }
    }
}
