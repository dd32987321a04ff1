//! Room for one object, and the right to take it out.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::object::Place;
use super::shape::Shape;
use crate::base::sync::{AtomicUsize, UnsafeCell};

/// What an object counts for against its pool's limit: its size under a byte limit, and otherwise 1.
/// It is never zero, and at most one above [`MAX_WEIGHT`].
pub(crate) type Weight = usize;

/// The most that a cached object weighs.
pub(crate) const MAX_WEIGHT: Weight = usize::MAX >> 2;

pub(crate) const EMPTY: usize = 0;
/// Set in the tag of a slot that can be neither filled nor claimed.
pub(crate) const BARRED: usize = 1 << (usize::BITS - 1);

/// The tag of a slot that holds no object, but still holds `weight` of the pool's limit (its
/// *credit*), so that the next put need not pay for it. The tag is the negated weight, so `lent(0)`
/// is [`EMPTY`]. Slots in a ring never have this tag.
#[inline(always)]
pub(crate) const fn lent(weight: Weight) -> usize {
    weight.wrapping_neg()
}

/// One reading of a slot's tag.
#[derive(Clone, Copy)]
pub(crate) struct Tag(usize);

impl Tag {
    /// The weight of the object, if the slot has one that weighs at least `least`.
    #[inline(always)]
    pub(crate) fn weight(self, least: Weight) -> Option<Weight> {
        if self.0 as isize >= least as isize {
            Some(self.0)
        } else {
            None
        }
    }

    /// The credit that the slot keeps: `Some(0)` if it is empty, and `None` if it is full or barred.
    #[inline(always)]
    pub(crate) fn credit(self) -> Option<Weight> {
        // The lowest tag with credit is `lent(MAX_WEIGHT)`, and `BARRED` lies below that.
        let tag = self.0 as isize;
        if tag > 0 || tag < -(MAX_WEIGHT as isize) {
            None
        } else {
            Some(self.0.wrapping_neg())
        }
    }

    /// Whether the slot keeps exactly `weight` of credit.
    #[inline(always)]
    pub(crate) fn keeps(self, weight: Weight) -> bool {
        debug_assert!((1..=MAX_WEIGHT + 1).contains(&weight));
        self.0 == lent(weight)
    }
}

/// The start of a slot. The object's bytes follow it directly.
///
/// Its alignment is 8 on every target, as a shard, which has 64-bit atomics, lies just before the header of
/// its private slot.
#[repr(C, align(8))]
pub(crate) struct Header {
    /// What the slot holds: [`EMPTY`], the weight of its object, [`lent`] credit with no object, or
    /// a value with [`BARRED`] set. It is written after the object is copied in, and again after
    /// the object is copied out.
    tag: AtomicUsize,
    /// It stands for the object's bytes, so that loom sees each read and write of them.
    bytes: UnsafeCell<()>,
}

impl Header {
    pub(super) fn new() -> Self {
        let (tag, bytes) = (AtomicUsize::new(EMPTY), UnsafeCell::new(()));
        Self { tag, bytes }
    }
}

/// A reference to a slot. It is not a `&Header`, which would not reach the object.
///
/// A slot does not drop its object. The generation does that, so that it can carry on after a panic.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a>(NonNull<Header>, PhantomData<&'a Header>);

impl<'a> Slot<'a> {
    /// # Safety
    ///
    /// `slot` came from [`Slots::pointer`](super::slots::Slots::pointer), perhaps moved by whole slots.
    /// It is one of that row, which lives for `'a`.
    #[inline(always)]
    pub(crate) unsafe fn from_raw(slot: *mut Header) -> Self {
        // SAFETY: it lies in an allocation.
        Self(unsafe { NonNull::new_unchecked(slot) }, PhantomData)
    }

    #[inline(always)]
    pub(crate) fn as_raw(self) -> *mut Header {
        self.0.as_ptr()
    }

