//! The slow path of a put, which may have to add a generation, a shard or a ring first.
//!
//! The allocator is user code: it may be slow, take locks, or use a pool. So a pin only says which
//! part it lacks. The part is allocated outside, and the next pin fits it if it is still wanted.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{Pin, Store};
use crate::Scheduler;
use crate::chain::Ring;
use crate::generation::Generation;
use crate::shard::{Shard, Unbound};
use crate::slot::Weight;
use crate::table::Segment;

/// Where an object may enter a shard.
#[derive(Clone, Copy)]
pub(crate) enum Entry {
    /// The private slot if it is empty, else the chain.
    Any,
    /// The chain, where every processor can reach it.
    Shared,
}

enum Lack {
    Generation,
    Segment { start: usize },
    Shard { id: usize },
    Ring { capacity: usize },
}

/// Parts at hand. What is left over is freed outside the pin.
struct Parts<T> {
    generation: Option<Box<Generation<T>>>,
    segment: Option<Box<Segment<Shard<T>>>>,
    shard: Option<Unbound<T>>,
    ring: Option<Box<Ring<T>>>,
    added_generation: bool,
}

impl<T: Send + 'static, S: Scheduler> Store<T, S> {
    /// Caches `value`, whose weight is paid.
    pub(super) fn place(&self, value: &mut Option<T>, weight: Weight, entry: Entry) {
        let mut parts = Parts {
            generation: None,
            segment: None,
            shard: None,
            ring: None,
            added_generation: false,
        };
        while let Err(lack) =
            Self::pinned(|pin| self.try_place(pin, value, weight, entry, &mut parts))
        {
            self.supply(lack, &mut parts);
        }
        if parts.added_generation {
            S::pool_in_use();
        }
    }

    #[cold]
    fn supply(&self, lack: Lack, parts: &mut Parts<T>) {
        match lack {
            Lack::Generation => {
                let generation = Generation::new(Arc::clone(&self.ledger));
                parts.generation.insert(generation).dropped = S::object_dropped;
            }
            Lack::Segment { start } => parts.segment = Some(Segment::new(start)),
            Lack::Shard { id } => {
                self.ledger.open_account(id);
                parts.shard = Some(Shard::unbound());
            }
            Lack::Ring { capacity } => parts.ring = Some(Ring::new(capacity, 0)),
        }
    }

    fn try_place(
        &self,
        pin: Pin<'_>,
        value: &mut Option<T>,
        weight: Weight,
        entry: Entry,
        parts: &mut Parts<T>,
    ) -> Result<(), Lack> {
        let primary = match Self::follow(&self.primary, pin) {
            Some(primary) => primary,
            None => self.add_primary(pin, parts)?,
        };
        let shard = match primary.shards.get(pin.id) {
            Some(shard) => shard,
            None => self.add_shard(pin, primary, parts)?,
        };
        // SAFETY: the pin makes us the owner, and the barriers are the scheduler's.
        let mut owner = unsafe { shard.owner::<S>() };
        loop {
            match entry {
                Entry::Any => owner.put(value, weight, |_| true),
                Entry::Shared => owner.push(value, weight, |_| true),
            }
            if value.is_none() {
                return Ok(());
            }
            let capacity = owner.chain().next_capacity();
            let ring = parts.ring.take_if(|ring| ring.capacity() == capacity);
            owner.chain().grow(ring.ok_or(Lack::Ring { capacity })?);
        }
    }

    #[cold]
    fn add_primary<'pin>(
        &'pin self,
        pin: Pin<'pin>,
        parts: &mut Parts<T>,
    ) -> Result<&'pin Generation<T>, Lack> {
        if parts.generation.is_some() {
            self.members.with(|list| {
                let vacant = self.primary.load(Relaxed).is_null();
                if let Some(generation) = parts.generation.take_if(|_| vacant) {
                    self.primary.store(Box::into_raw(generation), Release);
                    // SAFETY: a store stays in one place, and its handle removes it before freeing it.
                    unsafe { list.add(NonNull::from(self)) };
                    parts.added_generation = true;
                }
            });
        }
        Self::follow(&self.primary, pin).ok_or(Lack::Generation)
    }

    #[cold]
    fn add_shard<'pin>(
        &self,
        pin: Pin<'pin>,
        primary: &'pin Generation<T>,
        parts: &mut Parts<T>,
    ) -> Result<&'pin Shard<T>, Lack> {
        let (id, shards) = (pin.id, &primary.shards);
        parts.segment = (parts.segment.take()).and_then(|segment| shards.extend(segment).err());
        let place = shards.place(id).map_err(|start| Lack::Segment { start })?;
        let account = self.ledger.account(id).ok_or(Lack::Shard { id })?;
        let shard = parts.shard.take().ok_or(Lack::Shard { id })?;
        // SAFETY: the generation owns the shard and the mark, and keeps the ledger alive.
        let shard = unsafe { shard.bind(account, place.mark) };
        let inserted = place.insert(shard).is_ok();
        debug_assert!(inserted, "only a processor's holder adds its shard");
        let shard = shards.get(id).ok_or(Lack::Shard { id })?;
        self.shortcuts.set(id, shard);
        Ok(shard)
    }
}
