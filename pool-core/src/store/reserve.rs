//! The warm minimum: objects of an expired generation that stay in the pool.
//!
//! A rotation may only swap pointers. So it just records how many of the expired generation's
//! objects should stay (the *quota*), and lets gets go on taking from that generation (it is
//! *open*). The thread that later drops the generation, its *collector*, moves that many objects to
//! a small chain, so that the large rings can be freed.
//!
//! Gets must find those objects throughout, without waiting. So the collector copies them, and then
//! redirects gets to the copies by one exchange on an atomic word, the *gate*. If a get has entered
//! meanwhile, the exchange fails. Gets take objects in the order in which they are copied, so the copies
//! that are then outdated are the oldest. The collector discards those, and tries the exchange again.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::generation::Generation;
use crate::base::pin::Pin;
use crate::base::sync::{AtomicU64, AtomicUsize, UnsafeCell, nap};
use crate::queue::chain::{Chain, Full, Ring};
use crate::queue::object::Place;
use crate::queue::shape::Shape;
use crate::queue::slot::{Slot, Weight};

// The gate, from its lowest bit: two flags, the threads inside (30 bits), and a count of gets.
/// Gets may enter the generation.
const OPEN: u64 = 1;
/// The copies stand for their originals.
const KEPT: u64 = 2;
const ONE_INSIDE: u64 = 4;
const ONE_GET: u64 = 1 << 32;

pub(crate) struct Reserve {
    gate: AtomicU64,
    quota: AtomicUsize,
    /// The collector writes it while the gate is open. Others use it only once it is [`KEPT`].
    copies: UnsafeCell<Option<Box<Copies>>>,
}

pub(crate) struct Copies {
    pub(crate) chain: Chain,
    /// Links those that a `clear` has taken, as it may not allocate.
    pub(super) next: Option<Box<Self>>,
}

impl Reserve {
    pub(super) fn new() -> Self {
        Self {
            gate: AtomicU64::new(0),
            quota: AtomicUsize::new(0),
            copies: UnsafeCell::new(None),
        }
    }

    /// In the rotation that expires the generation.
    pub(crate) fn open(&self, quota: usize) {
        self.quota.store(quota, Relaxed);
        self.gate.store(if quota > 0 { OPEN } else { 0 }, Relaxed);
    }

    /// Enters the generation, or else gives the copies, if they stand for it.
    fn enter(&self) -> Result<(), Option<&Chain>> {
        let enter = |gate| (gate & OPEN != 0).then_some(gate + ONE_INSIDE);
        // Acquire pairs with the exchange in `keep`.
        let gate = self.gate.fetch_update(Acquire, Acquire, enter);
        // SAFETY: only `end` writes them now, and that overlaps no pin or rotation.
        let copies = || self.copies.with(|copies| unsafe { (*copies).as_deref() });
        (gate.map(drop)).map_err(|gate| Some(&(gate & KEPT != 0).then(copies)??.chain))
    }

