//! A fixed ring. Its owner pushes and pops at the head, and thieves take from the tail.
//!
//! The head is a pointer, `top`, to the slot that the next push fills. The caller keeps it, so that
//! it can lie beside the owner's other data. The tail is a 64-bit word: its low bits are the index
//! of the oldest slot, and the rest is a version.
//!
//! | To | Do |
//! |---|---|
//! | push | Fill the slot, then raise `top`. |
//! | steal | Read the tail word, then `top`. Advance the word by an *exchange* (a compare-and-swap). Read the slots, and clear their tags. |
//! | pop | Lower `top`, then raise the word's version by an exchange. |
//!
//! # Proof that no slot is claimed twice
//!
//! 1. The exchanges have one order, and each changes the word. So a steal succeeds only if no other
//!    steal or pop has finished since it read the word.
//! 2. A pop lowers `top` before its exchange, so a steal that comes later sees the lower `top`.
//! 3. A steal that comes earlier may have read the higher `top`, and taken the same slot. The pop's
//!    exchange then fails, and the new word shows it that nothing is left.
//!
//! # Holes
//!
//! A thief can be preempted between its exchange and its read. If the owner comes round to that slot
//! meanwhile, it bars the slot and moves past it. That leaves a *hole*: a position between tail and
//! head with no object, which whoever claims it throws away. Without holes, a nearly empty ring would
//! count as full, and its chain would keep doubling.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::shape::Shape;
use super::slot::{Claim, Header, Slot};
use super::slots::{Round, Slots};
use crate::base::sync::{AtomicPtr, AtomicU32, AtomicU64};

/// The most slots in a dequeue, which leaves the version 34 bits.
pub(super) const MAX_CAPACITY: usize = 1 << 30;
/// Two slots always stay free. The first makes a full ring look different from an empty one. The
/// second is for a pop that loses the last object to a thief: `top` is then briefly one below the
/// tail, which must also read as empty.
const SPARE: usize = 2;

/// Where a dequeue's head is kept. Only the owner stores to it, always with a release, which pairs
/// with a thief's acquire.
pub(crate) type Top = AtomicPtr<Header>;

/// A value of the tail word.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Tail(u64);

pub(super) struct Dequeue {
    /// Anyone changes it, and only by an exchange.
    tail: AtomicU64,
    /// The low half of the word, as the owner's last pop left it. Only the owner uses it.
    expected: AtomicU32,
    /// The owner counts a hole when it makes one, and whoever claims it takes it off again.
    holes: AtomicU32,
    /// Their number is a power of two.
    pub(super) slots: Slots,
}

/// A thief's reading was outdated, or its exchange won only a hole.
pub(super) struct Retry;

impl Dequeue {
    pub(super) fn new(shape: &'static Shape, capacity: usize) -> Self {
        assert!(capacity.is_power_of_two() && (2 * SPARE..=MAX_CAPACITY).contains(&capacity));
        Self {
            tail: AtomicU64::new(0),
            expected: AtomicU32::new(0),
            holes: AtomicU32::new(0),
            slots: Slots::new(shape, capacity as u32, 0),
        }
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(super) fn tail(&self) -> Tail {
        // Acquire pairs with each exchange, and so shows the `top` that a pop has lowered.
        Tail(self.tail.load(Acquire))
    }

    #[inline]
    fn exchange(&self, tail: Tail, step: usize) -> bool {
        let next = tail.0.wrapping_add(step as u64);
        (self.tail.compare_exchange(tail.0, next, AcqRel, Relaxed)).is_ok()
    }

    /// The number of objects and holes.
    #[inline]
    fn span(&self, tail: Tail, top: *mut Header) -> usize {
        let span = self
            .slots
            .wrap(self.slots.index(top).wrapping_sub(tail.0 as usize));
        if span > self.capacity() - SPARE {
            0
        } else {
            span
        }
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(super) fn len(&self, top: *mut Header) -> usize {
        (self.span(self.tail(), top)).saturating_sub(self.holes.load(Relaxed) as usize)
    }

    /// Whether there may be a hole between the tail and `top`. It misses none: a hole is counted
    /// before `top` moves past it, and the count drops only after the hole has been claimed.
    #[inline]
    pub(super) fn has_holes(&self) -> bool {
        // Acquire pairs with the releases that take one off.
        self.holes.load(Acquire) != 0
    }

    /// If it is `true`, a steal would find nothing. It does not read `top`, whose cache line the owner
    /// keeps writing.
    #[inline]
    pub(super) fn looks_empty(&self) -> bool {
        let tail = self.tail();
        // Another thief may have taken this slot since we read the tail, which would make the ring
        // look empty. That thief changed the tail word first, so reading the word again detects it.
        self.slots.get(tail.0 as usize).is_empty() && !self.has_holes() && self.tail() == tail
    }

    /// Each slot that holds an object, oldest first.
    pub(super) fn full_slots(&self, top: *mut Header) -> impl Iterator<Item = Slot<'_>> {
        let tail = self.tail();
        let positions = (0..self.span(tail, top)).map(move |n| n.wrapping_add(tail.0 as usize));
        (positions.map(|it| self.slots.get(it))).filter(|slot| slot.weight().is_some())
    }

    /// Claims the oldest objects, up to `most`. It leaves the newest `withheld` alone.
    ///
    /// # Safety
    ///
    /// `top` was read, with an acquire, after `tail`. Until the tail word changes, the owner takes no
    /// object without an exchange, other than the withheld ones.
    #[inline]
    pub(super) unsafe fn try_claim_tail(
        &self,
        tail: Tail,
        top: *mut Header,
        withheld: usize,
        most: usize,
    ) -> Result<Option<Loot<'_>>, Retry> {
        let wanted = self.span(tail, top).saturating_sub(withheld).min(most);
        if wanted == 0 {
            // Beside an outdated tail, a `top` that has come round the ring looks like an empty one.
            return (self.tail() == tail).then_some(None).ok_or(Retry);
        }
        // Count the objects before the exchange. Once we own the slots, the owner may bar any of
        // them, and a barred object looks like a hole.
        let next = tail.0 as usize;
        let is_object = |&n: &usize| self.slots.get(next.wrapping_add(n)).weight().is_some();
        let left = if self.has_holes() {
            (0..wanted).take_while(is_object).count()
        } else {
            wanted
        };
        if !self.exchange(tail, left.max(1)) {
            return Err(Retry);
        }
        if left == 0 {
            self.holes.fetch_sub(1, Release);
            return Err(Retry);
        }
        // SAFETY: the exchange has won the slots, and `top` was raised after they were filled.
        Ok(Some(unsafe { Loot::new(self.slots.round(next), left) }))
    }
}

