//! One cold get or put, and the parts that it may have to add to a store.
//!
//! The allocator is user code, so a pin only says which part it lacks. That is allocated outside the
//! pin, and the next pin fits it if it is still wanted.

use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::Store;
use super::expiry::GenerationCell;
use super::generation::Generation;
use super::handle::Handle;
use super::own_shard::OwnShard;
use super::table::Array;
use crate::base::pin::{Pin, Ticket};
use crate::limit::shelf::Shelf;
use crate::queue::chain::{Full, Ring};
use crate::shard::Shard;
use crate::shard::boxed::ShardBox;
use crate::shard::owner::NoShelf;

pub(crate) enum Lack {
    Generation,
    Shard,
    Array { id: usize },
    Ring { capacity: usize },
    Shelf,
}

impl From<Full> for Lack {
    fn from(Full(capacity): Full) -> Self {
        Self::Ring { capacity }
    }
}

impl From<NoShelf> for Lack {
    fn from(NoShelf: NoShelf) -> Self {
        Self::Shelf
    }
}

/// Parts at hand. What is left over is freed outside the pin.
pub(crate) struct Spares {
    generation: Option<Arc<GenerationCell>>,
    shard: Option<ShardBox>,
    array: Option<Box<Array>>,
    pub(crate) ring: Option<Box<Ring>>,
    pub(crate) shelf: Option<Box<Shelf>>,
}

/// One cold get or put, which takes a pin for each attempt.
pub(crate) struct ColdStep<'a> {
    handle: &'a Handle,
    pub(crate) store: &'a Store,
    /// They are dropped by `finish`.
    pub(crate) spares: ManuallyDrop<Spares>,
    /// Whether `finish` has anything to do, which is seldom.
    must_finish: bool,
    /// Whether it made the primary generation.
    made_primary: bool,
}

impl<'a> ColdStep<'a> {
    /// # Safety
    ///
    /// `store` is that of `handle`.
    #[inline(always)]
    pub(crate) unsafe fn new(handle: &'a Handle, store: &'a Store) -> Self {
        Self {
            handle,
            store,
            spares: ManuallyDrop::new(Spares {
                generation: None,
                shard: None,
                array: None,
                ring: None,
                shelf: None,
            }),
            must_finish: false,
            made_primary: false,
        }
    }

    #[cold]
    pub(crate) fn supply(&mut self, lack: Lack) {
        let (spares, common) = (&mut *self.spares, &self.store.common);
        let shape = common.settings.shape;
        let new_shard = || Some(ShardBox::new(shape, common.ledger.is_limited()));
        self.must_finish = true;
        match lack {
            Lack::Generation => {
                spares.generation = Some(GenerationCell::new(Arc::clone(common)));
                spares.shard = new_shard();
            }
            Lack::Shard => spares.shard = new_shard(),
            Lack::Array { id } => spares.array = Some(Array::covering(id)),
            Lack::Ring { capacity } => spares.ring = Some(Ring::new(shape, capacity)),
            Lack::Shelf => spares.shelf = Some(Shelf::new(shape)),
        }
    }

