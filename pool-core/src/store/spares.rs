//! The parts that a get or a put may have to add to a store.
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
use super::table::Array;
use crate::base::pin::Pin;
use crate::base::scheduler::Scheduler;
use crate::queue::chain::{Full, Ring};
use crate::queue::shelf::Shelf;
use crate::shard::Shard;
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
pub(crate) struct Spares<T, S> {
    generation: Option<Arc<GenerationCell<T, S>>>,
    shard: Option<Box<Shard<T>>>,
    array: Option<Array<Shard<T>>>,
    pub(crate) ring: Option<Box<Ring<T>>>,
    pub(crate) shelf: Option<Box<Shelf<T>>>,
    was_supplied: bool,
    /// Whether this put made the primary generation.
    pub(crate) began_cycle: bool,
}

impl<T: Send + 'static, S: Scheduler> Spares<T, S> {
    /// Follow it with [`discard`](Self::discard).
    #[inline]
    pub(crate) fn new() -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self {
            generation: None,
            shard: None,
            array: None,
            ring: None,
            shelf: None,
            was_supplied: false,
            began_cycle: false,
        })
    }

    /// Frees what is left over. It is quicker than a drop in the usual case that there never was any.
    #[inline(always)]
    pub(crate) fn discard(&mut self) {
        if self.was_supplied {
            *self = ManuallyDrop::into_inner(Self::new());
        }
    }

    #[cold]
    pub(crate) fn supply(&mut self, lack: Lack, store: &Store<T, S>) {
        self.was_supplied = true;
        match lack {
            Lack::Shelf => self.shelf = Some(Shelf::new()),
            Lack::Generation => {
                self.generation = Some(GenerationCell::new(Arc::clone(&store.ledger)));
                self.shard = Some(Shard::new(&store.ledger));
            }
            Lack::Shard => self.shard = Some(Shard::new(&store.ledger)),
            Lack::Array { id } => {
                self.array = Some(Array::covering(id, Shard::vacant(&store.ledger)))
            }
            Lack::Ring { capacity } => self.ring = Some(Ring::new(capacity)),
        }
    }
}

impl<T: Send + 'static, S: Scheduler> Store<T, S> {
    /// A private slot is out of other threads' reach, so a pool with a minimum has none.
    fn private_slots(&self) -> usize {
        if self.min_idle == 0 { self.seats } else { 0 }
    }

    /// Makes the primary generation, with a shard for this processor, unless another has just done so.
    #[cold]
    pub(crate) fn begin_cycle<'pin>(
        &'pin self,
        pin: Pin<'pin>,
        spares: &mut Spares<T, S>,
    ) -> Result<&'pin Generation<T>, Lack> {
        if spares.generation.is_none() {
            return Err(Lack::Generation);
        }
        let mut list = self.members.lock();
        let is_first = self.primary(pin).is_none();
        if let Some(shard) = spares.shard.take_if(|_| is_first) {
            let cell = spares.generation.take().expect("it was checked above");
            // SAFETY: nobody else has the cell yet.
            unsafe { cell.generation() }.add_shard(pin, shard, self.private_slots());
            // SAFETY: a rotation came after its use as the primary, and we hold the lock.
            (self.victim(pin)).inspect(|victim| unsafe { victim.retire(&self.ledger) });
            self.table.clear();
            let pointer = Arc::as_ptr(&cell).cast_mut();
            // SAFETY: we are pinned, and hold the lock.
            (self.owned).with_mut(|owned| unsafe { (*owned)[0] = Some(cell) });
            self.primary.store(pointer, Release);
            // SAFETY: a store stays in one place, and its handle removes it before freeing it.
            unsafe { list.add(NonNull::from(self)) };
            spares.began_cycle = true;
        }
        self.primary(pin).ok_or(Lack::Generation)
    }

    /// This processor's shard in `primary`, added now if it is due one. `None` means that it is a guest.
    /// `handle` is this store's.
    #[inline(always)]
    pub(crate) fn own_shard<'pin>(
        &'pin self,
        pin: Pin<'pin>,
        (handle, primary): (&'pin Handle<T, S>, &'pin Generation<T>),
        is_put: bool,
        spares: &mut Spares<T, S>,
    ) -> Result<Option<&'pin Shard<T>>, Lack> {
        if let shard @ Some(_) = handle.shard(pin) {
            return Ok(shard);
        }
        let shard = self.shard(pin);
        if shard.is_none() && spares.shard.is_none() {
            // A get from the guests' chain does not count, as the put that filled it did.
            let is_busy = || primary.streak.is_busy::<T>(pin.id());
            let is_due = if is_put {
                primary.seated.load(Relaxed) < self.seats || is_busy()
            } else {
                primary.guests.looks_empty() && is_busy()
            };
            return if is_due { Err(Lack::Shard) } else { Ok(None) };
        }
        if shard.is_some() && spares.began_cycle {
            return Ok(shard);
        }
        self.enter_shard(pin, (handle, primary), shard, spares)
            .map(Some)
    }

    /// Lets the inlined steps find this processor's `shard`, or a new one if it has none.
    #[cold]
    fn enter_shard<'pin>(
        &'pin self,
        pin: Pin<'pin>,
        (handle, primary): (&'pin Handle<T, S>, &'pin Generation<T>),
        shard: Option<&'pin Shard<T>>,
        spares: &mut Spares<T, S>,
    ) -> Result<&'pin Shard<T>, Lack> {
        let place = self.table.place(pin, &mut spares.array);
        let place = place.ok_or(Lack::Array { id: pin.id() })?;
        let add = || Some(primary.add_shard(pin, spares.shard.take()?, self.private_slots()));
        let shard = shard.or_else(add).ok_or(Lack::Shard)?;
        place.store(ptr::from_ref(shard).cast_mut(), Relaxed);
        if handle.shard(pin).is_none() && self.members.is_pooling() {
            // Under the lock, turning pooling off is either seen here or closes the table again. If the
            // lock is taken, a later step will do this.
            let list = self.members.try_lock();
            if list.is_some() && self.members.is_pooling() {
                handle.shortcut.open(&self.table);
            }
        }
        Ok(shard)
    }
}