/// For the owner, whose `top` points into this dequeue.
impl Dequeue {
    /// The number of empty slots from `top` on, up to `most`. It wraps `top` round and moves it past
    /// holes if need be, so it is zero only if the ring is full.
    #[inline(always)]
    pub(super) fn room(&self, top: &Top, most: usize) -> usize {
        loop {
            let head = self.slots.wrap(self.slots.index(top.load(Relaxed)));
            top.store(self.slots.pointer(head), Release);
            let free = self.capacity() - SPARE - self.span(self.tail(), self.slots.pointer(head));
            let ahead = self
                .slots
                .round(head)
                .take(free.min(most).min(self.capacity() - head));
            let room = ahead.take_while(|slot| slot.is_empty()).count();
            if room > 0 || free == 0 {
                return room;
            }
            if self.slots.get(head).bar() {
                self.holes.fetch_add(1, Relaxed);
                top.store(self.slots.pointer(head + 1), Release);
            }
        }
    }

    /// Claims the newest object, and says whether no thief has come since the last pop.
    ///
    /// # Safety
    ///
    /// The caller is the owner.
    #[inline]
    pub(super) unsafe fn pop(&self, top: &Top) -> Option<(Claim<'_>, bool)> {
        let mut above = top.load(Relaxed);
        loop {
            let tail = self.tail();
            if self.span(tail, above) == 0 {
                // An earlier round may have lowered it.
                if top.load(Relaxed) != above {
                    top.store(above, Release);
                }
                return None;
            }
            let newest = self.slots.wrap(self.slots.index(above).wrapping_sub(1));
            top.store(self.slots.pointer(newest), Release);
            let calm = tail.0 as u32 == self.expected.load(Relaxed);
            if !self.fail_steals(tail) {
                continue;
            }
            // SAFETY: the exchange won the slot, by the proof above, and an owner filled it.
            if let Some(claim) = unsafe { self.slots.get(newest).try_claim(1) } {
                return Some((claim, calm));
            }
            self.holes.fetch_sub(1, Release);
            above = self.slots.pointer(newest);
        }
    }

    /// Raises the version, so that each steal in progress fails. Returns `false` if the word is no
    /// longer `tail`.
    #[inline]
    pub(super) fn fail_steals(&self, tail: Tail) -> bool {
        let step = self.capacity();
        let won = self.exchange(tail, step);
        if won {
            (self.expected).store(tail.0.wrapping_add(step as u64) as u32, Relaxed);
        }
        won
    }

    /// The slots from `top` down to the tail or the start of the ring, newest first.
    #[inline]
    pub(super) fn below(
        &self,
        tail: Tail,
        top: *mut Header,
    ) -> impl ExactSizeIterator<Item = Slot<'_>> {
        let head = self.slots.index(top);
        (head.saturating_sub(self.span(tail, top))..head)
            .rev()
            .map(|it| self.slots.get(it))
    }
}

/// The objects that one steal has won, oldest first. There is at least one, and all must be taken.
#[must_use]
pub(crate) struct Loot<'a> {
    slots: Round<'a>,
    left: usize,
}

impl<'a> Loot<'a> {
    /// # Safety
    ///
    /// The caller has won the objects in the first `left` of `slots`, and their fills happen before
    /// this call.
    #[inline]
    pub(crate) unsafe fn new(slots: Round<'a>, left: usize) -> Self {
        Self { slots, left }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.left
    }
}

impl<'a> Iterator for Loot<'a> {
    type Item = Claim<'a>;

    #[inline]
    fn next(&mut self) -> Option<Claim<'a>> {
        self.left = self.left.checked_sub(1)?;
        // SAFETY: the caller of `new` has won the slot.
        Some(unsafe { self.slots.next()?.claim_stolen() })
    }
}
