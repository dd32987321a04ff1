//! Room for one object, and the right to take it out.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::base::own::copy;
use crate::base::sync::{AtomicUsize, UnsafeCell};

/// What an object counts for against its pool's limit: its size under a byte limit, and otherwise 1.
/// It is never zero.
pub(crate) type Weight = usize;

/// The most that a cached object weighs.
pub(crate) const MAX_WEIGHT: Weight = usize::MAX >> 2;

pub(super) const EMPTY: usize = 0;
/// Set in the tag of a slot that can be neither filled nor claimed.
pub(super) const BARRED: usize = 1 << (usize::BITS - 1);

/// The tag of a slot that holds no object, but still holds `weight` of the pool's limit (its
/// *credit*), so that the next put need not pay for it. The tag is the negated weight, so `lent(0)`
/// is [`EMPTY`]. Slots in a ring never have this tag.
#[inline(always)]
pub(super) const fn lent(weight: Weight) -> usize {
    weight.wrapping_neg()
}

/// One reading of a slot's tag.
#[derive(Clone, Copy)]
pub(crate) struct Tag(usize);

impl Tag {
    #[inline(always)]
    pub(crate) fn is_full(self) -> bool {
        self.0 as isize > 0
    }

    /// The credit that the slot keeps: `Some(0)` if it is empty, and `None` if it is full or
    /// barred.
    #[inline(always)]
    pub(crate) fn credit(self) -> Option<Weight> {
        Some(self.0.wrapping_neg()).filter(|&credit| credit <= MAX_WEIGHT)
    }

    /// Whether the slot keeps exactly `weight` of credit. Check `is_full` first: a huge weight
    /// negates to the tag of a full slot. The weight `BARRED` negates to itself, and would match a
    /// closed slot.
    #[inline(always)]
    pub(crate) fn keeps(self, weight: Weight) -> bool {
        self.0 == lent(weight) && weight != BARRED
    }
}

