//! A dequeue that grows: a doubly linked list of rings, each twice the size of the one before.
//!
//! A ring is added only when the newest is full. The owner pushes to the newest only, so an older one
//! that is empty stays empty, and is unlinked. It is freed with the chain, when no thief can be
//! looking at it. The unlinked rings together are smaller than the newest one.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{iter, ptr};

use super::dequeue::{self, Dequeue, MAX_CAPACITY, Steal, Vacancy};
use super::slot::Claim;
use crate::base::sync::{AtomicPtr, FIRST_DEQUEUE};

/// One link. Each pointer to a ring is published with a release, and followed with an acquire.
pub(crate) struct Ring<T> {
    dequeue: Dequeue<T>,
    /// The newer ring. The owner sets it once, after its last push to this one.
    next: AtomicPtr<Ring<T>>,
    /// The older ring. Cleared by whoever unlinks that.
    prev: AtomicPtr<Ring<T>>,
}

impl<T> Ring<T> {
    pub(crate) fn new(capacity: usize, start: u32) -> Box<Self> {
        Box::new(Self {
            dequeue: Dequeue::new(capacity, start),
            next: AtomicPtr::new(ptr::null_mut()),
            prev: AtomicPtr::new(ptr::null_mut()),
        })
    }
}

/// A chain is full, and needs a ring of this capacity.
pub(crate) struct Full(pub(crate) usize);

pub(crate) struct Chain<T> {
    /// The ring to push to. Only the owner uses it.
    head: AtomicPtr<Ring<T>>,
    /// The ring to steal from. Anyone moves it, forwards only.
    tail: AtomicPtr<Ring<T>>,
    /// The first ring ever linked. All are freed from here.
    first: AtomicPtr<Ring<T>>,
    _owns: PhantomData<Box<Ring<T>>>,
}

impl<T> Chain<T> {
    pub(crate) fn new() -> Self {
        Self {
            head: AtomicPtr::new(ptr::null_mut()),
            tail: AtomicPtr::new(ptr::null_mut()),
            first: AtomicPtr::new(ptr::null_mut()),
            _owns: PhantomData,
        }
    }

    #[inline(always)]
    fn follow(&self, link: &AtomicPtr<Ring<T>>) -> Option<&Ring<T>> {
        // SAFETY: a link is null or one of this chain's rings, which live as long as it does.
        unsafe { link.load(Acquire).as_ref() }
    }

    /// Oldest first.
    fn dequeues(&self) -> impl Iterator<Item = &Dequeue<T>> {
        iter::successors(self.follow(&self.tail), |ring| self.follow(&ring.next))
            .map(|ring| &ring.dequeue)
    }

    /// # Safety
    ///
    /// The use of any earlier producer must happen before this call, and none may be used again.
    #[inline(always)]
    pub(crate) unsafe fn producer(&self) -> Producer<'_, T> {
        Producer(self)
    }

    /// Claims the oldest object.
    ///
    /// # Safety
    ///
    /// As for [`Dequeue::pop_tail`].
    #[inline(always)]
    pub(crate) unsafe fn pop_tail(&self, heavy: impl Fn() -> bool + Copy) -> Option<Claim<'_, T>> {
        let mut link = self.tail.load(Acquire);
        loop {
            // SAFETY: as in `follow`.
            let ring = unsafe { link.as_ref() }?;
            // Read `next` first: only if it was already set does empty mean empty for good.
            let next = ring.next.load(Acquire);
            // SAFETY: the caller's promise.
            match unsafe { ring.dequeue.pop_tail(heavy) } {
                Steal::Taken(claim) => return Some(claim),
                Steal::Barred => return None,
                Steal::Empty => {}
            }
            // SAFETY: as in `follow`.
            let newer = unsafe { next.as_ref() }?;
            if (self.tail.compare_exchange(link, next, Release, Relaxed)).is_ok() {
                newer.prev.store(ptr::null_mut(), Relaxed);
            }
            link = next;
        }
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        self.dequeues().map(Dequeue::len).sum()
    }

    /// A cheaper way to learn that a steal would find nothing, when that is likely.
    #[inline(always)]
    pub(crate) fn looks_empty(&self) -> bool {
        let is_last_and_empty =
            |ring: &Ring<T>| ring.next.load(Acquire).is_null() && ring.dequeue.is_drained();
        self.follow(&self.tail).is_none_or(is_last_and_empty)
    }

    /// See [`Dequeue::is_empty`].
    pub(crate) fn is_empty(&self) -> bool {
        self.dequeues().all(Dequeue::is_empty)
    }

    /// See [`Dequeue::revoke_bias`].
    pub(crate) fn revoke_bias(&self) {
        self.dequeues().for_each(Dequeue::revoke_bias);
    }

    /// Claims every object.
    ///
    /// # Safety
    ///
    /// As for [`Dequeue::drain`].
    pub(crate) unsafe fn drain(&self) -> impl Iterator<Item = Claim<'_, T>> {
        // SAFETY: the caller's promise.
        (self.dequeues()).flat_map(|dequeue| unsafe { dequeue.drain() })
    }
}

