//! Finds each processor's shard of the primary generation, in a flat array that the pool points to.
//!
//! A pool can move, so a rotation cannot reach its pointer. It *closes* the array instead, by one store.
//! The first put of the next cycle clears the entries, and a later cold step opens the array again.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{iter, ptr, slice};

use crate::base::pin::Pin;
use crate::base::sync::unmodelled::AtomicPtr;

const PER_LINE: usize = 64 / size_of::<usize>();

/// An array fills whole cache lines, as every get and put reads it.
#[repr(C, align(64))]
struct Line<E>([AtomicPtr<E>; PER_LINE]);

pub(super) struct Array<E> {
    /// The first word is not a pointer, but the number of entries that are open: all or none. So one
    /// pointer gives the inlined steps both that and the entries, which follow.
    lines: Vec<Line<E>>,
    /// The shorter array that this one replaced.
    older: AtomicPtr<Array<E>>,
}

impl<E> Array<E> {
    /// One that covers the processor `id`, with room to spare.
    pub(super) fn covering(id: usize) -> Box<Self> {
        let lines = (0..=id.max(PER_LINE) / (PER_LINE / 2)).map(|_| Line(Default::default()));
        let (lines, older) = (lines.collect(), AtomicPtr::default());
        Box::new(Self { lines, older })
    }

    #[inline]
    fn words(&self) -> &[AtomicPtr<E>] {
        // SAFETY: a line is so many words, with no padding.
        unsafe { slice::from_raw_parts(self.lines.as_ptr().cast(), self.lines.len() * PER_LINE) }
    }
}

/// A list of arrays, longest first. A longer one starts empty, and each processor enters itself again.
/// Within a cycle, only an entry's processor uses it.
pub(super) struct Table<E> {
    /// Each array is published with a release, which pairs with the acquires in `arrays`.
    newest: AtomicPtr<Array<E>>,
}

impl<E> Table<E> {
    pub(super) fn new() -> Self {
        let newest = AtomicPtr::default();
        Self { newest }
    }

    #[inline]
    fn arrays(&self) -> impl Iterator<Item = &[AtomicPtr<E>]> {
        // SAFETY: an array lives as long as its table.
        let follow = |link: &AtomicPtr<Array<E>>| unsafe { link.load(Acquire).as_ref() };
        iter::successors(follow(&self.newest), move |it| follow(&it.older)).map(Array::words)
    }

    /// This processor's entry in each array that covers it, newest first.
    #[inline]
    pub(super) fn entries(&self, pin: Pin<'_>) -> impl Iterator<Item = &AtomicPtr<E>> {
        let id = pin.id();
        self.arrays().map_while(move |words| words[1..].get(id))
    }

    /// This processor's entry in the newest array. If that is too short, `spare` takes its place.
    pub(super) fn place(
        &self,
        pin: Pin<'_>,
        spare: &mut Option<Box<Array<E>>>,
    ) -> Option<&AtomicPtr<E>> {
        loop {
            let newest = self.newest.load(Acquire);
            if let place @ Some(_) = self.entries(pin).next() {
                return place;
            }
            let array = spare.take_if(|it| pin.id() < it.words().len() - 1)?;
            array.older.store(newest, Relaxed);
            let array = Box::into_raw(array);
            if (self.newest.compare_exchange(newest, array, AcqRel, Relaxed)).is_err() {
                // SAFETY: it came from a `Box` just now, and nobody else has seen it.
                *spare = Some(unsafe { Box::from_raw(array) });
            }
        }
    }

    /// Sends each processor's next get or put through the cold step.
    pub(super) fn close(&self) {
        (self.arrays()).for_each(|words| words[0].store(ptr::null_mut(), Relaxed));
    }

    pub(super) fn clear(&self) {
        (self.arrays().flatten()).for_each(|word| word.store(ptr::null_mut(), Relaxed));
    }
}

impl<E> Drop for Table<E> {
    fn drop(&mut self) {
        let mut next = *self.newest.get_mut();
        while !next.is_null() {
            // SAFETY: each array came from a `Box`, comes up once, and no borrow of it remains.
            next = unsafe { Box::from_raw(next) }.older.into_inner();
        }
    }
}

/// An array with no open entry.
static CLOSED: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

/// A pool's pointer to the first word of an array of its table, or to [`CLOSED`].
pub(super) struct Shortcut<E>(AtomicPtr<AtomicPtr<E>>);

impl<E> Shortcut<E> {
    pub(super) const fn new() -> Self {
        Self(AtomicPtr::new((&raw const CLOSED).cast_mut().cast()))
    }

    /// # Safety
    ///
    /// Any table that it was opened to is alive. While that is open, its entries outlive the pin.
    #[inline(always)]
    pub(super) unsafe fn get<'pin>(&self, pin: Pin<'pin>) -> Option<&'pin E> {
        // Both acquires pair with the releases in `open`.
        let words = self.0.load(Acquire);
        // SAFETY: the caller's promise.
        if pin.id() >= unsafe { &*words }.load(Acquire).addr() {
            return None;
        }
        // SAFETY: as above, and the array covers the processor.
        unsafe { (*words.add(1 + pin.id())).load(Relaxed).as_ref() }
    }

    pub(super) fn open(&self, table: &Table<E>) {
        if let Some(words) = table.arrays().next() {
            words[0].store(ptr::without_provenance_mut(words.len() - 1), Release);
            self.0.store(words.as_ptr().cast_mut(), Release);
        }
    }
}