    #[inline(always)]
    fn header(self) -> &'a Header {
        // SAFETY: its row lives for `'a`.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    fn object(self) -> *mut u8 {
        // SAFETY: the object's bytes follow, in the same allocation.
        unsafe { self.as_raw().add(1) }.cast()
    }

    #[inline(always)]
    pub(crate) fn atomic_tag(self) -> &'a AtomicUsize {
        &self.header().tag
    }

    #[inline(always)]
    pub(crate) fn tag(self) -> Tag {
        Tag(self.atomic_tag().load(Relaxed))
    }

    /// Keeps an empty slot, which nobody else has yet, from ever being filled.
    pub(crate) fn disable(self) {
        self.atomic_tag().store(BARRED, Relaxed);
    }

    /// Whether [`disable`](Self::disable) was called. Do not use it on a ring's slot, where `BARRED`
    /// marks a hole.
    pub(crate) fn is_disabled(self) -> bool {
        self.tag().0 == BARRED
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        // Acquire pairs with the release in `Claim::finish`: the last object has been read.
        self.atomic_tag().load(Acquire) == EMPTY
    }

    /// The weight of the object, or `None` if the slot is empty, barred or only keeps credit.
    #[inline(always)]
    pub(crate) fn weight(self) -> Option<Weight> {
        self.tag().weight(1)
    }

    /// Records that the slot keeps `credit`. Call it only on a private slot that holds no object.
    #[inline(always)]
    pub(crate) fn set_credit(self, credit: Weight) {
        self.atomic_tag().store(lent(credit), Relaxed);
    }

    /// Marks a slot that a thief has claimed but not yet read, so that nobody fills or claims it.
    /// Returns `false` if the thief has finished, and the slot is empty.
    pub(super) fn bar(self) -> bool {
        let barred = |tag| (tag != EMPTY).then_some(tag | BARRED);
        self.atomic_tag()
            .fetch_update(Relaxed, Relaxed, barred)
            .is_ok()
    }

    /// Copies an object's bytes here, and leaves the tag alone.
    ///
    /// # Safety
    ///
    /// `from` is an object of the slot's `shape`, and nobody else is using the slot's bytes.
    #[inline(always)]
    pub(crate) unsafe fn write(self, from: *const u8, shape: &Shape) {
        self.header().bytes.with_mut(|_| ());
        // SAFETY: the slot has room for that shape, and we have it to ourselves.
        unsafe { shape.copy::<true>(from, self.object()) };
    }

    /// The address of the object, for the caller to read at once.
    #[inline(always)]
    pub(super) fn contents(self) -> *const u8 {
        self.header().bytes.with(|_| ());
        self.object()
    }

    /// Copies the object's bytes to `out`, and leaves the tag alone.
    ///
    /// # Safety
    ///
    /// Nobody is writing them.
    #[inline(always)]
    pub(crate) unsafe fn read(self, out: Place<'_>) {
        // SAFETY: a place goes only to a pool of its shape, and the bytes stay as they are.
        unsafe { out.shape.copy::<false>(self.contents(), out.at) };
    }

    /// Moves an object here.
    ///
    /// # Safety
    ///
    /// The caller has seen that the slot holds no object, and nobody else may fill it. `from` is an
    /// object of the slot's `shape`, which the caller gives up.
    #[inline(always)]
    pub(crate) unsafe fn fill(self, from: *const u8, shape: &Shape, weight: Weight) {
        // SAFETY: nobody uses the bytes of a slot that holds no object.
        unsafe { self.write(from, shape) };
        self.atomic_tag().store(weight, Relaxed);
    }

    /// Claims the object, if there is one that weighs at least `least`.
    ///
    /// # Safety
    ///
    /// Any fill happens before this call, and nobody else may claim the object.
    #[inline(always)]
    pub(crate) unsafe fn try_claim(self, least: Weight) -> Option<Claim<'a>> {
        let weight = self.tag().weight(least)?;
        Some(Claim { slot: self, weight })
    }

    /// # Safety
    ///
    /// As for [`try_claim`](Self::try_claim), and the slot holds an object.
    #[inline(always)]
    pub(crate) unsafe fn claim(self) -> Claim<'a> {
        let weight = self.tag().0;
        Claim { slot: self, weight }
    }

    /// # Safety
    ///
    /// As for [`claim`](Self::claim), but the owner may have barred the slot since the caller won it.
    #[inline(always)]
    pub(super) unsafe fn claim_stolen(self) -> Claim<'a> {
        let weight = self.tag().0 & !BARRED;
        Claim { slot: self, weight }
    }
}

/// The right to take the object out of a full slot.
#[must_use]
pub(crate) struct Claim<'a> {
    pub(crate) slot: Slot<'a>,
    pub(crate) weight: Weight,
}

impl Claim<'_> {
    /// Frees the slot, and forgets the object. That lives on in a copy.
    #[inline(always)]
    pub(crate) fn finish(self) -> Weight {
        // Release pairs with the acquire in `Slot::is_empty`.
        self.slot.atomic_tag().store(EMPTY, Release);
        self.weight
    }

    /// Moves the object to `out`, and returns its weight.
    #[inline(always)]
    pub(crate) fn take_into(self, out: Place<'_>) -> Weight {
        // SAFETY: the slot is full, and this claim is the only one.
        unsafe { self.slot.read(out) };
        self.finish()
    }

    /// As [`take_into`](Self::take_into), but the slot keeps the object's credit.
    #[inline(always)]
    pub(crate) fn lend(self, out: Place<'_>) -> Weight {
        // SAFETY: the slot is full, and this claim is the only one.
        unsafe { self.slot.read(out) };
        self.slot.set_credit(self.weight);
        self.weight
    }

    /// Drops the object where it lies.
    ///
    /// # Safety
    ///
    /// It has this `shape`, and nothing uses the slot afterwards.
    pub(crate) unsafe fn drop_object(self, shape: &Shape) {
        self.slot.header().bytes.with_mut(|_| ());
        // SAFETY: the slot is full and aligned for the type, and this claim is the only one.
        unsafe { (shape.drop)(self.slot.object()) };
    }
}
