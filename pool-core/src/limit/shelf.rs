//! A place for one object that keeps the object's credit while the owner is using it.
//!
//! When the limit is too small to give a shard an allowance, each get returns its credit to the
//! pool and each put borrows it again. Moving the object and moving the credit are two steps. A
//! thread that is preempted between them holds credit that nobody can use, and a few such threads
//! would make the pool refuse everything. A shelf does both in one compare-and-swap of its tag. Any
//! thread can take the shelf's object, or the credit that it keeps.
//!
//! | Tag | The shelf holds | The owner makes it | Anyone makes it |
//! |---|---|---|---|
//! | `EMPTY` | nothing | a weight | |
//! | a weight | an object | `lent` | `BARRED` |
//! | `lent`, of a weight | that much credit | the weight | `EMPTY` |
//! | `BARRED`, and a weight | an object that a thief is reading | | `EMPTY` |
//!
//! Only the owner writes the object, and only while the tag is `EMPTY` or `lent`.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use crate::queue::dequeue::Loot;
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::queue::slot::{BARRED, EMPTY, Slot, Weight, lent};
use crate::queue::slots::Slots;

pub(crate) struct Shelf(Slots);

impl Shelf {
    pub(crate) fn new(shape: &'static Shape) -> Box<Self> {
        Box::new(Self(Slots::new(shape, 1, 0)))
    }

    #[inline]
    pub(crate) fn slot(&self) -> Slot<'_> {
        self.0.first()
    }

    /// Each exchange pairs with the others, so whoever wins an object sees its bytes.
    #[inline]
    fn exchange(&self, from: usize, to: usize) -> bool {
        (self
            .slot()
            .atomic_tag()
            .compare_exchange(from, to, AcqRel, Relaxed))
        .is_ok()
    }

    /// The credit that it keeps in place of an object.
    #[inline]
    pub(crate) fn credit(&self) -> Option<Weight> {
        self.slot().tag().credit().filter(|&credit| credit > 0)
    }

    /// Takes that credit away.
    pub(crate) fn reclaim(&self) -> Option<Weight> {
        (self.credit()).filter(|&credit| self.exchange(lent(credit), EMPTY))
    }

    /// Claims the object, with its credit.
    pub(crate) fn claim(&self) -> Option<Loot<'_>> {
        let weight = self.slot().weight()?;
        // SAFETY: the exchange has won the slot, and pairs with the one that filled it.
        let loot = || unsafe { Loot::new(self.0.round(0), 1) };
        self.exchange(weight, weight | BARRED).then(loot)
    }

    /// Moves the object to `out`, and keeps its credit. Returns its weight, if there was one.
    ///
    /// # Safety
    ///
    /// The caller is the owner.
    #[inline]
    pub(crate) unsafe fn lend(&self, out: Place<'_>) -> Option<Weight> {
        let weight =
            (self.slot().weight()).filter(|&weight| self.exchange(weight, lent(weight)))?;
        // SAFETY: the exchange has won the object, and only we could overwrite it.
        unsafe { self.slot().read(out) };
        Some(weight)
    }

    /// Moves `value` here if the shelf has credit for exactly its weight, or is empty and `pay` agrees.
    ///
    /// # Safety
    ///
    /// The caller is the owner.
    #[inline(always)]
    pub(crate) unsafe fn put(
        &self,
        value: &mut Option<Object<'_>>,
        weight: Weight,
        pay: impl FnOnce() -> bool,
    ) {
        let is_paid = self.credit() == Some(weight);
        if !is_paid && !self.slot().is_empty() {
            return;
        }
        Object::offer(
            value,
            #[inline(always)]
            |from| {
                // SAFETY: nobody reads the slot until the tag is a weight, and the object then is theirs.
                unsafe { self.slot().write(from, self.0.shape) };
                if is_paid && self.exchange(lent(weight), weight) {
                    return true;
                }
                pay()
                    .then(|| self.slot().atomic_tag().store(weight, Release))
                    .is_some()
            },
        );
    }
}
