//! A dequeue that grows: a doubly linked list of rings, each at least twice the size of the last.
//!
//! The owner pushes only to the newest ring. So an older one that is empty stays empty, and is
//! unlinked. It is freed with the chain, when no thief can be looking at it. The unlinked rings
//! together are smaller than the newest one.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{iter, ptr};

use super::dequeue::{Dequeue, Loot, MAX_CAPACITY, Retry, Tail, Top};
use super::object::Object;
use super::shape::Shape;
use super::slot::{Claim, Header, Slot, Weight};
use crate::base::sync::AtomicPtr;
use crate::base::tuning::FIRST_RING;

/// One link. Each pointer to a ring is published with a release, and followed with an acquire.
#[repr(align(64))]
pub(crate) struct Ring {
    dequeue: Dequeue,
    /// The ring's head, except while it is the newest: the chain keeps that one.
    top: Top,
    /// The newer ring. The owner sets it once, after its last push to this one.
    next: AtomicPtr<Ring>,
    /// The older ring. Whoever unlinks that clears it.
    prev: AtomicPtr<Ring>,
}

impl Ring {
    pub(crate) fn new(shape: &'static Shape, capacity: usize) -> Box<Self> {
        Box::new(Self {
            dequeue: Dequeue::new(shape, capacity),
            top: AtomicPtr::default(),
            next: AtomicPtr::default(),
            prev: AtomicPtr::default(),
        })
    }
}

/// A chain needs a ring of this capacity. A pin may not allocate, so the caller brings one next time.
pub(crate) struct Full(pub(crate) usize);

/// `top` comes last, so that a shard can have it on another cache line than the links.
#[repr(C)]
pub(crate) struct Chain {
    /// The first ring ever linked. All are freed from here.
    first: AtomicPtr<Ring>,
    /// The ring to steal from. Anyone moves it, forwards only.
    oldest: AtomicPtr<Ring>,
    /// The ring to push to. Only the owner uses it.
    newest: AtomicPtr<Ring>,
    /// The head of the newest ring. It is null before the first ring, and while one is being added.
    top: Top,
}

impl Chain {
    pub(crate) fn new() -> Self {
        Self {
            first: AtomicPtr::default(),
            oldest: AtomicPtr::default(),
            newest: AtomicPtr::default(),
            top: AtomicPtr::default(),
        }
    }

    #[inline(always)]
    fn follow(&self, link: &AtomicPtr<Ring>) -> Option<&Ring> {
        // SAFETY: a link is null or one of this chain's rings, which live as long as it does.
        unsafe { link.load(Acquire).as_ref() }
    }

    /// Oldest first.
    fn rings(&self) -> impl Iterator<Item = &Ring> {
        iter::successors(self.follow(&self.oldest), |ring| self.follow(&ring.next))
    }

    /// The head of `ring`, for a thread that may race with [`Producer::grow`].
    #[inline]
    fn top_of(&self, ring: &Ring) -> *mut Header {
        // `grow` sets `top` to null, links the new ring, and then points `top` into it. So if `top`
        // is not null and `ring` still has no `next`, `top` belongs to `ring`. Otherwise the ring
        // has its own copy.
        let top = self.top.load(Acquire);
        if top.is_null() || self.follow(&ring.next).is_some() {
            return ring.top.load(Acquire);
        }
        top
    }

    /// # Safety
    ///
    /// The use of any earlier producer must happen before this call, and none may be used again.
    /// Each ring and object that the chain is ever given has this `shape`.
    #[inline(always)]
    pub(crate) unsafe fn producer(&self, shape: &'static Shape) -> Producer<'_> {
        Producer { chain: self, shape }
    }

    /// If it is `true`, a steal would find nothing. It is cheap, and does not disturb the owner.
    #[inline(always)]
    pub(crate) fn looks_empty(&self) -> bool {
        let is_last = |ring: &Ring| self.follow(&ring.next).is_none();
        (self.follow(&self.oldest)).is_none_or(|ring| is_last(ring) && ring.dequeue.looks_empty())
    }

    /// Claims the oldest objects, up to `most`.
    ///
    /// Before each attempt on the newest ring it calls `withheld`, which says how many of the newest
    /// objects to leave alone, or `None` to give up.
    ///
    /// # Safety
    ///
    /// Each [`Producer::pop_unchecked`] must do one of three things. It happens before `withheld` returns.
    /// Or it takes a withheld object. Or it follows a [`Producer::fail_steals`] that makes this attempt
    /// fail.
    #[inline]
    pub(crate) unsafe fn claim_oldest(
        &self,
        most: usize,
        withheld: impl Fn() -> Option<usize>,
    ) -> Option<Loot<'_>> {
        let mut link = self.oldest.load(Acquire);
        loop {
            // SAFETY: as in `follow`.
            let ring = unsafe { link.as_ref() }?;
            // Read `next` first: only if it was already set does empty mean empty for good.
            let next = ring.next.load(Acquire);
            let tail = ring.dequeue.tail();
            let withheld = if next.is_null() { withheld()? } else { 0 };
            // SAFETY: `top` is read after `tail`. The caller vouches for the newest ring, and each pop
            // from an older one is an exchange.
            match unsafe {
                ring.dequeue
                    .try_claim_tail(tail, self.top_of(ring), withheld, most)
            } {
                Ok(Some(loot)) => return Some(loot),
                Ok(None) => {}
                Err(Retry) => continue,
            }
            // SAFETY: as in `follow`.
            let newer = unsafe { next.as_ref() }?;
            if (self.oldest.compare_exchange(link, next, Release, Relaxed)).is_ok() {
                newer.prev.store(ptr::null_mut(), Relaxed);
            }
            link = next;
        }
    }

