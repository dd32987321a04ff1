//! The parts that a put may have to add to a store: allocated outside a pin, and fitted inside one.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::expiry::GenerationCell;
use super::shortcuts::Array;
use super::{Pin, Shortcuts, Store};
use crate::Scheduler;
use crate::base::own::Own;
use crate::base::table::Block;
use crate::generation::Generation;
use crate::generation::shard::{Shard, Unbound};
use crate::queue::chain::{Full, Ring};
use crate::queue::slot::Weight;

pub(crate) enum Lack {
    Generation,
    Block,
    Shard { id: usize },
    Shortcuts { len: usize },
    Ring { capacity: usize },
}

impl From<Full> for Lack {
    fn from(Full(capacity): Full) -> Self {
        Self::Ring { capacity }
    }
}

/// Parts at hand. What is left over is freed outside the pin.
pub(crate) struct Spares<T, S> {
    generation: Option<Arc<GenerationCell<T, S>>>,
    block: Option<Box<Block<Shard<T>>>>,
    shard: Option<Unbound<T>>,
    shortcuts: Option<Box<Array<T>>>,
    pub(crate) ring: Option<Box<Ring<T>>>,
    /// Whether the put gave the next rotation something to age.
    pub(crate) began_cycle: bool,
}

impl<T: Send + 'static, S: Scheduler> Spares<T, S> {
    pub(crate) fn new() -> Self {
        Self {
            generation: None,
            block: None,
            shard: None,
            shortcuts: None,
            ring: None,
            began_cycle: false,
        }
    }

    #[cold]
    pub(crate) fn supply(&mut self, lack: Lack, store: &Store<T, S>) {
        match lack {
            Lack::Generation => {
                let cell = GenerationCell::new(Arc::clone(&store.ledger), store.reserve.clone());
                self.generation = Some(cell);
            }
            Lack::Block => self.block = Some(Block::new()),
            Lack::Shard { id } => {
                store.ledger.open_account(id);
                self.shard = Some(Shard::unbound());
            }
            Lack::Shortcuts { len } => self.shortcuts = Some(Box::new(Array::new(len))),
            Lack::Ring { capacity } => self.ring = Some(Ring::new(capacity, 0)),
        }
    }
}

impl<T: Send + 'static, S: Scheduler> Store<T, S> {
    #[inline]
    pub(crate) fn primary_or_add<'pin>(
        &'pin self,
        pin: Pin<'pin>,
        spares: &mut Spares<T, S>,
    ) -> Result<&'pin Generation<T>, Lack> {
        if spares.generation.is_some() && self.primary(pin).is_none() {
            self.members.with(|list| {
                let vacant = self.primary.load(Relaxed).is_null();
                if let Some(cell) = spares.generation.take_if(|_| vacant) {
                    let pointer = Arc::as_ptr(&cell).cast_mut();
                    // SAFETY: we are pinned, and hold the registry's lock.
                    self.owned
                        .with_mut(|owned| unsafe { (*owned)[0] = Some(cell) });
                    self.primary.store(pointer, Release);
                    // SAFETY: a store stays in one place, and its handle removes it before freeing it.
                    unsafe { list.add(NonNull::from(self)) };
                    spares.began_cycle = self.ages;
                }
            });
        }
        self.primary(pin).ok_or(Lack::Generation)
    }

    /// Moves `value` to the guests' chain, unless the processor should have a shard. Returns whether
    /// it did.
    pub(crate) fn put_as_guest(
        &self,
        pin: Pin<'_>,
        primary: &Generation<T>,
        value: &mut Option<Own<'_, T>>,
        weight: Weight,
        spares: &mut Spares<T, S>,
    ) -> Result<bool, Lack> {
        let is_guest = spares.shard.is_none() && primary.is_guest(pin.id(), self.private);
        Ok(is_guest && primary.push_as_guest(value, weight, &mut spares.ring)?)
    }

    /// The processor must have no shard in `primary`.
    #[cold]
    pub(crate) fn add_shard<'pin>(
        &self,
        pin: Pin<'pin>,
        primary: &'pin Generation<T>,
        spares: &mut Spares<T, S>,
    ) -> Result<&'pin Shard<T>, Lack> {
        let id = pin.id();
        let account = self.ledger.account(id).filter(|_| spares.shard.is_some());
        let account = account.ok_or(Lack::Shard { id })?;
        let place = primary.shards.place(id, &mut spares.block);
        let place = place.ok_or(Lack::Block)?;
        if let Some(shard) = spares.shard.take() {
            // SAFETY: we have pinned that processor, and a generation's cell keeps the ledger alive.
            unsafe { primary.add_shard(place, shard, account, self.private) };
        }
        primary.shards.get(id).ok_or(Lack::Shard { id })
    }

    /// Lets the inlined steps find `shard`. A put does so only when it finds the shard already there,
    /// so a pool that is used once never pays for it.
    ///
    /// # Safety
    ///
    /// `view` is the one view of this store's shortcuts, and `shard` is the processor's in the primary.
    #[inline]
    pub(crate) unsafe fn add_shortcut(
        &self,
        pin: Pin<'_>,
        view: &Shortcuts<T>,
        shard: &Shard<T>,
        spares: &mut Spares<T, S>,
    ) -> Result<(), Lack> {
        // SAFETY: the caller's promise.
        if unsafe { view.get(pin) }.is_some() {
            return Ok(());
        }
        let set = self.shortcuts.with(|array| {
            // Under the lock, so that turning pooling off either is seen here or clears the entry.
            if !self.is_pooling() {
                return Ok(());
            }
            array.set(view, pin.id(), shard, &mut spares.shortcuts)
        });
        set.map_err(|len| Lack::Shortcuts { len })
    }
}
