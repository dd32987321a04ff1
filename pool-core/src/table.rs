//! A sparse table with an entry and a mark for each processor. It only grows, and entries never move.

use std::marker::PhantomData;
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
}

/// The near part or a segment, seen alike.
struct Span<'a, E> {
    start: usize,
    entries: &'a [AtomicPtr<E>],
    marks: &'a [AtomicU64],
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
        if let Some(link) = self.near.get(id) {
            return self.follow(link);
        }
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

    /// Tries `f` on each marked entry, in cyclic order from the processor `from`.
    #[inline]
    pub(crate) fn find_marked<'a, R>(
        &'a self,
        from: usize,
        mut f: impl FnMut(usize, &'a E) -> Option<R>,
    ) -> Option<R> {
        let mut next = self.next_marked(from);
        // The first pass runs to the end. The second is needed only if it passed over a mark.
        let (mut wrap, mut end) = (next.passed_some, usize::MAX);
        loop {
            match next.found {
                Some((id, entry)) if id < end => {
                    if let found @ Some(_) = f(id, entry) {
                        return found;
                    }
                    next = self.next_marked(id + 1);
                }
                _ if wrap => (next, wrap, end) = (self.next_marked(0), false, from),
                _ => return None,
            }
        }
    }

    #[inline]
    fn next_marked(&self, from: usize) -> Next<'_, E> {
        let mut passed = 0;
        let found = self.spans().find_map(|span| {
            span.marks.iter().enumerate().find_map(|(index, word)| {
                let marks = word.load(Relaxed);
                if marks == 0 {
                    return None;
                }
                let skip = from.saturating_sub(span.start + index * WORD);
                let mut ahead = if skip < WORD {
                    marks >> skip << skip
                } else {
                    0
                };
                passed |= marks ^ ahead;
                while ahead != 0 {
                    let offset = index * WORD + ahead.trailing_zeros() as usize;
                    // A mark orders nothing, so its entry may not be visible yet.
                    if let Some(entry) = self.follow(&span.entries[offset]) {
                        return Some((span.start + offset, entry));
                    }
                    ahead &= ahead - 1;
                }
                None
            })
        });
        let passed_some = passed != 0;
        Next { found, passed_some }
    }
}

struct Next<'a, E> {
    found: Option<(usize, &'a E)>,
    /// Whether there is a mark before the place where the search began.
    passed_some: bool,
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
