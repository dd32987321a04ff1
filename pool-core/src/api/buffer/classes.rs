//! The rules of both buffer pools: which bin serves a request, and which keeps a buffer.
//!
//! It is compiled once. All sizes are in bytes, and each is a whole number of elements.
//!
//! Unsafe code in `vectors.rs` relies on this file. A block that it returns must be at least the size asked
//! for and a whole number of elements, and `is_zeroed` must be true only of a block that is all zeros.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use super::bins::{BINS, Bins};
use super::block::Block;
use super::origin::{Origin, UNPOOLED};
use super::sizes::{CLASSES, SMALLEST, bytes_of, class_for, rounded};
use crate::base::counts::Event;
use crate::base::sync::unmodelled::{AtomicBool, AtomicUsize};

/// The bytes that `put` adds to a class that no lease has asked for.
const UNASKED_BYTES: usize = 512 << 10;

/// A buffer for a lease.
pub(super) struct Served {
    pub(super) block: Block,
    pub(super) origin: Origin,
    pub(super) is_zeroed: bool,
}

impl Served {
    fn new(block: Block, bin: usize, is_zeroed: bool) -> Self {
        let origin = Origin::new(bin, block.bytes());
        Self {
            block,
            origin,
            is_zeroed,
        }
    }
}

pub(super) struct Classes {
    pub(super) bins: Bins,
    pub(super) wipes: bool,
    /// Whether a lease has asked for each class.
    asked: [AtomicBool; CLASSES],
    /// The bytes by which the grown buffers on lease exceed their classes.
    surplus: AtomicUsize,
}

impl Classes {
    pub(super) const fn new(bins: Bins) -> Self {
        Self {
            bins,
            wipes: false,
            asked: [const { AtomicBool::new(false) }; CLASSES],
            surplus: AtomicUsize::new(0),
        }
    }

    fn limit(&self) -> usize {
        self.bins.settings.options.limit.credit().unwrap_or(0)
    }

    /// `bytes`, rounded down to whole elements.
    fn whole(&self, bytes: usize) -> usize {
        bytes - bytes.checked_rem(self.bins.element.size()).unwrap_or(bytes)
    }

    /// Whether buffers of this size can be cached at all.
    pub(super) fn pools(&self, bytes: usize) -> bool {
        bytes > 0 && rounded(bytes).is_some_and(|new| new <= self.limit())
    }

    /// A buffer of at least `bytes`, which is `zeroed` if that is asked for and takes no extra work. `None` if
    /// `bytes` is zero, or more than can be allocated.
    #[cold]
    pub(super) fn get(&self, bytes: usize, zeroed: bool) -> Option<Served> {
        if !self.pools(bytes) {
            return self.miss(UNPOOLED, bytes, zeroed);
        }
        let (class, grown) = (class_for(bytes), class_for(bytes) + CLASSES);
        if !self.asked[class].load(Relaxed) {
            self.asked[class].store(true, Relaxed);
        }
        let new_size = || self.whole(rounded(bytes).unwrap_or(bytes));
        if let Some((mut block, event)) = self.bins.get(class, bytes) {
            let is_enlarged = event == Event::Enlarged;
            if is_enlarged && !block.enlarge(new_size(), zeroed) {
                self.bins.put(class, block);
                return None;
            }
            return Some(Served::new(block, class, is_enlarged && zeroed));
        }
        let Some((block, event)) = self.bins.get(grown, bytes) else {
            self.bins.note_miss(class);
            self.bins.note_miss(grown);
            return self.miss(class, new_size(), zeroed);
        };
        let has_aged = event == Event::VictimHit;
        if !has_aged && self.lend_surplus(block.bytes() - bytes_of(class)) {
            return Some(Served {
                origin: Origin::grown(class, block.bytes(), self.bins.rotations()),
                block,
                is_zeroed: false,
            });
        }
        let block = self.cut_back(block, new_size(), zeroed, has_aged)?;
        Some(Served::new(block, class, zeroed))
    }

