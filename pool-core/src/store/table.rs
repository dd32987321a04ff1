//! Finds each processor's shard of the primary generation, in a flat array that the pool points to.
//!
//! A pool can move, so a rotation cannot reach its pointer. It *hides* the array instead, by one store.
//! The first put after the rotation clears the entries, and a later cold step *shows* the array again.
//!
//! An entry points to a shard's private slot. A cleared one points to that of a
//! [vacant](ShardBox::vacant) shard, so that an inlined step need not test for null.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{iter, ptr, slice};

use crate::base::pin::Pin;
use crate::base::sync::unmodelled::AtomicPtr;
use crate::queue::slot::{Header, Slot};
use crate::shard::Shard;
use crate::shard::boxed::ShardBox;

type Word = AtomicPtr<Header>;

const PER_LINE: usize = 64 / size_of::<Word>();

/// An array fills whole cache lines, as every get and put reads it.
#[repr(C, align(64))]
struct Line([Word; PER_LINE]);

pub(super) struct Array {
    /// The first word is not a pointer, but the number of entries that are shown: all or none. So one
    /// pointer gives the inlined steps both that and the entries, which follow.
    lines: Vec<Line>,
    vacant: ShardBox,
    /// The shorter array that this one replaced.
    older: AtomicPtr<Array>,
}

impl Array {
    /// One that covers the processor `id`, with room to spare.
    pub(super) fn covering(id: usize) -> Box<Self> {
        let lines = (0..=id.max(PER_LINE) / (PER_LINE / 2)).map(|_| Line(Default::default()));
        let (lines, vacant, older) = (lines.collect(), ShardBox::vacant(), AtomicPtr::default());
        let array = Box::new(Self {
            lines,
            vacant,
            older,
        });
        array.clear();
        array
    }

    #[inline]
    fn words(&self) -> &[Word] {
        // SAFETY: a line is so many words, with no padding.
        unsafe { slice::from_raw_parts(self.lines.as_ptr().cast(), self.lines.len() * PER_LINE) }
    }

    #[inline]
    fn entries(&self) -> &[Word] {
        &self.words()[1..]
    }

    fn hide(&self) {
        self.words()[0].store(ptr::null_mut(), Relaxed);
    }

    fn clear(&self) {
        self.hide();
        let vacant = self.vacant.get().private().as_raw();
        self.entries()
            .iter()
            .for_each(|entry| entry.store(vacant, Relaxed));
    }
}

/// A processor's word in an array.
pub(super) struct Entry<'a>(&'a Word);

impl Entry<'_> {
    pub(super) fn set(&self, shard: &Shard) {
        self.0.store(shard.private().as_raw(), Relaxed);
    }
}

/// A list of arrays, longest first. A longer one starts empty, and each processor enters itself again.
/// Between two rotations, only an entry's processor uses it.
pub(super) struct Table {
    /// Each array is published with a release, which pairs with the acquires in `arrays`.
    newest: AtomicPtr<Array>,
}

impl Table {
    pub(super) fn new() -> Self {
        let newest = AtomicPtr::default();
        Self { newest }
    }

    #[inline]
    fn arrays(&self) -> impl Iterator<Item = &Array> {
        // SAFETY: an array lives as long as its table.
        let follow = |link: &AtomicPtr<Array>| unsafe { link.load(Acquire).as_ref() };
        iter::successors(follow(&self.newest), move |it| follow(&it.older))
    }

    /// This processor's entry in each array that covers it, newest first.
    #[inline]
    fn entries(&self, pin: Pin<'_>) -> impl Iterator<Item = &Word> {
        let id = pin.id();
        self.arrays()
            .map_while(move |array| array.entries().get(id))
    }

    /// The shard that this processor has entered in any array.
    ///
    /// # Safety
    ///
    /// Each shard that was entered since the table was last cleared outlives the pin.
    #[inline]
    pub(super) unsafe fn find<'pin>(&'pin self, pin: Pin<'pin>) -> Option<&'pin Shard> {
        // SAFETY: an entry is the private slot of such a shard, or of its array's vacant one.
        let shard = |entry: &Word| unsafe { Shard::before(Slot::from_raw(entry.load(Relaxed))) };
        self.entries(pin)
            .map(shard)
            .find(|shard| shard.id == pin.id())
    }

    /// This processor's entry in the newest array. If that is too short, `spare` takes its place.
    pub(super) fn entry(&self, pin: Pin<'_>, spare: &mut Option<Box<Array>>) -> Option<Entry<'_>> {
        loop {
            let newest = self.newest.load(Acquire);
            if let Some(entry) = self.entries(pin).next() {
                return Some(Entry(entry));
            }
            let array = spare.take_if(|it| pin.id() < it.entries().len())?;
            array.older.store(newest, Relaxed);
            let array = Box::into_raw(array);
            if (self.newest.compare_exchange(newest, array, AcqRel, Relaxed)).is_err() {
                // SAFETY: it came from a `Box` just now, and nobody else has seen it.
                *spare = Some(unsafe { Box::from_raw(array) });
            }
        }
    }

    /// Sends each processor's next get or put through the cold step.
    pub(super) fn hide(&self) {
        self.arrays().for_each(Array::hide);
    }

    pub(super) fn clear(&self) {
        self.arrays().for_each(Array::clear);
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        let mut next = *self.newest.get_mut();
        while !next.is_null() {
            // SAFETY: each array came from a `Box`, comes up once, and no borrow of it remains.
            next = unsafe { Box::from_raw(next) }.older.into_inner();
        }
    }
}

/// An array that shows no entry.
static HIDDEN: Word = AtomicPtr::new(ptr::null_mut());

/// A pool's pointer to the first word of an array of its table, or to [`HIDDEN`].
pub(super) struct Shortcut(AtomicPtr<Word>);

impl Shortcut {
    pub(super) const fn new() -> Self {
        Self(AtomicPtr::new((&raw const HIDDEN).cast_mut()))
    }

    /// This processor's entry, if the table is shown: the private slot of its shard, or of a vacant one.
    ///
    /// # Safety
    ///
    /// Any table that it has shown is alive. While that is shown, its entries outlive the pin.
    #[inline(always)]
    pub(super) unsafe fn get<'pin>(&self, pin: Pin<'pin>) -> Option<Slot<'pin>> {
        // Both acquires pair with the releases in `show`.
        let words = self.0.load(Acquire);
        // SAFETY: it points to `HIDDEN`, or into a table that is alive.
        if pin.id() >= unsafe { &*words }.load(Acquire).addr() {
            return None;
        }
        // SAFETY: the array is shown, and covers the processor.
        Some(unsafe { Slot::from_raw((*words.add(1 + pin.id())).load(Relaxed)) })
    }

    pub(super) fn show(&self, table: &Table) {
        if let Some(words) = table.arrays().next().map(Array::words) {
            words[0].store(ptr::without_provenance_mut(words.len() - 1), Release);
            self.0.store(words.as_ptr().cast_mut(), Release);
        }
    }
}
