//! The inlined get and put, which touch only the processor's own shard and call nothing.

use super::{NO_PROCESSOR, Shard, window};
use crate::base::counts::Event;
use crate::base::sync::rarely;
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::queue::slot::{Slot, Weight};

/// The right to one such step.
pub(crate) struct InlinedStep<'pin> {
    shard: &'pin Shard,
    private: Slot<'pin>,
    window: window::Producer<'pin>,
    shape: &'static Shape,
}

impl<'pin> InlinedStep<'pin> {
    /// # Safety
    ///
    /// `private` is the private slot of a shard. Either that is [vacant](super::boxed::ShardBox::vacant),
    /// or it has this `shape` and the caller acts as its [owner](super::owner::Owner::new). In one pin
    /// the caller makes at most one get.
    #[inline(always)]
    pub(crate) unsafe fn new(private: Slot<'pin>, shape: &'static Shape) -> Self {
        // SAFETY: it is a private slot.
        let shard = unsafe { Shard::before(private) };
        debug_assert!(
            shard.id == NO_PROCESSOR || shard.memory.shape.is_laid_out_as(shape),
            "a step of the wrong shape"
        );
        // SAFETY: the caller is the one owner, or else the window is never opened.
        let window = unsafe { shard.window.producer(shape) };
        Self {
            shard,
            private,
            window,
            shape,
        }
    }

    /// Moves the object in the private slot, or else the newest in the window, to `out`, and counts a
    /// hit. It leaves an object that weighs less than `least`. Returns whether it took one.
    #[inline(always)]
    pub(crate) fn get(mut self, out: Place<'_>, least: Weight) -> bool {
        // SAFETY: only owners touch the private slot.
        if let Some(claim) = unsafe { self.private.try_claim(least) } {
            claim.lend(out);
        } else {
            rarely();
            let Some(claim) = self.window.pop(least) else {
                return false;
            };
            self.shard.account.add(claim.take_into(out));
        }
        self.shard.counts.add_alone(Event::OwnHit);
        true
    }

    /// Moves `value` to the private slot, or else to the window. The private slot is paid for with
    /// the credit that it kept, plus the balance; the window with the balance alone. `value`, which must
    /// be `Some`, stays so if there is no room, or not enough credit.
    ///
    /// In a pool with no limit, `pays` may be `false`, which saves a few instructions.
    #[inline(always)]
    pub(crate) fn put(mut self, value: &mut Option<Object<'_>>, weight: Weight, pays: bool) {
        let (account, tag) = (&self.shard.account, self.private.tag());
        if tag.keeps(weight)
            || pays && matches!(tag.credit(), Some(kept) if account.trade(kept, weight))
        {
            if let Some(value) = value.take() {
                // SAFETY: a slot that keeps credit holds no object, and only owners touch this one.
                unsafe {
                    self.private
                        .fill(value.into_raw().as_ptr(), self.shape, weight)
                };
            }
        } else if let Some(mut room) = self.window.room() {
            if !pays || account.spend(weight) {
                if let Some(value) = value.take() {
                    room.push(value, weight);
                }
            }
        }
    }
}
