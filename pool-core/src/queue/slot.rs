//! Room for one object, and the right to take it out.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::base::own::{Own, copy};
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
/// The tag of a slot that has nothing to take, and yet no room.
const CLOSED: usize = 2;

/// What a slot held when it was looked at.
#[derive(Clone, Copy)]
pub(crate) struct Tag(usize);

impl Tag {
    #[inline(always)]
    pub(crate) fn weight(self) -> Option<Weight> {
        (self.0 & FULL != 0).then_some(self.0 / ONE_WEIGHT)
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self.0 == EMPTY
    }

    #[inline(always)]
    pub(crate) fn is_closed(self) -> bool {
        self.0 == CLOSED
    }

    /// Whether a slot outside a ring holds a weightless object: the commonest case, in one test.
    #[inline(always)]
    pub(crate) fn is_weightless(self) -> bool {
        self.0 == FULL
    }
}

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

    /// Keeps an empty slot from ever being filled.
    pub(crate) fn close(&mut self) {
        self.tag = AtomicUsize::new(CLOSED);
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        // Acquire pairs with `Claim::take`: a thief has finished reading.
        self.tag.load(Acquire) == EMPTY
    }

    #[inline(always)]
    pub(crate) fn tag(&self) -> Tag {
        Tag(self.tag.load(Relaxed))
    }

    /// The weight of the object, if there is one.
    #[inline(always)]
    pub(crate) fn peek(&self) -> Option<Weight> {
        self.tag().weight()
    }

    #[inline(always)]
    pub(super) fn was_filled_in(&self, odd_lap: bool) -> bool {
        // Pairs with the release in `fill`, and with the owner's fence in `pop_shared`.
        self.tag.load(SeqCst) % ONE_WEIGHT == FULL + usize::from(odd_lap) * ODD_LAP
    }

    /// Keeps an object that a thief has claimed from looking like one that is still to be had.
    pub(super) fn pass_over(&self) {
        let passed = |tag| (tag != EMPTY).then_some(CLOSED);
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
    /// Moves the object to `out`, which keeps a large one off other stack frames. Returns its weight.
    #[inline(always)]
    pub(crate) fn take_into(self, out: &mut MaybeUninit<T>) -> Weight {
        let to = out.as_mut_ptr();
        // SAFETY: the slot is full, only this claim may touch it, and the tag is cleared below.
        (self.slot.value).with_mut(|from| unsafe { copy::<T, false>(from.cast(), to) });
        // Release pairs with `Slot::is_empty`.
        self.slot.tag.store(EMPTY, Release);
        self.weight
    }

    /// Drops the object where it lies. Nothing may use the slot afterwards.
    pub(crate) fn drop_object(self) {
        // SAFETY: the slot is full, and only this claim may touch it.
        (self.slot.value).with_mut(|value| unsafe { (*value).assume_init_drop() });
    }
}
