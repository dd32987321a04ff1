//! The part of a buffer pool that knows its elements: the inlined steps, and the way to and from a `Vec`.

use std::hint::assert_unchecked;
use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::ptr::NonNull;

use super::CapacityError;
use super::bins::{Bins, Idle};
use super::block::Block;
use super::classes::{Classes, Served};
use super::origin::{Origin, UNPOOLED};
use super::sizes::{CLASSES, class_for};
use crate::base::dyn_scheduler::exclusively;
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::unwind::Panics;
use crate::cache::inlined;
use crate::limit::Limit;
use crate::queue::object::Object;
use crate::store::common::Options;

pub(super) type Leased<T> = Result<(Vec<T>, Origin), CapacityError>;

/// A buffer pool's typed part, which gives `classes` only the memory of `Vec<T>`s, and pins it only with `S`.
pub(super) struct Vectors<T, S> {
    pub(super) classes: Classes,
    _invariant: PhantomData<fn(&mut (T, S))>,
}

impl<T: Send + 'static, S: Scheduler> Vectors<T, S> {
    pub(super) const fn new(limit: usize) -> Self {
        let limit = Limit::Bytes(Limit::clamp(limit));
        let classes = Classes::new(Bins::new::<T, S>(Options {
            limit,
            ..Options::NONE
        }));
        Self {
            classes,
            _invariant: PhantomData,
        }
    }

    /// The size of a buffer with room for `request` elements, and for at least one.
    #[inline(always)]
    fn bytes_for(request: usize) -> usize {
        request.max(1).saturating_mul(size_of::<T>())
    }

    /// An empty vector with room for `request` elements.
    #[inline(always)]
    pub(super) fn get(&self, request: usize) -> Leased<T> {
        Ok(self.get_with(request, false)?.0)
    }

    /// As [`get`](Self::get), and says whether the buffer is `zeroed`. If that is asked for, a new one is.
    #[inline(always)]
    fn get_with(
        &self,
        request: usize,
        zeroed: bool,
    ) -> Result<((Vec<T>, Origin), bool), CapacityError> {
        let (least, mut idle) = (Self::bytes_for(request), MaybeUninit::<Idle>::uninit());
        let (class, handles) = (class_for(least), &self.classes.bins.handles);
        // SAFETY: the bins hold `Idle`s of this shape, on `S`. `least` is from 1 to 1 GiB, a valid weight.
        let is_hit = least > 0
            && class < CLASSES
            && unsafe { inlined::get::<S, _>(&handles[class], Idle::shape::<T>, &mut idle, least) };
        let (start, origin, is_zeroed) = if is_hit {
            // SAFETY: a hit fills the place.
            let idle = unsafe { idle.assume_init() };
            (idle.start, Origin::new(class, idle.bytes), false)
        } else {
            match self.classes.get(least, zeroed) {
                Some(Served {
                    block,
                    origin,
                    is_zeroed,
                }) => {
                    debug_assert_eq!(block.bytes(), origin.bytes);
                    (block.into_raw(), origin, is_zeroed)
                }
                // Such elements need no memory.
                None if least == 0 => (
                    NonNull::<T>::dangling().cast(),
                    Origin::new(UNPOOLED, 0),
                    false,
                ),
                None => {
                    return Err(CapacityError {
                        requested: request.saturating_mul(size_of::<T>()),
                    });
                }
            }
        };
        debug_assert!(origin.bytes >= least, "a block is smaller than was asked");
        // SAFETY: it is a block of the pool, which is ours now, or else `T` is zero-sized.
        Ok((
            (unsafe { Self::vec(start, origin.bytes) }, origin),
            is_zeroed,
        ))
    }

    /// # Safety
    ///
    /// The caller gives up a block that is aligned for `T`s, and has room for a whole number of them, at
    /// least one. If `T` is zero-sized, `start` need only be aligned.
    #[inline(always)]
    unsafe fn vec(start: NonNull<u8>, bytes: usize) -> Vec<T> {
        let capacity = bytes.checked_div(size_of::<T>()).unwrap_or(0);
        debug_assert_eq!(capacity * size_of::<T>(), bytes, "a part of an element");
        debug_assert!(start.cast::<T>().is_aligned());
        // SAFETY: that is the layout of such a `Vec`. The hint holds for each allocation that is not
        // empty, and spares the caller two tests.
        unsafe {
            assert_unchecked(size_of::<T>() == 0 || (1..=isize::MAX as usize).contains(&capacity));
            Vec::from_raw_parts(start.as_ptr().cast(), 0, capacity)
        }
    }

    /// Moves a lease's elements to a buffer with room for `more`, and takes the old buffer back.
    #[cold]
    pub(super) fn grow(&self, buffer: &mut Vec<T>, origin: &mut Origin, more: usize) {
        let doubled = buffer.capacity().saturating_mul(2);
        let request = buffer.len().saturating_add(more).max(doubled);
        if !self.classes.wipes && !self.classes.pools(Self::bytes_for(request)) {
            let before = buffer.capacity() * size_of::<T>();
            // The allocator may do this with no copy.
            buffer.reserve(more);
            let unpooled = Origin::new(UNPOOLED, buffer.capacity() * size_of::<T>());
            return self
                .classes
                .end_lease(mem::replace(origin, unpooled), before);
        }
        // `Vec` reports an impossible size in its usual way.
        let by_vec = |_| (Vec::with_capacity(request), Origin::FOREIGN);
        let (mut new, from) = self.get(request).unwrap_or_else(by_vec);
        new.append(buffer);
        self.put(mem::replace(buffer, new), mem::replace(origin, from));
    }

    /// Takes a lease's elements out for good. If they move to a smaller buffer, `buffer` keeps its own.
    pub(super) fn detach(&self, buffer: &mut Vec<T>, origin: Origin) -> Vec<T> {
        let (used, bytes) = (size_of_val(&**buffer), buffer.capacity() * size_of::<T>());
        let Some(block) = self.classes.smaller_for_detach(origin, used, bytes) else {
            return mem::take(buffer);
        };
        let bytes = block.bytes();
        // SAFETY: it is a block of the pool, which is ours now.
        let mut smaller = unsafe { Self::vec(block.into_raw(), bytes) };
        smaller.append(buffer);
        smaller
    }

    #[inline(always)]
    pub(super) fn put(&self, buffer: Vec<T>, origin: Origin) {
        let (mut buffer, mut panics) = (ManuallyDrop::new(buffer), Panics::default());
        if mem::needs_drop::<T>() {
            for element in buffer.iter_mut() {
                // SAFETY: the `Vec` is never dropped, and we use only its memory from here on.
                panics.contain(|| unsafe { (&raw mut *element).drop_in_place() });
            }
        }
        // SAFETY: a `Vec`'s pointer is never null.
        let start = unsafe { NonNull::new_unchecked(buffer.as_mut_ptr()) }.cast();
        let (bins, bytes) = (&self.classes.bins, buffer.capacity() * size_of::<T>());
        let steady_class = origin.steady_class(bytes).filter(|_| !self.classes.wipes);
        let is_cached = if let Some(class) = steady_class {
            let mut idle = Idle {
                start,
                bytes,
                since: bins.now(),
            };
            // SAFETY: the bins hold `Idle`s of this shape, on `S`. This one owns the `Vec`'s block, whose
            // size is in the bin's class and so is a valid weight.
            let left = unsafe {
                let object = Object::new(NonNull::from(&mut idle).cast(), Idle::shape::<T>());
                inlined::put::<S>(&bins.handles[class], Idle::shape::<T>, object, bytes, true)
            };
            left.map(Object::into_raw).is_none()
        } else {
            false
        };
        if !is_cached {
            // SAFETY: the `Vec` has given its memory up, and no bin has taken it.
            unsafe { self.put_cold(start, bytes, origin) };
        }
        panics.resume();
    }

    /// # Safety
    ///
    /// The caller gives up the memory of a `Vec<T>`, which has this many `bytes`.
    #[cold]
    #[inline(never)]
    unsafe fn put_cold(&self, start: NonNull<u8>, bytes: usize, origin: Origin) {
        // SAFETY: a `Vec` with any bytes has such a block.
        let block = (bytes > 0).then(|| unsafe { Block::from_raw(start, bytes, align_of::<T>()) });
        self.classes.put(block, origin);
    }

    pub(super) fn clear(&self)
    where
        S: Exclusive,
    {
        // SAFETY: this is a pool on `S`.
        unsafe { self.classes.bins.clear(exclusively::<S>) };
    }
}

impl<S: Scheduler> Vectors<u8, S> {
    /// A vector of `len` zeros.
    #[inline(always)]
    pub(super) fn get_zeroed(&self, len: usize) -> Leased<u8> {
        let ((mut buffer, origin), is_zeroed) = self.get_with(len, true)?;
        if is_zeroed {
            // SAFETY: it has that capacity, and the allocator has zeroed it.
            unsafe { buffer.set_len(len) };
        }
        buffer.resize(len, 0);
        Ok((buffer, origin))
    }
}
