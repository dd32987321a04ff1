//! A dequeue that grows: a doubly linked list of rings, each twice the size of the one before.
//!
//! The owner pushes to the newest ring only, so an older one that is empty stays empty, and is
//! unlinked. It is freed with the chain, when no thief can be looking at it. The unlinked rings
//! together are smaller than the newest one.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{iter, ptr};

use crate::barriers::Barriers;
use crate::dequeue::{Dequeue, MAX_CAPACITY, Steal, Vacancy};
use crate::slot::Claim;
use crate::sync::{AtomicPtr, FIRST_DEQUEUE};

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

    pub(crate) fn capacity(&self) -> usize {
        self.dequeue.capacity()
    }
}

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
        iter::successors(self.follow(&self.tail), |ring| self.follow(&ring.next))
            .map(|ring| ring.dequeue.len())
            .sum()
    }

    /// Hands a claim on every object to `sink`.
    pub(crate) fn drain(&mut self, mut sink: impl FnMut(Claim<'_, T>)) {
        let mut link = self.tail.load(Relaxed);
        // SAFETY: as in `follow`, and the chain is borrowed exclusively.
        while let Some(ring) = unsafe { link.as_mut() } {
            ring.dequeue.drain().for_each(&mut sink);
            link = ring.next.load(Relaxed);
        }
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
    /// Room in the newest ring. If there is none, [`grow`](Self::grow) the chain.
    #[inline(always)]
    pub(crate) fn vacancy(self) -> Option<Vacancy<'a, T>> {
        let ring = self.0.follow(&self.0.head)?;
        // SAFETY: the chain's producer is the producer of its rings, and is used up here.
        unsafe { ring.dequeue.producer() }.vacancy()
    }

    /// The capacity of the ring to add next.
    pub(crate) fn next_capacity(&self) -> usize {
        let newest = self.0.follow(&self.0.head);
        newest.map_or(FIRST_DEQUEUE, |ring| {
            (ring.capacity() * 2).min(MAX_CAPACITY)
        })
    }

    pub(crate) fn grow(&mut self, ring: Box<Ring<T>>) {
        let chain = self.0;
        ring.prev.store(chain.head.load(Relaxed), Relaxed);
        let ring = Box::into_raw(ring);
        if let Some(older) = chain.follow(&chain.head) {
            older.next.store(ring, Release);
        } else {
            chain.first.store(ring, Relaxed);
            chain.tail.store(ring, Release);
        }
        chain.head.store(ring, Relaxed);
    }

    /// Claims the newest object, if it is in the newest ring.
    #[inline(always)]
    pub(crate) fn pop_near<B: Barriers>(self) -> Option<Claim<'a, T>> {
        let ring = self.0.follow(&self.0.head)?;
        // SAFETY: as in `vacancy`.
        unsafe { ring.dequeue.producer() }.pop::<B>()
    }

    /// Claims the newest object.
    #[inline(always)]
    pub(crate) fn pop<B: Barriers>(self) -> Option<Claim<'a, T>> {
        let newest = self.0.follow(&self.0.head)?;
        if newest.dequeue.len() == 0 && newest.prev.load(Relaxed).is_null() {
            return None;
        }
        self.pop_back_from::<B>(newest)
    }

    #[inline(never)]
    fn pop_back_from<B: Barriers>(self, newest: &'a Ring<T>) -> Option<Claim<'a, T>> {
        let chain = self.0;
        let mut rings = iter::successors(Some(newest), |ring| chain.follow(&ring.prev));
        // SAFETY: as in `vacancy`, one ring at a time.
        let claim = rings.find_map(|ring| unsafe { ring.dequeue.producer() }.pop::<B>());
        if claim.is_none() && !newest.prev.load(Relaxed).is_null() {
            // Every older ring is empty for good. A thief cannot move the tail past the newest.
            newest.prev.store(ptr::null_mut(), Relaxed);
            chain.tail.store(chain.head.load(Relaxed), Release);
        }
        claim
    }
}
