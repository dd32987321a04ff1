//! The table of processors: it only grows, and takes no lock.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{array, iter, ptr};

use crate::base::sync::{AtomicPtr, AtomicU64, AtomicUsize, BLOCK, const_fn};

/// Set in a permit whose pins need a fence. It is the sign bit, which costs least to test.
pub(super) const FENCED: usize = 1 << (usize::BITS - 1);
/// No permit. It includes [`FENCED`], so one test finds both cases.
pub(super) const REVOKED: usize = usize::MAX;

/// Go's P. Only the thread that holds it writes to it, except that anyone may revoke its permit.
///
/// What a closer reads and writes lies here, and not in the holder's thread-locals. Those can vanish
/// without notice: no destructor follows a first use in the last round of `pthread` key destructors.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Processor {
    /// [`REVOKED`], or else the index, perhaps with [`FENCED`].
    pub(super) permit: AtomicUsize,
    /// 1 during a brief pin, which never nests: a flag spares the fast path a load. It is a whole word
    /// because AMD's Zen 3 is slow at repeated stores to a single byte.
    pub(super) busy: AtomicUsize,
    /// The number of live `ProcPin`s.
    pub(super) pins: AtomicUsize,
    /// Counts outermost `ProcPin`s, so that a collector can tell one long pin from several.
    pub(super) serial: AtomicUsize,
    id: usize,
}

impl Processor {
    const_fn! {
        pub(super) fn new(id: usize) -> Self {
            Self {
                permit: AtomicUsize::new(REVOKED),
                busy: AtomicUsize::new(0),
                pins: AtomicUsize::new(0),
                serial: AtomicUsize::new(0),
                id,
            }
        }
    }

    #[inline]
    pub(crate) fn id(&self) -> usize {
        self.id
    }

    /// Whether a `ProcPin` is alive. Exact for the holder, a hint for anyone else.
    #[inline]
    pub(crate) fn is_pinned(&self) -> bool {
        self.pins.load(Relaxed) != 0
    }

    /// Whether it is in a brief pin. Acquire pairs with the end of the last one.
    pub(super) fn is_busy(&self) -> bool {
        self.busy.load(Acquire) != 0
    }

    pub(super) fn revoke(&self) {
        self.permit.store(REVOKED, Relaxed);
    }

    #[inline]
    pub(crate) fn serial(&self) -> usize {
        self.serial.load(Relaxed)
    }
}

struct Block {
    processors: [Processor; BLOCK],
    /// One bit for each processor that a thread holds.
    taken: AtomicU64,
    /// Set once.
    next: AtomicPtr<Block>,
}

impl Block {
    fn new(first_id: usize) -> Box<Self> {
        Box::new(Self {
            processors: array::from_fn(|index| Processor::new(first_id + index)),
            taken: AtomicU64::new(0),
            next: AtomicPtr::new(ptr::null_mut()),
        })
    }

    fn take(&self) -> Option<&Processor> {
        let mut taken = self.taken.load(Relaxed);
        loop {
            let index = taken.trailing_ones() as usize;
            let processor = self.processors.get(index)?;
            // Acquire pairs with `give_up`: the new holder sees all that the last one wrote.
            taken = self.taken.fetch_or(1 << index, Acquire);
            if taken & (1 << index) == 0 {
                return Some(processor);
            }
        }
    }
}

pub(crate) struct Processors {
    first: AtomicPtr<Block>,
}

impl Processors {
    const_fn! {
        pub(super) fn new() -> Self {
            Self { first: AtomicPtr::new(ptr::null_mut()) }
        }
    }

    /// Takes the free processor with the lowest index, adding a block if there is none.
    pub(crate) fn take(&self) -> &Processor {
        let mut link = &self.first;
        let mut first_id = 0;
        loop {
            let Some(block) = self.follow(link) else {
                let new = Box::into_raw(Block::new(first_id));
                // Release pairs with `follow`.
                if link
                    .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire)
                    .is_err()
                {
                    // SAFETY: the block came from a `Box` just now, and nobody else has seen it.
                    drop(unsafe { Box::from_raw(new) });
                }
                continue;
            };
            if let Some(processor) = block.take() {
                return processor;
            }
            link = &block.next;
            first_id += BLOCK;
        }
    }

    /// Frees a processor that the caller holds and has not pinned.
    pub(crate) fn give_up(&self, processor: &Processor) {
        debug_assert!(!processor.is_pinned() && !processor.is_busy());
        processor.revoke();
        let block = self.blocks().nth(processor.id / BLOCK);
        let block = block.expect("the processor is from this table");
        // Release pairs with `Block::take`, and with `held`, which skips a free processor.
        block
            .taken
            .fetch_and(!(1 << (processor.id % BLOCK)), Release);
    }

    /// Whether the processor `id` exists and is in a brief pin.
    pub(crate) fn is_busy(&self, id: usize) -> bool {
        let block = self.blocks().nth(id / BLOCK);
        block.is_some_and(|block| block.processors[id % BLOCK].is_busy())
    }

    /// The processors that threads hold, in order.
    pub(crate) fn held(&self) -> impl Iterator<Item = &Processor> {
        self.blocks().flat_map(|block| {
            let mut taken = block.taken.load(Acquire);
            iter::from_fn(move || {
                let processor = block.processors.get(taken.trailing_zeros() as usize)?;
                taken &= taken - 1;
                Some(processor)
            })
        })
    }

    fn blocks(&self) -> impl Iterator<Item = &Block> {
        iter::successors(self.follow(&self.first), |block| self.follow(&block.next))
    }

    fn follow(&self, link: &AtomicPtr<Block>) -> Option<&Block> {
        // SAFETY: a link is null or a published block, which lives as long as the table.
        unsafe { link.load(Acquire).as_ref() }
    }
}

impl Drop for Processors {
    fn drop(&mut self) {
        let mut next = self.first.load(Relaxed);
        while !next.is_null() {
            // SAFETY: each block came from a `Box`, is linked once, and no borrow of it remains.
            let block = unsafe { Box::from_raw(next) };
            next = block.next.load(Relaxed);
        }
    }
}