    /// As [`claim_oldest`](Self::claim_oldest), where no object need be withheld from a thief.
    ///
    /// # Safety
    ///
    /// Each [`Producer::pop_unchecked`] happens before or after this call.
    #[inline]
    pub(crate) unsafe fn claim_without_handshake(&self, most: usize) -> Option<Loot<'_>> {
        // SAFETY: no pop without an exchange overlaps the attempt.
        unsafe { self.claim_oldest(most, || Some(0)) }
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        (self.rings().map(|ring| ring.dequeue.len(self.top_of(ring)))).sum()
    }

    /// Each slot that holds an object, oldest first: exact at rest, an estimate in use.
    pub(crate) fn full_slots(&self) -> impl Iterator<Item = Slot<'_>> {
        (self.rings()).flat_map(|ring| ring.dequeue.full_slots(self.top_of(ring)))
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        let mut link = self.first.load(Relaxed);
        while !link.is_null() {
            // SAFETY: each ring came from a `Box`, comes up once, and no borrow of it remains.
            let ring = unsafe { Box::from_raw(link) };
            link = ring.next.load(Relaxed);
        }
    }
}

/// The owner's end of a chain.
pub(crate) struct Producer<'a> {
    chain: &'a Chain,
    pub(crate) shape: &'static Shape,
}

impl Producer<'_> {
    /// The slot that the next push fills.
    #[inline(always)]
    pub(crate) fn top(&self) -> *mut Header {
        self.chain.top.load(Relaxed)
    }

    /// The slot below `top`, if that is not at the start of its ring.
    #[inline(always)]
    pub(crate) fn slot_below(&self, top: *mut Header) -> *mut Header {
        top.wrapping_byte_sub(self.shape.stride)
    }

    /// Finds between one and `most` empty slots at the head. If the newest ring is full, or has
    /// fewer than twice `batch` slots, it links `spare` as a new ring. It fails if `spare` is
    /// missing or too small.
    #[inline(always)]
    pub(crate) fn room(
        &mut self,
        batch: usize,
        most: usize,
        spare: &mut Option<Box<Ring>>,
    ) -> Result<Room<'_>, Full> {
        let chain = self.chain;
        loop {
            let newest = chain.follow(&chain.newest).map(|ring| &ring.dequeue);
            let capacity = newest.map_or(0, Dequeue::capacity);
            let least = (2 * batch).next_power_of_two().min(MAX_CAPACITY);
            if let Some(usable) = newest.filter(|_| capacity >= least) {
                if let slots @ 1.. = usable.room(&chain.top, most) {
                    // SAFETY: the dequeue has just counted them.
                    return Ok(unsafe { self.known_room(self.top(), slots) });
                }
            }
            let wanted = (2 * capacity).max(least).clamp(FIRST_RING, MAX_CAPACITY);
            let ring = spare.take_if(|ring| ring.dequeue.capacity() >= wanted);
            self.grow(ring.ok_or(Full(wanted))?);
        }
    }

    /// # Safety
    ///
    /// `next` is [`top`](Self::top). Each of the `slots` slots from there on is empty: either
    /// [`room`](Self::room) found it so, or the owner has since popped its object.
    #[inline(always)]
    pub(crate) unsafe fn known_room(&mut self, next: *mut Header, slots: usize) -> Room<'_> {
        let (top, shape) = (&self.chain.top, self.shape);
        Room {
            top,
            next,
            len: slots,
            shape,
        }
    }

    /// The order of the stores is what [`Chain::top_of`] relies on.
    #[cold]
    fn grow(&mut self, ring: Box<Ring>) {
        let (chain, link) = (self.chain, Box::into_raw(ring));
        // SAFETY: the chain frees it only when it is dropped.
        let ring = unsafe { &*link };
        ring.top.store(ring.dequeue.slots.pointer(0), Relaxed);
        ring.prev.store(chain.newest.load(Relaxed), Relaxed);
        if let Some(older) = chain.follow(&chain.newest) {
            older.top.store(self.top(), Release);
            chain.top.store(ptr::null_mut(), Release);
            older.next.store(link, Release);
        } else {
            chain.first.store(link, Relaxed);
            chain.oldest.store(link, Release);
        }
        chain.newest.store(link, Relaxed);
        chain.top.store(ring.dequeue.slots.pointer(0), Release);
    }

    /// Claims the newest object, and says whether no thief has come since the last pop.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(Claim<'_>, bool)> {
        let chain = self.chain;
        let newest = chain.follow(&chain.newest)?;
        let (mut ring, mut top) = (newest, &chain.top);
        loop {
            // SAFETY: the chain's producer owns each of its rings.
            if let popped @ Some(_) = unsafe { ring.dequeue.pop(top) } {
                return popped;
            }
            let Some(older) = chain.follow(&ring.prev) else {
                break;
            };
            (ring, top) = (older, &older.top);
        }
        // All older rings are empty and will stay so, so unlink them. A plain store is safe:
        // thieves only move `oldest` forwards, and never past the newest ring.
        newest.prev.store(ptr::null_mut(), Relaxed);
        chain.oldest.store(chain.newest.load(Relaxed), Release);
        None
    }

    /// Claims the object below `top`, with no exchange.
    ///
    /// # Safety
    ///
    /// `top` is [`top`](Self::top). The slot below it holds an object, which no thief can claim.
    #[inline(always)]
    pub(crate) unsafe fn pop_unchecked(&mut self, top: *mut Header) -> Claim<'_> {
        let newest = self.slot_below(top);
        self.chain.top.store(newest, Release);
        // SAFETY: the slot holds an object, which is out of thieves' reach.
        unsafe { Slot::from_raw(newest).claim() }
    }

    /// Finds the objects that lie in a row just below the head, up to `most`, and that weigh at most
    /// `budget` together. Unless they `have_sizes`, each weighs 1.
    pub(crate) fn newest_row(&self, most: usize, budget: Weight, have_sizes: bool) -> Option<Row> {
        let dequeue = &self.chain.follow(&self.chain.newest)?.dequeue;
        let tail = dequeue.tail();
        let below = dequeue.below(tail, self.top()).take(most.min(budget));
        let (mut count, mut weight) = (below.len(), below.len());
        if have_sizes || dequeue.has_holes() {
            (count, weight) = (0, 0);
            for next in below.map_while(Slot::weight) {
                if next > budget - weight {
                    break;
                }
                (count, weight) = (count + 1, weight + next);
            }
        }
        let start = self.top().wrapping_byte_sub(count * self.shape.stride);
        Some(Row {
            start,
            weight,
            tail,
        })
    }

    /// Makes each steal from the newest ring that is in progress fail. Returns `false` if one has
    /// succeeded since `tail` was read.
    pub(crate) fn fail_steals(&self, tail: Tail) -> bool {
        (self.chain.follow(&self.chain.newest)).is_some_and(|ring| ring.dequeue.fail_steals(tail))
    }
}