    /// The number of objects that stay. Call it in a pin or a rotation.
    ///
    /// `generation` is called only while that is open.
    pub(super) fn len<'a>(&self, generation: impl FnOnce() -> &'a Generation) -> usize {
        if let Err(copies) = self.enter() {
            return copies.map_or(0, Chain::len);
        }
        let len = generation().len().min(self.quota.load(Relaxed));
        self.gate.fetch_sub(ONE_INSIDE, Release); // Pairs with the acquires in `keep`.
        len
    }

    /// Moves an object to `out`, and returns its weight. `generation` is as for [`len`](Self::len).
    pub(super) fn take<'a>(
        &self,
        _: Pin<'_>,
        generation: impl FnOnce() -> &'a Generation,
        out: Place<'_>,
    ) -> Option<Weight> {
        if let Err(copies) = self.enter() {
            // SAFETY: nobody pops from this chain.
            let claim = unsafe { copies?.claim_without_handshake(1) }?.next()?;
            return Some(claim.take_into(out));
        }
        // SAFETY: a rotation has expired it.
        let weight = unsafe { generation().claim_first() }.map(|claim| claim.take_into(out));
        if weight.is_none() {
            // The generation is empty, so shut gets out. Each get changes the gate, and a steady stream
            // of misses would otherwise make the collector's exchange fail for ever. Hits end by
            // themselves, as nothing refills the generation.
            self.gate.fetch_and(!OPEN, Relaxed);
        }
        (self.gate).fetch_add(ONE_GET - ONE_INSIDE, Release); // Pairs with the acquires in `keep`.
        weight
    }

    /// Shuts gets out of the generation. Returns how many of its first [full
    /// slots](Generation::full_slots) have moved here, and so must not be dropped.
    ///
    /// # Safety
    ///
    /// It is called once, with this reserve's generation and its shape, after a rotation has expired that.
    pub(super) unsafe fn keep(&self, generation: &Generation, shape: &'static Shape) -> usize {
        // The slots whose objects have copies, oldest first.
        let mut originals = None;
        loop {
            let gate = self.gate.load(Acquire);
            if gate % ONE_GET >= ONE_INSIDE {
                nap();
                continue;
            }
            if gate & OPEN == 0 {
                return 0;
            }
            // SAFETY: a rotation has expired it, and the gate is not `KEPT`.
            let originals =
                originals.get_or_insert_with(|| unsafe { self.copy(generation, shape) });
            // SAFETY: nobody else uses them until the gate is `KEPT`.
            let copies = self.copies.with(|copies| unsafe { (*copies).as_deref() });
            let copies = &copies.expect("the first round has stored them").chain;
            while originals
                .front()
                .is_some_and(|slot| slot.weight().is_none())
            {
                originals.pop_front();
                // SAFETY: nobody pops from this chain.
                let outdated = unsafe { copies.claim_without_handshake(1) };
                outdated
                    .into_iter()
                    .flatten()
                    .for_each(|claim| _ = claim.finish());
            }
            if (self.gate.compare_exchange(gate, KEPT, AcqRel, Relaxed)).is_ok() {
                debug_assert!(originals.iter().all(|slot| slot.weight().is_some()));
                return originals.len();
            }
        }
    }

    /// Copies the generation's first objects, up to the quota, and returns their slots.
    ///
    /// # Safety
    ///
    /// As for [`keep`](Self::keep), and the gate is not `KEPT`.
    unsafe fn copy<'a>(
        &self,
        generation: &'a Generation,
        shape: &'static Shape,
    ) -> VecDeque<Slot<'a>> {
        let (chain, mut originals) = (Chain::new(), VecDeque::new());
        // SAFETY: the chain is ours alone.
        let (mut producer, mut ring) = (unsafe { chain.producer(shape) }, None);
        for slot in generation.full_slots().take(self.quota.load(Relaxed)) {
            let is_copied = loop {
                match producer.room(1, 1, &mut ring) {
                    // SAFETY: nobody fills an expired slot, and the gate lets gets reach only the
                    // original or only the copy.
                    Ok(mut room) => break unsafe { room.push_copy(slot) },
                    Err(Full(capacity)) => ring = Some(Ring::new(shape, capacity)),
                }
            };
            originals.extend(is_copied.then_some(slot));
        }
        let copies = Some(Box::new(Copies { chain, next: None }));
        // SAFETY: the gate is not `KEPT`, so nobody else uses them.
        self.copies.with_mut(|it| unsafe { *it = copies });
        originals
    }

    /// Ends the reserve. If its objects have moved here, it adds them to the list `taken`.
    ///
    /// # Safety
    ///
    /// Each call of [`len`](Self::len) or [`take`](Self::take) happens before or after this one.
    pub(crate) unsafe fn end(&self, taken: Option<Box<Copies>>) -> Option<Box<Copies>> {
        // It pairs with `keep` in both directions.
        if self.gate.swap(0, AcqRel) & KEPT == 0 {
            return taken;
        }
        // SAFETY: the collector is done with them, and the caller keeps gets away.
        let copies = self.copies.with_mut(|it| unsafe { (*it).take() });
        let mut copies = copies.expect("the collector stored them before it set the flag");
        copies.next = taken;
        Some(copies)
    }
}
