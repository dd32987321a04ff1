//! A sparse table with an entry and a mark for each processor. It only grows, and entries never move.

use std::marker::PhantomData;
use std::num::NonZero;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::{array, iter, ptr, slice};

use crate::sync::{AtomicPtr, AtomicU64, NEAR, rarely};

const WORD: usize = u64::BITS as usize;

/// Each pointer is set once, with a release that pairs with the acquire in `follow`.
pub(crate) struct Table<E> {
    near: [AtomicPtr<E>; NEAR],
    near_marks: AtomicU64,
    far: AtomicPtr<Segment<E>>,
    _owns: PhantomData<std::sync::Arc<E>>,
}

/// The processors from `start` up to four times that.
pub(crate) struct Segment<E> {
    start: usize,
    entries: Box<[AtomicPtr<E>]>,
    marks: Box<[AtomicU64]>,
    next: AtomicPtr<Segment<E>>,
}

impl<E> Segment<E> {
    pub(crate) fn new(start: usize) -> Box<Self> {
        let len = start.checked_mul(3).expect("processor index too large");
        Box::new(Self {
            start,
            entries: (0..len).map(|_| AtomicPtr::new(ptr::null_mut())).collect(),
            marks: (0..len.div_ceil(WORD)).map(|_| AtomicU64::new(0)).collect(),
            next: AtomicPtr::new(ptr::null_mut()),
        })
    }

    #[inline(always)]
    fn end(&self) -> usize {
        self.start + self.entries.len()
    }

    #[inline]
    fn has_mark_but(&self, skip: usize) -> bool {
        let skip = skip.wrapping_sub(self.start);
        self.marks.iter().enumerate().any(|(index, word)| {
            let marks = word.load(Relaxed);
            marks != 0 && marks != bit_at(skip.wrapping_sub(index * WORD))
        })
    }
}

/// The near part or a segment, seen alike.
struct Span<'a, E> {
    start: usize,
    entries: &'a [AtomicPtr<E>],
    marks: &'a [AtomicU64],
}

impl<'a, E> Span<'a, E> {
    /// The marked entries among `ids`, but for that of `skip`.
    fn marked(self, ids: Range<usize>, skip: usize) -> impl Iterator<Item = &'a AtomicPtr<E>> {
        let offset = |id: usize| id.saturating_sub(self.start).min(self.entries.len());
        let offsets = offset(ids.start)..offset(ids.end);
        let in_word = move |index: usize| {
            bits(self.marks[index].load(Relaxed)).map(move |bit| index * WORD + bit)
        };
        (offsets.start / WORD..offsets.end.div_ceil(WORD))
            .flat_map(in_word)
            .filter(move |offset| offsets.contains(offset) && self.start + offset != skip)
            .map(move |offset| &self.entries[offset])
    }
}

/// One processor's mark: a bit whose meaning is up to the table's user.
#[derive(Clone, Copy)]
pub(crate) struct Mark<'a> {
    pub(crate) word: &'a AtomicU64,
    pub(crate) bit: u64,
}

impl Mark<'_> {
    #[inline(always)]
    pub(crate) fn is_set(self) -> bool {
        self.word.load(Relaxed) & self.bit != 0
    }

    #[inline]
    pub(crate) fn set(self) {
        self.word.fetch_or(self.bit, Relaxed);
    }

    pub(crate) fn clear(self) {
        self.word.fetch_and(!self.bit, Relaxed);
    }
}

impl<E> Table<E> {
    pub(crate) fn new() -> Self {
        Self {
            near: array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
            near_marks: AtomicU64::new(0),
            far: AtomicPtr::new(ptr::null_mut()),
            _owns: PhantomData,
        }
    }

    #[inline(always)]
    fn follow<P>(&self, link: &AtomicPtr<P>) -> Option<&P> {
        // SAFETY: a link is null, or an entry or segment that lives as long as the table.
        unsafe { link.load(Acquire).as_ref() }
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: usize) -> Option<&E> {
        match self.near.get(id) {
            Some(link) => self.follow(link),
            None => self.get_far(id),
        }
    }

    #[inline(always)]
    fn get_far(&self, id: usize) -> Option<&E> {
        rarely();
        let mut segment = self.follow(&self.far)?;
        loop {
            match segment.entries.get(id - segment.start) {
                Some(link) => return self.follow(link),
                None => segment = self.follow(&segment.next)?,
            }
        }
    }

    #[inline]
    fn segments(&self) -> impl Iterator<Item = &Segment<E>> {
        iter::successors(self.follow(&self.far), |segment| self.follow(&segment.next))
    }