    /// Replaces a grown buffer with one of `bytes`, because too much surplus is on lease, or because it
    /// `has_aged`: a collect has passed while it was idle or lent. Without the second reason, small leases
    /// would hold on to it for good.
    ///
    /// It frees before it allocates. glibc shrinks a mapped block in place and keeps it mapped, so each
    /// regrowth would fault all its pages in again.
    #[inline(never)]
    fn cut_back(&self, grown: Block, bytes: usize, zeroed: bool, has_aged: bool) -> Option<Block> {
        drop(grown);
        if has_aged {
            self.bins.note_freed();
        }
        let block = Block::allocate(bytes, self.bins.element.align(), zeroed);
        if block.is_none() {
            self.bins.count(Event::Refusal);
        }
        block
    }

    fn lend_surplus(&self, bytes: usize) -> bool {
        let more = |lent: usize| Some(lent + bytes).filter(|&it| it <= self.limit() / 2);
        self.surplus.fetch_update(Relaxed, Relaxed, more).is_ok()
    }

    fn miss(&self, bin: usize, bytes: usize, zeroed: bool) -> Option<Served> {
        let block = Block::allocate(bytes, self.bins.element.align(), zeroed);
        self.bins.count(if block.is_some() {
            Event::Miss
        } else {
            Event::MissWithNothing
        });
        Some(Served::new(block?, bin, zeroed))
    }

    /// A smaller buffer for a lease that is being detached, if the pool lent it a grown one and its
    /// contents need under half of that. The contents take `used` of the present buffer's `bytes`.
    pub(super) fn smaller_for_detach(
        &self,
        origin: Origin,
        used: usize,
        bytes: usize,
    ) -> Option<Block> {
        let needed = Some(self.whole(origin.outgrown()?).max(used)).filter(|&it| it < bytes / 2)?;
        Block::allocate(needed, self.bins.element.align(), false).inspect(|_| self.bins.count_new())
    }

    /// Settles the accounts of a lease whose buffer now has this many `bytes`.
    pub(super) fn end_lease(&self, origin: Origin, bytes: usize) {
        if let Some(class) = origin.outgrown() {
            self.surplus.fetch_sub(origin.bytes - class, Relaxed);
        }
        if bytes > origin.bytes {
            self.bins.count(Event::Regrown);
        }
    }

    /// Ends a lease, and takes its buffer if it still has one.
    pub(super) fn put(&self, mut block: Option<Block>, origin: Origin) {
        if let Some(block) = block.as_mut().filter(|_| self.wipes) {
            block.wipe();
        }
        self.end_lease(origin, block.as_ref().map_or(0, Block::bytes));
        // A lease of no bytes holds zero-sized elements. It never counted as in use, so it is no refusal.
        if origin.is_discarded() && origin.bytes > 0 {
            return self.bins.count(Event::Refusal);
        }
        // A busy thread is usually here while the world is stopped, and must not miss that collect.
        let has_aged = |_: &usize| origin.predates(self.bins.rotations_after_any_stop());
        if let Some(usual) = origin.outgrown().filter(has_aged) {
            let usual = self.whole(usual);
            if let Some(grown) = block.take_if(|it| it.bytes() > usual) {
                block = self.cut_back(grown, usual, false, true);
            }
        }
        let Some(block) = block else {
            return;
        };
        match self.bin_for(block.bytes(), origin.bin()) {
            Some(bin) => self.bins.put(bin, block),
            None => self.bins.count(Event::Refusal),
        }
    }

    /// The bin to keep a buffer that comes back from the bin `origin`, if any.
    fn bin_for(&self, bytes: usize, origin: usize) -> Option<usize> {
        // The first comparison spares most calls a division.
        let is_too_small = bytes < SMALLEST && bytes < self.whole(SMALLEST);
        if is_too_small || !self.pools(bytes) {
            return None;
        }
        let class = class_for(bytes);
        // It is possible that no lease will ever ask for this size, so keep only a few such buffers.
        let most = match (origin, origin % CLASSES) {
            (..BINS, leased) if class == leased => return Some(class),
            (..BINS, leased) if class > leased => return Some(leased + CLASSES),
            // It has shrunk on lease.
            (..=UNPOOLED, _) => 1,
            // It was given to `put`.
            _ => UNASKED_BYTES.div_ceil(bytes),
        };
        (self.asked[class].load(Relaxed) || self.bins.len(class) < most).then_some(class)
    }

    pub(super) fn fmt(&self, pool: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(pool)
            .field("name", &self.bins.settings.options.name)
            .field("max_idle_bytes", &self.limit())
            .finish_non_exhaustive()
    }
}
