//! Finds each processor's shard of the primary generation, in a flat array that the pool points to.
//!
//! A pool can move, so a rotation cannot reach its pointer. It *closes* the array instead, by one store.
//! The first put of the next cycle clears the entries, and a later cold step opens the array again.

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::{hint, iter, mem};

use crate::base::pin::Pin;

const LINE: usize = 64;

/// The start of an array. Its entries follow in the same allocation, so that one thin pointer gives
/// both the length and the entries. Within a cycle, only an entry's processor uses it.
#[repr(C)]
struct Header {
    /// The entries that the inlined steps may use: all or none. It is raised with a release.
    open: AtomicUsize,
    len: usize,
    /// The shorter array that this one replaced.
    older: AtomicPtr<Header>,
    /// A `Box` that each entry points to until it is set. It saves the inlined steps a test for null.
    vacant: AtomicPtr<()>,
}

static EMPTY: Header = Header {
    open: AtomicUsize::new(0),
    len: 0,
    older: AtomicPtr::new(ptr::null_mut()),
    vacant: AtomicPtr::new(ptr::null_mut()),
};

/// # Safety
///
/// `array` has more than `id` entries for `E`, and lives for `'a`.
#[inline(always)]
unsafe fn entry<'a, E>(array: *mut Header, id: usize) -> &'a AtomicPtr<E> {
    // SAFETY: the caller's promise.
    unsafe { &*array.add(1).cast::<AtomicPtr<E>>().add(id) }
}

/// An array that no table has yet. It fills whole cache lines, as every get and put reads it.
pub(super) struct Array<E>(NonNull<Header>, PhantomData<Box<E>>);

impl<E> Array<E> {
    fn layout(len: usize) -> Layout {
        let entries = Layout::array::<AtomicPtr<E>>(len);
        let layout = entries.and_then(|it| Layout::new::<Header>().extend(it)?.0.align_to(LINE));
        layout.expect("processor indices are small").pad_to_align()
    }

    /// One that covers the processor `id`, with room to spare.
    pub(super) fn covering(id: usize, vacant: Box<E>) -> Self {
        let layout = Self::layout(id.saturating_mul(2).max(8));
        let len = (layout.size() - size_of::<Header>()) / size_of::<AtomicPtr<E>>();
        // SAFETY: the layout is not empty.
        let array = NonNull::new(unsafe { alloc::alloc(layout) }.cast::<Header>());
        let array = array.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        let (older, link) = (AtomicPtr::default(), Box::into_raw(vacant));
        let vacant = AtomicPtr::new(link.cast());
        // SAFETY: the allocation has room for the header and for `len` entries.
        unsafe {
            array.write(Header {
                open: AtomicUsize::new(0),
                len,
                older,
                vacant,
            });
            (0..len).for_each(|id| array.add(1).cast::<*mut E>().add(id).write(link));
        }
        Self(array, PhantomData)
    }

    fn header(&self) -> &Header {
        // SAFETY: we own it.
        unsafe { self.0.as_ref() }
    }
}

impl<E> Drop for Array<E> {
    fn drop(&mut self) {
        let (vacant, len) = (self.header().vacant.load(Relaxed), self.header().len);
        // SAFETY: `covering` made both, and nobody uses them any more.
        unsafe {
            drop(Box::from_raw(vacant.cast::<E>()));
            alloc::dealloc(self.0.as_ptr().cast(), Self::layout(len));
        }
    }
}

/// A list of arrays, longest first. A longer one starts vacant, and each processor enters itself again.
pub(super) struct Table<E> {
    /// Each array is published with a release, which pairs with the acquires in `arrays`.
    newest: AtomicPtr<Header>,
    _entries: PhantomData<AtomicPtr<E>>,
}

impl<E> Table<E> {
    pub(super) fn new() -> Self {
        Self {
            newest: AtomicPtr::default(),
            _entries: PhantomData,
        }
    }

    /// Each array's address, which reaches its entries too, and its header.
    fn arrays(&self) -> impl Iterator<Item = (*mut Header, &Header)> {
        let follow = |link: &AtomicPtr<Header>| {
            let array = link.load(Acquire);
            // SAFETY: an array lives as long as its table.
            Some((array, unsafe { array.as_ref() }?))
        };
        iter::successors(follow(&self.newest), move |(_, header)| {
            follow(&header.older)
        })
    }

    /// This processor's entry in each array that covers it, newest first.
    #[inline]
    pub(super) fn entries(&self, pin: Pin<'_>) -> impl Iterator<Item = &AtomicPtr<E>> {
        let id = pin.id();
        // SAFETY: the array covers it, and lives as long as the table.
        (self.arrays())
            .map_while(move |(array, it)| (id < it.len).then(|| unsafe { entry(array, id) }))
    }

    /// Sends each processor's next get or put through the cold step.
    pub(super) fn close(&self) {
        (self.arrays()).for_each(|(_, header)| header.open.store(0, Relaxed));
    }

    /// Makes each entry vacant.
    pub(super) fn clear(&self) {
        for (array, header) in self.arrays() {
            let vacant = header.vacant.load(Relaxed).cast();
            // SAFETY: the array has that many entries.
            (0..header.len).for_each(|id| unsafe { entry::<E>(array, id) }.store(vacant, Relaxed));
        }
    }

    /// This processor's entry in the newest array. If that is too short, `spare` takes its place.
    pub(super) fn place(
        &self,
        pin: Pin<'_>,
        spare: &mut Option<Array<E>>,
    ) -> Option<&AtomicPtr<E>> {
        loop {
            let newest = self.newest.load(Acquire);
            if let place @ Some(_) = self.entries(pin).next() {
                return place;
            }
            let array = spare.as_ref().filter(|it| pin.id() < it.header().len)?;
            array.header().older.store(newest, Relaxed);
            if (self
                .newest
                .compare_exchange(newest, array.0.as_ptr(), AcqRel, Acquire))
            .is_ok()
            {
                mem::forget(spare.take());
            }
        }
    }
}

impl<E> Drop for Table<E> {
    fn drop(&mut self) {
        let mut next = *self.newest.get_mut();
        while let Some(array) = NonNull::new(next) {
            next = Array::<E>(array, PhantomData).header().older.load(Relaxed);
        }
    }
}

/// A pool's pointer to an array of its table, or to an empty one.
pub(crate) struct Shortcut<E>(AtomicPtr<Header>, PhantomData<AtomicPtr<E>>);

impl<E> Shortcut<E> {
    pub(super) const fn new() -> Self {
        Self(AtomicPtr::new((&raw const EMPTY).cast_mut()), PhantomData)
    }

    /// This processor's entry, which may be vacant.
    ///
    /// # Safety
    ///
    /// Any table that it was opened to is alive. While that is open, its entries outlive the pin.
    #[inline(always)]
    pub(super) unsafe fn get<'pin>(&self, pin: Pin<'pin>) -> Option<&'pin E> {
        // Both acquires pair with the releases in `open`.
        let array = self.0.load(Acquire);
        // SAFETY: the caller's promise.
        if pin.id() >= unsafe { &*array }.open.load(Acquire) {
            return None;
        }
        // SAFETY: the array covers the processor, and no entry is null.
        unsafe {
            let target = entry::<E>(array, pin.id()).load(Relaxed);
            hint::assert_unchecked(!target.is_null());
            Some(&*target)
        }
    }

    pub(super) fn open(&self, table: &Table<E>) {
        if let Some((array, header)) = table.arrays().next() {
            header.open.store(header.len, Release);
            self.0.store(array, Release);
        }
    }
}
