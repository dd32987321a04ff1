//! Each processor's shard of the primary, in a flat array that the pool itself points to. It spares
//! the inlined steps the walk from pool to store to generation to block.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::{mem, ptr};

use super::Pin;
use crate::base::sync::Line;
use crate::generation::shard::Shard;

const PER_LINE: usize = size_of::<Line<u8>>() / size_of::<usize>();

/// The pool's view of the store's [`Array`]. Both fields change only under the store's lock on that.
pub(crate) struct Shortcuts<T> {
    /// It only grows. Its release comes after that of `entries`, so they always cover it.
    len: AtomicUsize,
    entries: AtomicPtr<AtomicPtr<Shard<T>>>,
}

impl<T> Shortcuts<T> {
    pub(crate) const fn new() -> Self {
        Self {
            len: AtomicUsize::new(0),
            entries: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// # Safety
    ///
    /// The store that has filled these shortcuts is alive, and the pin is of its scheduler.
    #[inline(always)]
    pub(crate) unsafe fn get<'pin>(&self, pin: Pin<'pin>) -> Option<&'pin Shard<T>> {
        if pin.id() >= self.len.load(Acquire) {
            return None;
        }
        // SAFETY: the entries cover the length, and the store keeps them.
        let entry = unsafe { &*self.entries.load(Acquire).add(pin.id()) };
        // SAFETY: it is null, or this processor set it since the last rotation: a rotation clears the
        // newest array, and a pin that follows one sees no older.
        unsafe { entry.load(Relaxed).as_ref() }
    }
}

/// The memory behind [`Shortcuts`]. It fills whole cache lines, as every get and put reads it.
pub(super) struct Array<T> {
    lines: Vec<Line<[AtomicPtr<Shard<T>>; PER_LINE]>>,
    /// A bit for the lines that have an entry set, so that a rotation touches no others. Line `n` has
    /// bit `n % 64`.
    used: u64,
    /// The shorter one before it, which a pin may have been reading when it was replaced.
    older: Option<Box<Self>>,
}

impl<T> Array<T> {
    pub(super) fn new(len: usize) -> Self {
        let lines = (0..len.div_ceil(PER_LINE)).map(|_| Line(Default::default()));
        Self {
            lines: lines.collect(),
            used: 0,
            older: None,
        }
    }

    /// Sets the entry of processor `id`. If the array is too short, `spare` takes its place, empty.
    /// If that is too short as well, the error is the length to give it.
    pub(super) fn set(
        &mut self,
        view: &Shortcuts<T>,
        id: usize,
        shard: &Shard<T>,
        spare: &mut Option<Box<Self>>,
    ) -> Result<(), usize> {
        let line = id / PER_LINE;
        if line >= self.lines.len() {
            let longer = spare.take_if(|spare| line < spare.lines.len());
            let mut other = longer.ok_or_else(|| (id + 1).next_power_of_two())?;
            mem::swap(self, &mut other);
            self.older = Some(other);
            (view.entries).store(self.lines.as_ptr().cast_mut().cast(), Release);
            view.len.store(self.lines.len() * PER_LINE, Release);
        }
        self.used |= 1 << (line % 64);
        self.lines[line].0[id % PER_LINE].store(ptr::from_ref(shard).cast_mut(), Relaxed);
        Ok(())
    }

    pub(super) fn clear(&mut self) {
        while self.used != 0 {
            let lines = self.lines.iter().skip(self.used.trailing_zeros() as usize);
            let entries = lines.step_by(64).flat_map(|line| &line.0);
            entries.for_each(|entry| entry.store(ptr::null_mut(), Relaxed));
            self.used &= self.used - 1;
        }
    }
}
