//! A sparse table with an entry and a mark for each processor. It only grows, and entries never move.

use std::marker::PhantomData;
use std::num::NonZero;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{array, iter, ptr};

use super::sync::{AtomicPtr, AtomicU32, BLOCK, rarely};

/// A list of blocks in order of index. Each pointer is published with a release, which pairs with
/// the acquire in `follow`.
pub(crate) struct Table<E> {
    first: AtomicPtr<Block<E>>,
    _owns: PhantomData<std::sync::Arc<E>>,
}

/// The processors from `start`, which is a multiple of [`BLOCK`].
#[repr(C)]
pub(crate) struct Block<E> {
    start: usize,
    next: AtomicPtr<Block<E>>,
    marks: AtomicU32,
    entries: [AtomicPtr<E>; BLOCK],
}

impl<E> Block<E> {
    pub(crate) fn new() -> Box<Self> {
        Box::new(Self {
            start: 0,
            next: AtomicPtr::new(ptr::null_mut()),
            marks: AtomicU32::new(0),
            entries: array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
        })
    }

    /// The bits of the processors below `id`.
    #[inline(always)]
    fn bits_before(&self, id: usize) -> u32 {
        (1 << id.saturating_sub(self.start).min(BLOCK)) - 1
    }

    #[inline(always)]
    fn lowest(&self, bits: u32) -> Option<&AtomicPtr<E>> {
        Some(&self.entries[NonZero::new(bits)?.trailing_zeros() as usize % BLOCK])
    }
}

/// One processor's mark: a bit whose meaning is up to the table's user. It orders nothing.
#[derive(Clone, Copy)]
pub(crate) struct Mark<'a> {
    pub(crate) word: &'a AtomicU32,
    pub(crate) bit: u32,
}

impl Mark<'_> {
    #[inline(always)]
    pub(crate) fn is_set(self) -> bool {
        self.word.load(Relaxed) & self.bit != 0
    }

    #[inline(always)]
    pub(crate) fn set(self) {
        if !self.is_set() {
            rarely();
            self.word.fetch_or(self.bit, Relaxed);
        }
    }

    pub(crate) fn clear(self) {
        self.word.fetch_and(!self.bit, Relaxed);
    }
}

impl<E> Table<E> {
    pub(crate) fn new() -> Self {
        Self {
            first: AtomicPtr::new(ptr::null_mut()),
            _owns: PhantomData,
        }
    }

    #[inline(always)]
    fn follow<P>(&self, link: &AtomicPtr<P>) -> Option<&P> {
        // SAFETY: a link is null, or an entry or block that lives as long as the table.
        unsafe { link.load(Acquire).as_ref() }
    }

    #[inline(always)]
    fn blocks(&self) -> impl Iterator<Item = &Block<E>> {
        let mut link = &self.first;
        iter::from_fn(move || self.follow(link).inspect(|block| link = &block.next))
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: usize) -> Option<&E> {
        let entry_in = |block: &'_ Block<E>| id.wrapping_sub(block.start) < BLOCK;
        self.follow(&self.blocks().find(|it| entry_in(it))?.entries[id % BLOCK])
    }

    /// The place for `id`. If its block is missing, it takes `spare`, or else gives `None`.
    pub(crate) fn place(
        &self,
        id: usize,
        spare: &mut Option<Box<Block<E>>>,
    ) -> Option<Place<'_, E>> {
        let (offset, start) = (id % BLOCK, id - id % BLOCK);
        let mut link = &self.first;
        loop {
            let next = link.load(Acquire);
            // SAFETY: as in `follow`.
            match unsafe { next.as_ref() } {
                Some(block) if block.start == start => {
                    let (word, bit) = (&block.marks, 1 << offset);
                    let (link, mark) = (&block.entries[offset], Mark { word, bit });
                    return Some(Place { link, mark });
                }
                Some(block) if block.start < start => link = &block.next,
                _ => {
                    let mut block = spare.take()?;
                    block.start = start;
                    block.next.store(next, Relaxed);
                    *spare = publish(link, next, block).err();
                }
            }
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &E> {
        let links = self.blocks().flat_map(|block| &block.entries);
        links.filter_map(|link| self.follow(link))
    }

    /// Tries `f` on each marked entry, in cyclic order from the processor `from`.
    #[inline(always)]
    pub(crate) fn find_marked<'a, R>(
        &'a self,
        from: usize,
        mut f: impl FnMut(&'a E) -> Option<R>,
    ) -> Option<R> {
        let mut try_each = |block: &'a Block<E>, mut marks: u32| {
            while let Some(link) = block.lowest(marks) {
                // A mark orders nothing, so its entry may not be visible yet.
                if let found @ Some(_) = self.follow(link).and_then(&mut f) {
                    return found;
                }
                marks &= marks - 1;
            }
            None
        };
        // The second pass goes only as far as the last mark that the first left out.
        let mut left_out = 0;
        for block in self.blocks() {
            let marks = block.marks.load(Relaxed);
            if marks != 0 {
                let before = marks & block.bits_before(from);
                if before != 0 {
                    left_out = block.start + BLOCK;
                }
                if let found @ Some(_) = try_each(block, marks ^ before) {
                    return found;
                }
            }
        }
        let mut wrapped = self.blocks().take_while(|block| block.start < left_out);
        wrapped
            .find_map(|block| try_each(block, block.marks.load(Relaxed) & block.bits_before(from)))
    }

    /// The next marked entry after that of `id`, in cyclic order, unless only that one is marked.
    #[inline(always)]
    pub(crate) fn marked_after(&self, id: usize) -> Option<&E> {
        let mut wrapped = None;
        for block in self.blocks() {
            let marks = block.marks.load(Relaxed);
            if marks != 0 {
                if let Some(link) = block.lowest(marks & !block.bits_before(id.wrapping_add(1))) {
                    return self.follow(link);
                }
                wrapped = wrapped.or_else(|| block.lowest(marks & block.bits_before(id)));
            }
        }
        self.follow(wrapped?)
    }
}

/// Where one processor's entry goes.
pub(crate) struct Place<'a, E> {
    link: &'a AtomicPtr<E>,
    pub(crate) mark: Mark<'a>,
}

impl<E> Place<'_, E> {
    /// Hands `entry` back if the place is taken.
    pub(crate) fn insert(self, entry: Box<E>) -> Result<(), Box<E>> {
        publish(self.link, ptr::null_mut(), entry)
    }
}

/// Points `link` to `value`, if it still points to `expected`.
fn publish<P>(link: &AtomicPtr<P>, expected: *mut P, value: Box<P>) -> Result<(), Box<P>> {
    let value = Box::into_raw(value);
    match link.compare_exchange(expected, value, Release, Relaxed) {
        Ok(_) => Ok(()),
        // SAFETY: it came from a `Box` just now, and nobody else has seen it.
        Err(_) => Err(unsafe { Box::from_raw(value) }),
    }
}

impl<E> Drop for Table<E> {
    fn drop(&mut self) {
        let mut next = self.first.load(Relaxed);
        while !next.is_null() {
            // SAFETY: each block came from a `Box`, comes up once, and no borrow of it remains.
            let block = unsafe { Box::from_raw(next) };
            let entries = block.entries.iter().map(|link| link.load(Relaxed));
            for entry in entries.filter(|entry| !entry.is_null()) {
                // SAFETY: the same holds for entries.
                drop(unsafe { Box::from_raw(entry) });
            }
            next = block.next.load(Relaxed);
        }
    }
}