/// Objects that lie side by side, from `start` up to the head.
pub(crate) struct Row {
    pub(crate) start: *mut Header,
    pub(crate) weight: Weight,
    /// The tail word at which that was so.
    pub(crate) tail: Tail,
}

/// Empty slots at the head of a chain. Each push is visible to thieves when it returns.
pub(crate) struct Room<'a> {
    top: &'a Top,
    next: *mut Header,
    len: usize,
    shape: &'static Shape,
}

impl Room<'_> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The address just past its last slot.
    pub(crate) fn end(&self) -> *mut Header {
        self.next.wrapping_byte_add(self.len * self.shape.stride)
    }

    /// Pushes a copy of the bytes at `from`. Panics if the room is used up.
    ///
    /// # Safety
    ///
    /// `from` is an object of the chain's shape. If this copy is ever claimed, nothing else uses or
    /// drops the object.
    #[inline(always)]
    unsafe fn push_from(&mut self, from: *const u8, weight: Weight) {
        assert!(self.len > 0);
        // SAFETY: the slot is empty, and the room borrows the one producer.
        unsafe { Slot::from_raw(self.next).fill(from, self.shape, weight) };
        self.len -= 1;
        self.next = self.next.wrapping_byte_add(self.shape.stride);
        self.top.store(self.next, Release);
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, value: Object<'_>, weight: Weight) {
        // SAFETY: `value` gives its object up.
        unsafe { self.push_from(value.into_raw().as_ptr(), weight) }
    }

    /// Moves all of `loot`, which is from another chain of the same pool, here. Panics if it does not fit.
    pub(crate) fn push_all(self, loot: Loot<'_>) {
        assert!(loot.len() <= self.len);
        // A copy of the shape can stay in registers.
        let (shape, mut next) = (*self.shape, self.next);
        for claim in loot {
            // SAFETY: the slot is empty, the room borrows the one producer, and the claim gives its
            // object up.
            unsafe { Slot::from_raw(next).fill(claim.slot.contents(), &shape, claim.weight) };
            claim.finish();
            next = next.wrapping_byte_add(shape.stride);
        }
        self.top.store(next, Release);
    }

    /// Pushes a copy of the object in `slot`. Returns whether there was one.
    ///
    /// # Safety
    ///
    /// The slot is of the same pool. Its fill happens before this call, and nobody fills it again. At
    /// most one of the two copies is ever claimed.
    pub(crate) unsafe fn push_copy(&mut self, slot: Slot<'_>) -> bool {
        // SAFETY: the bytes stay as they are, and only one copy is used.
        let push = |weight| unsafe { self.push_from(slot.contents(), weight) };
        slot.weight().map(push).is_some()
    }
}