impl<T> Drop for Chain<T> {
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
pub(crate) struct Producer<'a, T>(&'a Chain<T>);

impl<'a, T> Producer<'a, T> {
    /// The owner's end of the newest ring.
    #[inline(always)]
    pub(crate) fn newest(self) -> Option<dequeue::Producer<'a, T>> {
        // SAFETY: the chain's producer is the producer of its rings, and is used up here.
        Some(unsafe { self.0.follow(&self.0.head)?.dequeue.producer() })
    }

    /// Room for a push. If the newest ring is full, it adds `spare`, if that has the right capacity.
    pub(crate) fn room(self, spare: &mut Option<Box<Ring<T>>>) -> Result<Vacancy<'a, T>, Full> {
        let chain = self.0;
        loop {
            let newest = chain.follow(&chain.head);
            let producer = || Producer(chain).newest();
            if producer().is_some_and(dequeue::Producer::make_room) {
                if let Some(vacancy) = producer().and_then(dequeue::Producer::vacancy) {
                    return Ok(vacancy);
                }
            }
            let capacity = newest.map_or(FIRST_DEQUEUE, |ring| {
                (ring.dequeue.capacity() * 2).min(MAX_CAPACITY)
            });
            let ring = spare.take_if(|ring| ring.dequeue.capacity() == capacity);
            let ring = ring.ok_or(Full(capacity))?;
            ring.prev.store(chain.head.load(Relaxed), Relaxed);
            let ring = Box::into_raw(ring);
            if let Some(older) = newest {
                older.next.store(ring, Release);
            } else {
                chain.first.store(ring, Relaxed);
                chain.tail.store(ring, Release);
            }
            chain.head.store(ring, Relaxed);
        }
    }

    /// Claims the newest object.
    #[inline(always)]
    pub(crate) fn pop(self, light: impl Fn() + Copy) -> Option<Claim<'a, T>> {
        let newest = self.0.follow(&self.0.head)?;
        if newest.dequeue.is_drained() && newest.prev.load(Relaxed).is_null() {
            return None;
        }
        self.pop_back_from(newest, light)
    }

    #[inline(never)]
    fn pop_back_from(self, newest: &'a Ring<T>, light: impl Fn() + Copy) -> Option<Claim<'a, T>> {
        let chain = self.0;
        let mut rings = iter::successors(Some(newest), |ring| chain.follow(&ring.prev));
        // SAFETY: as in `newest`, one ring at a time.
        let claim = rings.find_map(|ring| unsafe { ring.dequeue.producer() }.pop(light));
        if claim.is_none() && !newest.prev.load(Relaxed).is_null() {
            // Every older ring is empty for good. A thief cannot move the tail past the newest.
            newest.prev.store(ptr::null_mut(), Relaxed);
            chain.tail.store(chain.head.load(Relaxed), Release);
        }
        claim
    }
}