/// A slot does not drop its object. The generation does that, so that it can carry on after a panic.
#[repr(C)]
pub(crate) struct Slot<T> {
    /// What the slot holds: [`EMPTY`], the weight of its object, [`lent`] credit with no object, or
    /// a value with [`BARRED`] set. It is written after the object is copied in, and again after
    /// the object is copied out.
    pub(super) tag: AtomicUsize,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: an object is moved in by one thread and out by one thread, and is never used in between.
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
        self.tag = AtomicUsize::new(BARRED);
    }

    /// Whether [`close`](Self::close) was called. Do not use it on a ring's slot, where `BARRED`
    /// marks a hole.
    pub(crate) fn is_closed(&self) -> bool {
        self.tag.load(Relaxed) == BARRED
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        // Acquire pairs with the release in `Claim::finish`: the last object has been read.
        self.tag.load(Acquire) == EMPTY
    }

    /// The weight of the object, or `None` if the slot is empty, barred or only keeps credit.
    #[inline(always)]
    pub(crate) fn weight(&self) -> Option<Weight> {
        Some(self.tag.load(Relaxed)).filter(|&tag| tag as isize > 0)
    }

    #[inline(always)]
    pub(crate) fn tag(&self) -> Tag {
        Tag(self.tag.load(Relaxed))
    }

    /// Records that the slot keeps `credit`. Call it only on a private slot that holds no object.
    #[inline(always)]
    pub(crate) fn set_credit(&self, credit: Weight) {
        self.tag.store(lent(credit), Relaxed);
    }

    /// Marks a slot that a thief has claimed but not yet read, so that nobody fills or claims it.
    /// Returns `false` if the thief has finished, and the slot is empty.
    pub(super) fn bar(&self) -> bool {
        let barred = |tag| (tag != EMPTY).then_some(tag | BARRED);
        self.tag.fetch_update(Relaxed, Relaxed, barred).is_ok()
    }

    /// Copies an object's bytes here, and leaves the tag alone.
    ///
    /// # Safety
    ///
    /// `from` is valid for reading, and nobody else is using the slot's bytes.
    #[inline(always)]
    pub(super) unsafe fn write(&self, from: *const T) {
        // SAFETY: the caller's promise.
        (self.value).with_mut(|to| unsafe { copy::<T, true>(from, to.cast()) });
    }

    /// Copies the object's bytes to `out`, and leaves the tag alone.
    ///
    /// # Safety
    ///
    /// Nobody is writing them.
    #[inline(always)]
    pub(super) unsafe fn read(&self, out: &mut MaybeUninit<T>) {
        // SAFETY: the caller's promise.
        self.with_object(|from| unsafe { copy::<T, false>(from, out.as_mut_ptr()) });
    }

    /// # Safety
    ///
    /// The caller has seen that the slot holds no object, and nobody else may fill it. `from` is an object to move.
    #[inline(always)]
    pub(crate) unsafe fn fill(&self, from: *const T, weight: Weight) {
        // SAFETY: the caller's promise.
        unsafe { self.write(from) };
        self.tag.store(weight, Relaxed);
    }

    /// Calls `read` with the address of the object.
    #[inline(always)]
    pub(super) fn with_object(&self, read: impl FnOnce(*const T)) {
        self.value.with(|object| read(object.cast()));
    }

    /// Whether it holds an object that weighs at least `least`, which is from 1 to [`MAX_WEIGHT`].
    #[inline(always)]
    pub(crate) fn holds(&self, least: Weight) -> bool {
        self.tag.load(Relaxed) as isize >= least as isize
    }

    /// Claims the object, if there is one.
    ///
    /// # Safety
    ///
    /// Any fill happens before this call, and nobody else may claim the object.
    #[inline(always)]
    pub(crate) unsafe fn try_claim(&self) -> Option<Claim<'_, T>> {
        let weight = self.weight()?;
        Some(Claim { slot: self, weight })
    }

    /// As [`try_claim`](Self::try_claim), for an object that [weighs enough](Self::holds).
    ///
    /// # Safety
    ///
    /// As for `try_claim`.
    #[inline(always)]
    pub(crate) unsafe fn try_claim_heavy(&self, least: Weight) -> Option<Claim<'_, T>> {
        let weight = self.tag.load(Relaxed);
        (weight as isize >= least as isize).then_some(Claim { slot: self, weight })
    }

    /// # Safety
    ///
    /// As for [`try_claim`](Self::try_claim), and the slot holds an object.
    #[inline(always)]
    pub(crate) unsafe fn claim(&self) -> Claim<'_, T> {
        let weight = self.tag.load(Relaxed);
        Claim { slot: self, weight }
    }

    /// # Safety
    ///
    /// As for [`claim`](Self::claim), but the owner may have barred the slot since the caller won it.
    #[inline(always)]
    pub(super) unsafe fn claim_stolen(&self) -> Claim<'_, T> {
        let weight = self.tag.load(Relaxed) & !BARRED;
        Claim { slot: self, weight }
    }
}

/// The right to take the object out of a full slot.
#[must_use]
pub(crate) struct Claim<'a, T> {
    pub(crate) slot: &'a Slot<T>,
    pub(crate) weight: Weight,
}

impl<T> Claim<'_, T> {
    /// Frees the slot, once the object has been copied out.
    #[inline(always)]
    pub(super) fn finish(self) -> Weight {
        // Release pairs with the acquire in `Slot::is_empty`.
        self.slot.tag.store(EMPTY, Release);
        self.weight
    }

    /// Moves the object to `out`, and returns its weight. Returning the object instead would copy a
    /// large one through each caller.
    #[inline(always)]
    pub(crate) fn take_into(self, out: &mut MaybeUninit<T>) -> Weight {
        // SAFETY: the slot is full, and this claim is the only one.
        unsafe { self.slot.read(out) };
        self.finish()
    }

    /// As [`take_into`](Self::take_into), but the slot keeps the object's credit.
    #[inline(always)]
    pub(crate) fn lend(self, out: &mut MaybeUninit<T>) {
        // SAFETY: the slot is full, and this claim is the only one.
        unsafe { self.slot.read(out) };
        self.slot.set_credit(self.weight);
    }

    /// Drops the object where it lies. Nothing may use the slot afterwards.
    pub(crate) fn drop_object(self) {
        // SAFETY: the slot is full, and this claim is the only one.
        (self.slot.value).with_mut(|value| unsafe { (*value).assume_init_drop() });
    }
}
