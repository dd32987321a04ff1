//! The lookup of a processor's own shard in a cold step.

use std::ops::{Deref, DerefMut};

use super::Store;
use super::generation::Generation;
use crate::base::counts::Event;
use crate::base::pin::{Pin, Ticket};
use crate::shard::Shard;
use crate::shard::owner::Owner;

/// The pinned processor's shard in the primary generation.
///
/// If its owner opens a window that a sweep had unlisted, its drop has searches visit the shard again.
pub(crate) struct OwnShard<'pin> {
    owner: Owner<'pin>,
    primary: &'pin Generation,
}

impl Store {
    /// This processor's shard in the primary generation, if it has one.
    #[inline]
    pub(super) fn find_shard<'pin>(&'pin self, pin: Pin<'pin>) -> Option<&'pin Shard> {
        let first = self.primary(pin)?.first();
        // SAFETY: the table was cleared before the primary was set, so its shards are the primary's.
        unsafe { self.table.find(pin) }.or(first.filter(|shard| shard.id == pin.id()))
    }

    /// The same, with the right to change it.
    #[inline]
    pub(crate) fn own_shard<'pin>(&'pin self, ticket: Ticket<'pin>) -> Option<OwnShard<'pin>> {
        let (primary, shard) = (self.primary(ticket.pin())?, self.find_shard(ticket.pin())?);
        // SAFETY: both were looked up in this pin.
        Some(unsafe { self.own(ticket, primary, shard) })
    }

    /// # Safety
    ///
    /// `primary` is this store's, and `shard` is the ticket's processor's in it.
    #[inline(always)]
    pub(super) unsafe fn own<'pin>(
        &'pin self,
        ticket: Ticket<'pin>,
        primary: &'pin Generation,
        shard: &'pin Shard,
    ) -> OwnShard<'pin> {
        // SAFETY: the store's ledger is that of all its shards.
        let owner = unsafe { Owner::new(ticket, shard, &self.common.ledger) };
        OwnShard { owner, primary }
    }

    /// Counts an event in the processor's `own` shard, or else in the pool's totals.
    #[inline(always)]
    pub(crate) fn count(&self, own: Option<&OwnShard<'_>>, event: Event) {
        match own {
            Some(own) => own.count(event),
            None => self.common.totals.count(event),
        }
    }
}

impl<'pin> Deref for OwnShard<'pin> {
    type Target = Owner<'pin>;

    #[inline(always)]
    fn deref(&self) -> &Owner<'pin> {
        &self.owner
    }
}

impl DerefMut for OwnShard<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.owner
    }
}

impl Drop for OwnShard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let shard = self.owner.shard;
        if shard.window.was_unlisted.get() {
            shard.window.was_unlisted.set(false);
            // SAFETY: it is of this generation, and the sweep has unlinked it.
            unsafe { self.primary.search.list(shard) };
        }
    }
}