    #[inline]
    fn spans(&self) -> impl Iterator<Item = Span<'_, E>> {
        let near = Span {
            start: 0,
            entries: &self.near,
            marks: slice::from_ref(&self.near_marks),
        };
        iter::once(near).chain(self.segments().map(|segment| Span {
            start: segment.start,
            entries: &segment.entries,
            marks: &segment.marks,
        }))
    }

    /// The place for `id`, or else the start of the segment to [`extend`](Self::extend) by next.
    pub(crate) fn place(&self, id: usize) -> Result<Place<'_, E>, usize> {
        let mut end = 0;
        for span in self.spans() {
            let offset = id - span.start;
            if let Some(link) = span.entries.get(offset) {
                let (word, bit) = (&span.marks[offset / WORD], 1 << (offset % WORD));
                let mark = Mark { word, bit };
                return Ok(Place { link, mark });
            }
            end = span.start + span.entries.len();
        }
        Err(end)
    }

    /// Appends `segment`, or hands it back if it is not the one that comes next.
    pub(crate) fn extend(&self, segment: Box<Segment<E>>) -> Result<(), Box<Segment<E>>> {
        let last = self.segments().last();
        let (link, end) = last.map_or((&self.far, NEAR), |last| (&last.next, last.end()));
        if segment.start != end {
            return Err(segment);
        }
        set_once(link, segment)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &E> {
        let links = self.spans().flat_map(|span| span.entries);
        links.filter_map(|link| self.follow(link))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut E> {
        let links = self.spans().flat_map(|span| span.entries);
        // SAFETY: as in `follow`. The table is borrowed exclusively, and each entry comes up once.
        links.filter_map(|link| unsafe { link.load(Relaxed).as_mut() })
    }

    /// Tries `f` on each marked entry but that of `skip`, in cyclic order from the processor `from`.
    /// Returns the first result, and the number of tries that gave none.
    #[inline(always)]
    pub(crate) fn find_marked<'a, R>(
        &'a self,
        from: usize,
        skip: Option<usize>,
        f: impl Fn(&'a E) -> Option<R>,
    ) -> (Option<R>, u64) {
        let skip = skip.unwrap_or(usize::MAX);
        if !self.far.load(Relaxed).is_null() && self.has_far_mark_but(skip) {
            return self.find_anywhere(from, skip, f);
        }
        let from = if from < NEAR { from } else { 0 };
        let marks = self.near_marks.load(Relaxed) & !bit_at(skip);
        let ids = bits(marks.rotate_right(from as u32)).map(|step| (from + step) % WORD);
        self.try_each(ids.map(|id| &self.near[id % NEAR]), f)
    }

    #[inline(never)]
    fn has_far_mark_but(&self, skip: usize) -> bool {
        self.segments().any(|segment| segment.has_mark_but(skip))
    }

    #[inline(never)]
    fn find_anywhere<'a, R>(
        &'a self,
        from: usize,
        skip: usize,
        f: impl Fn(&'a E) -> Option<R>,
    ) -> (Option<R>, u64) {
        let marked = |ids: Range<usize>| {
            let marked_in = move |span: Span<'a, E>| span.marked(ids.start..ids.end, skip);
            self.spans().flat_map(marked_in)
        };
        self.try_each(marked(from..usize::MAX).chain(marked(0..from)), f)
    }

    #[inline(always)]
    fn try_each<'a, R>(
        &'a self,
        links: impl Iterator<Item = &'a AtomicPtr<E>>,
        f: impl Fn(&'a E) -> Option<R>,
    ) -> (Option<R>, u64) {
        let mut failures = 0;
        for link in links {
            // A mark orders nothing, so its entry may not be visible yet.
            if let Some(entry) = self.follow(link) {
                match f(entry) {
                    None => failures += 1,
                    found => return (found, failures),
                }
            }
        }
        (None, failures)
    }
}

/// A word with only that bit set, or with none if the position is beyond it.
#[inline(always)]
fn bit_at(position: usize) -> u64 {
    if position < WORD { 1 << position } else { 0 }
}

/// The positions of the set bits, lowest first.
#[inline(always)]
pub(crate) fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let lowest = NonZero::new(word)?.trailing_zeros();
        word &= word - 1;
        Some(lowest as usize)
    })
}

/// Where one processor's entry goes.
pub(crate) struct Place<'a, E> {
    link: &'a AtomicPtr<E>,
    pub(crate) mark: Mark<'a>,
}

impl<E> Place<'_, E> {
    /// Hands `entry` back if the place is taken.
    pub(crate) fn insert(self, entry: Box<E>) -> Result<(), Box<E>> {
        set_once(self.link, entry)
    }
}

fn set_once<P>(link: &AtomicPtr<P>, value: Box<P>) -> Result<(), Box<P>> {
    let value = Box::into_raw(value);
    match link.compare_exchange(ptr::null_mut(), value, AcqRel, Acquire) {
        Ok(_) => Ok(()),
        // SAFETY: it came from a `Box` just now, and nobody else has seen it.
        Err(_) => Err(unsafe { Box::from_raw(value) }),
    }
}

impl<E> Drop for Table<E> {
    fn drop(&mut self) {
        for link in self.spans().flat_map(|span| span.entries) {
            let entry = link.load(Relaxed);
            if !entry.is_null() {
                // SAFETY: each entry came from a `Box`, comes up once, and no borrow of it remains.
                drop(unsafe { Box::from_raw(entry) });
            }
        }
        let mut next = self.far.load(Relaxed);
        while !next.is_null() {
            // SAFETY: the same holds for segments.
            next = unsafe { Box::from_raw(next) }.next.load(Relaxed);
        }
    }
}