    /// Makes the primary generation, with a shard for this processor, unless another has just done so.
    #[cold]
    pub(crate) fn make_primary<'pin>(&mut self, pin: Pin<'pin>) -> Result<&'pin Generation, Lack>
    where
        'a: 'pin,
    {
        let (store, spares) = (self.store, &mut *self.spares);
        spares.generation.as_ref().ok_or(Lack::Generation)?;
        let mut list = store.members.lock();
        let is_first = store.primary(pin).is_none();
        if let Some(shard) = spares.shard.take_if(|_| is_first) {
            let cell = spares.generation.take().expect("it was checked above");
            // SAFETY: nobody else has the cell yet.
            unsafe { cell.generation() }.add_shard(pin, shard, store.private_slots());
            // SAFETY: a rotation came after its use as the primary, and we hold the lock.
            (store.victim(pin)).inspect(|victim| unsafe { victim.retire(&store.common) });
            store.table.clear();
            let pointer = Arc::as_ptr(&cell).cast_mut();
            // SAFETY: we are pinned, and hold the lock.
            (store.cells).with_mut(|cells| unsafe { (*cells)[0] = Some(cell) });
            store.primary.store(pointer, Release);
            // SAFETY: a store stays in one place, and its handle removes it before freeing it.
            unsafe { list.add(NonNull::from(store)) };
            self.made_primary = true;
            store.is_unannounced.store(true, Relaxed);
        }
        store.primary(pin).ok_or(Lack::Generation)
    }

    /// This processor's shard in the store's `primary`, added now if it is due one. `None` means that it is
    /// a guest.
    #[inline(always)]
    pub(crate) fn own_shard<'pin>(
        &mut self,
        ticket: Ticket<'pin>,
        primary: &'pin Generation,
        is_put: bool,
    ) -> Result<Option<OwnShard<'pin>>, Lack>
    where
        'a: 'pin,
    {
        let (store, pin) = (self.store, ticket.pin());
        debug_assert!(store.primary(pin).is_some_and(|it| ptr::eq(it, primary)));
        let shard = match self.handle.entered_shard(pin) {
            None => self.find_or_add_shard(pin, primary, is_put)?,
            entered => entered,
        };
        // SAFETY: either lookup gives this processor's shard in the store's primary.
        Ok(shard.map(|shard| unsafe { store.own(ticket, primary, shard) }))
    }

    /// Returns what [`Store::find_shard`] does, once it has added any shard that is due.
    #[inline(always)]
    fn find_or_add_shard<'pin>(
        &mut self,
        pin: Pin<'pin>,
        primary: &'pin Generation,
        is_put: bool,
    ) -> Result<Option<&'pin Shard>, Lack>
    where
        'a: 'pin,
    {
        self.must_finish |= self.store.is_unannounced.load(Relaxed);
        let shard = self.store.find_shard(pin);
        if shard.is_none() && self.spares.shard.is_none() {
            // A guest earns a shard by coming often. Count a get only if the guests' chain is
            // empty; otherwise the put that filled the chain has already counted for it.
            let is_busy = || {
                primary
                    .streak
                    .is_busy(pin.id(), self.store.common.settings.shape.size)
            };
            let is_due = if is_put {
                primary.seated.load(Relaxed) < self.store.seats || is_busy()
            } else {
                primary.guests.looks_empty() && is_busy()
            };
            return if is_due { Err(Lack::Shard) } else { Ok(None) };
        }
        if shard.is_none() || !self.made_primary {
            self.enter_shard(pin, primary)?;
        }
        Ok(self.store.find_shard(pin))
    }

    /// Lets the inlined steps find this processor's shard, or a new one if it has none.
    #[cold]
    fn enter_shard(&mut self, pin: Pin<'_>, primary: &Generation) -> Result<(), Lack> {
        let (store, spares) = (self.store, &mut *self.spares);
        let entry = store.table.entry(pin, &mut spares.array);
        let entry = entry.ok_or(Lack::Array { id: pin.id() })?;
        let add = || Some(primary.add_shard(pin, spares.shard.take()?, store.private_slots()));
        let shard = store.find_shard(pin).or_else(add).ok_or(Lack::Shard)?;
        entry.set(shard);
        if self.handle.entered_shard(pin).is_none() && store.members.is_pooling() {
            // Under the lock, turning pooling off is either seen here or hides the table again. If the
            // lock is taken, a later step will do this.
            let list = store.members.try_lock();
            if list.is_some() && store.members.is_pooling() {
                self.handle.shortcut.show(&store.table);
            }
        }
        Ok(())
    }

    /// Frees the spares that are left, and tells the scheduler of a new primary generation.
    ///
    /// # Safety
    ///
    /// The step is not used again.
    #[cold]
    #[inline(never)]
    unsafe fn finish(&mut self) {
        let store = self.store;
        // SAFETY: this is their last use.
        unsafe { ManuallyDrop::drop(&mut self.spares) };
        if self.made_primary || store.is_unannounced.load(Relaxed) {
            match (store.ages(), store.options().is_passive) {
                (true, true) => (store.scheduler().passive_pool_in_use)(),
                (true, false) => (store.scheduler().pool_in_use)(),
                (false, _) => {}
            }
            store.is_unannounced.store(false, Relaxed);
        }
    }
}

impl Drop for ColdStep<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.must_finish {
            // SAFETY: this is its drop.
            unsafe { self.finish() };
        }
    }
}
