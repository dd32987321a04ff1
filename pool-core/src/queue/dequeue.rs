//! A fixed ring. Its owner pushes and pops at the head; anyone pops at the tail.
//!
//! Head and tail are 32-bit indices that wrap. A push is plain stores. A thief claims an index by
//! advancing the tail, reads its slot, and only then clears the tag, which hands the slot back. If the
//! owner comes round to it sooner, it passes over the slot and leaves a *hole*: an index with no
//! object, which whoever wins it throws away. So a stalled thief costs the ring one slot.
//!
//! An owner's pop must not take the index that a thief is taking. How it makes sure depends on the
//! mode, which lives in the tail word:
//!
//! | Mode | Owner | Thief |
//! |---|---|---|
//! | `SHARED` | lowers the head, **fences**, reads the tail; races for the last index | reads tail, then head; advances the tail |
//! | `BIASED` | lowers the head, takes the light barrier, sees that the mode stands | sets `REVOKING` |
//! | `REVOKING` | sets `SHARED` | takes the heavy barrier, sets `SHARED` |
//!
//! A dequeue starts shared. The owner biases it after a run of pops that no thief disturbed.
//!
//! # Proof that no index is claimed twice
//!
//! 1. *Shared* is Chase and Lev's deque. The owner's fence and the thief's `SeqCst` loads have a
//!    total order. So the thief sees the lowered head, or the owner sees the tail that the thief saw.
//!    They then want the same index only if it is the last, and one exchange on the tail decides.
//! 2. *Biasing* changes the tail word's version, so each steal in flight fails. No steal starts until
//!    the mode is shared again, so the owner knows the tail exactly.
//! 3. *Revoking.* The light and heavy barriers pair. So a pop sees `REVOKING` and follows step 1, or
//!    its lowered head is visible to whoever sets `SHARED`, and through that store to every thief.
//! 4. *Sparing the head.* The tag of index `i + 1` is set after `i` is pushed, and cleared before the
//!    owner lowers the head to `i`. So in steps 1 and 3, seeing it set is as good as seeing the head
//!    above `i`. The tag of an earlier lap has the other parity, or was passed over.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::slot::{Claim, Slot, Weight};
use crate::base::own::Own;
use crate::base::sync::{self, AtomicU32, AtomicU64, Line, Patience, fence, rarely};

/// The most slots in a dequeue: few enough for wrapped indices to compare correctly.
pub(crate) const MAX_CAPACITY: usize = 1 << 30;
/// The most slots that the owner checks ahead of its pushes.
const LOOKAHEAD: u32 = 128;

// The tail word, from its lowest bit: the mode (2 bits), the index (32), the version (30). The index
// carries into the version, so a word does not recur when the index wraps.
const MODE: u64 = 0b11;
const SHARED: u64 = 0;
const BIASED: u64 = 1;
const REVOKING: u64 = 2;
const ONE_INDEX: u64 = 1 << 2;
const ONE_VERSION: u64 = 1 << 34;

#[inline(always)]
fn index(tail: u64) -> u32 {
    (tail / ONE_INDEX) as u32
}

/// The number of indices in use. It is -1 while the owner finds that a thief took the last.
#[inline(always)]
fn distance(tail: u64, head: u32) -> i32 {
    head.wrapping_sub(index(tail)) as i32
}

/// A thief that finds two objects or more stays off the owner's cache line, and a push stays off the
/// thieves'.
#[repr(C)]
pub(crate) struct Dequeue<T> {
    owner: Line<Head>,
    /// Anyone changes it, only by exchanges.
    tail: Line<AtomicU64>,
    slots: Box<[Slot<T>]>,
    /// The number of slots, which is a power of two, less one.
    mask: u32,
    /// The holes between tail and head. Whoever makes or wins one counts it.
    holes: AtomicU32,
}

/// Only the owner writes these.
struct Head {
    /// The next index to fill. Every store is a release, which pairs with the load in `pop_tail`.
    head: AtomicU32,
    /// The slots from the head up to this index are known to be free.
    bound: AtomicU32,
    /// Counts shared pops since the tail word last differed from `expected`.
    calm: Patience,
    expected: AtomicU64,
}

/// The result of popping at the tail.
pub(crate) enum Steal<'a, T> {
    Taken(Claim<'a, T>),
    Empty,
    /// There are objects, but the heavy barrier failed.
    Barred,
}

impl<T> Dequeue<T> {
    /// An empty dequeue whose indices begin at `start`.
    pub(crate) fn new(capacity: usize, start: u32) -> Self {
        assert!(capacity.is_power_of_two() && (2..=MAX_CAPACITY).contains(&capacity));
        let tail = u64::from(start) * ONE_INDEX;
        Self {
            owner: Line(Head {
                head: AtomicU32::new(start),
                bound: AtomicU32::new(start.wrapping_add(capacity as u32)),
                calm: Patience::new(),
                expected: AtomicU64::new(tail),
            }),
            tail: Line(AtomicU64::new(tail)),
            slots: (0..capacity).map(|_| Slot::new()).collect(),
            mask: (capacity - 1) as u32,
            holes: AtomicU32::new(0),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// The indices in use: exact at rest, an estimate in use.
    fn span(&self) -> usize {
        let span = distance(self.tail.0.load(Relaxed), self.owner.0.head.load(Relaxed));
        usize::try_from(span).map_or(0, |span| span.min(self.capacity()))
    }

    /// Whether no index is in use. It is sure only for the owner, and a hint for anyone else.
    #[inline(always)]
    pub(super) fn is_drained(&self) -> bool {
        index(self.tail.0.load(Relaxed)) == self.owner.0.head.load(Relaxed)
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        (self.span()).saturating_sub(self.holes.load(Relaxed) as usize)
    }

    /// Unlike the length, it overlooks no visible push: not even while the owner has lowered the head
    /// and may yet raise it again.
    pub(crate) fn is_empty(&self) -> bool {
        self.span() == 0 && self.slot(index(self.tail.0.load(Relaxed))).is_empty()
    }

    #[inline(always)]
    fn slot(&self, index: u32) -> &Slot<T> {
        // SAFETY: the mask is below the number of slots.
        unsafe { self.slots.get_unchecked((index & self.mask) as usize) }
    }

    #[inline(always)]
    fn in_odd_lap(&self, index: u32) -> bool {
        index & self.slots.len() as u32 != 0
    }

    /// # Safety
    ///
    /// The use of any earlier producer must happen before this call, and none may be used again.
    #[inline(always)]
    pub(crate) unsafe fn producer(&self) -> Producer<'_, T> {
        Producer(self)
    }

    /// Claims the oldest object.
    ///
    /// # Safety
    ///
    /// `heavy` must pair with the light barrier of each pop that does not happen before this call.
    #[inline(always)]
    pub(crate) unsafe fn pop_tail(&self, heavy: impl Fn() -> bool) -> Steal<'_, T> {
        loop {
            // The `SeqCst` loads pair with the fence in `pop_shared`.
            let tail = self.tail.0.load(SeqCst);
            sync::between_seq_cst_loads();
            let (oldest, second) = (self.slot(index(tail)), index(tail).wrapping_add(1));
            if !self.slot(second).was_filled_in(self.in_odd_lap(second))
                && distance(tail, self.owner.0.head.load(SeqCst)) <= 0
            {
                return Steal::Empty;
            }
            // Read before the exchange, after which the owner may pass over the slot.
            let weight = oldest.peek();
            let next = match tail & MODE {
                SHARED => tail.wrapping_add(ONE_INDEX),
                BIASED => tail & !MODE | REVOKING,
                _ if heavy() => tail & !MODE,
                _ => return Steal::Barred,
            };
            if self.swap_tail(tail, next) && tail & MODE == SHARED {
                match weight {
                    // SAFETY: the exchange won the index. What showed it to be in use came after its
                    // fill, and the owner will not fill the slot again until its tag is clear.
                    Some(weight) => return Steal::Taken(unsafe { oldest.claim(weight) }),
                    None => self.holes.fetch_sub(1, Relaxed),
                };
            }
        }
    }

    /// Has the owner's next pop end the bias, if there is one.
    pub(crate) fn revoke_bias(&self) {
        let tail = self.tail.0.load(Relaxed);
        if tail & MODE == BIASED {
            self.swap_tail(tail, tail & !MODE | REVOKING);
        }
    }

    #[inline]
    fn swap_tail(&self, from: u64, to: u64) -> bool {
        (self.tail.0.compare_exchange(from, to, SeqCst, Relaxed)).is_ok()
    }

    /// Claims every object, oldest first.
    ///
    /// # Safety
    ///
    /// Every other use of the dequeue happens before this call, and none follows.
    pub(crate) unsafe fn drain(&self) -> impl Iterator<Item = Claim<'_, T>> {
        let first = index(self.tail.0.load(Relaxed));
        let slots = (0..self.span() as u32).map(move |n| self.slot(first.wrapping_add(n)));
        // SAFETY: the caller's promise, and each slot comes up once.
        slots.filter_map(|slot| Some(unsafe { slot.claim(slot.peek()?) }))
    }
}

/// The owner's end of a dequeue.
pub(crate) struct Producer<'a, T>(&'a Dequeue<T>);

impl<'a, T> Producer<'a, T> {
    /// The head slot, if it is known to be free.
    #[inline(always)]
    pub(crate) fn vacancy(self) -> Option<Vacancy<'a, T>> {
        let (dequeue, index) = (self.0, self.0.owner.0.head.load(Relaxed));
        (index != dequeue.owner.0.bound.load(Relaxed)).then_some(Vacancy { dequeue, index })
    }

    /// Sees to it that there is a [`vacancy`](Self::vacancy), unless the ring is full.
    pub(crate) fn make_room(self) -> bool {
        let (dequeue, Head { head, bound, .. }) = (self.0, &self.0.owner.0);
        while head.load(Relaxed) == bound.load(Relaxed) {
            let next = head.load(Relaxed);
            // Acquire pairs with the exchange in `pop_tail`: the thief has read the tag.
            let room = dequeue.mask + 1 - distance(dequeue.tail.0.load(Acquire), next) as u32;
            if room == 0 {
                return false;
            }
            let is_free = |&ahead: &u32| dequeue.slot(next.wrapping_add(ahead)).is_empty();
            let free = (0..room.min(LOOKAHEAD)).take_while(is_free).count() as u32;
            if free == 0 {
                dequeue.slot(next).pass_over();
                dequeue.holes.fetch_add(1, Relaxed);
                head.store(next.wrapping_add(1), Release);
            }
            bound.store(next.wrapping_add(free.max(1)), Relaxed);
        }
        true
    }

    /// Claims the newest object, if the dequeue is biased and no hole is in the way.
    #[inline(always)]
    pub(crate) fn pop_biased(self, light: impl Fn()) -> Option<Claim<'a, T>> {
        let (dequeue, head) = (self.0, &self.0.owner.0.head);
        let top = head.load(Relaxed);
        let newest = dequeue.slot(top.wrapping_sub(1));
        // An empty dequeue that is biased ends here: see `pop_shared`.
        let weight = newest.peek()?;
        head.store(top.wrapping_sub(1), Release);
        light(); // Pairs with the heavy barrier in `pop_tail`.
        if dequeue.tail.0.load(Relaxed) & BIASED == 0 {
            rarely();
            head.store(top, Release);
            return None;
        }
        // SAFETY: no thief claims the index, by the proof above, and a producer filled it.
        Some(unsafe { newest.claim(weight) })
    }

    /// Claims the newest object, in any mode.
    #[inline]
    pub(crate) fn pop(self, light: impl Fn()) -> Option<Claim<'a, T>> {
        let (dequeue, Head { head, bound, .. }) = (self.0, &self.0.owner.0);
        loop {
            if dequeue.is_drained() {
                return None;
            }
            let newest = head.load(Relaxed).wrapping_sub(1);
            let weight = dequeue.slot(newest).peek();
            head.store(newest, Release);
            let biased = || dequeue.tail.0.load(Relaxed) & BIASED != 0;
            // The barrier pairs with the heavy one in `pop_tail`.
            let still_biased = biased() && {
                light();
                biased()
            };
            if !still_biased && !self.pop_shared(newest) {
                return None;
            }
            if let Some(weight) = weight {
                // SAFETY: we won the index, and a producer filled it.
                return Some(unsafe { dequeue.slot(newest).claim(weight) });
            }
            dequeue.holes.fetch_sub(1, Relaxed);
            bound.store(head.load(Relaxed), Relaxed);
        }
    }

    /// Finishes a pop that has lowered the head to `newest`. Returns whether it won that index.
    #[inline(never)]
    fn pop_shared(&self, newest: u32) -> bool {
        let (dequeue, owner) = (self.0, &self.0.owner.0);
        fence(SeqCst); // Pairs with the loads in `pop_tail`.
        let mut tail = dequeue.tail.0.load(Relaxed);
        if tail & MODE == REVOKING {
            // If this fails, a thief has done it. Only we can leave the shared mode again.
            dequeue.swap_tail(tail, tail & !MODE);
            tail = dequeue.tail.0.load(Relaxed);
        }
        let (others, mut after) = (distance(tail, newest), tail);
        if others <= 0 {
            after = tail.wrapping_add(ONE_INDEX);
            let won = others == 0 && dequeue.swap_tail(tail, after);
            owner.head.store(newest.wrapping_add(1), Release);
            if !won {
                return false;
            }
        }
        if owner.expected.load(Relaxed) != tail {
            owner.calm.start_over();
        } else if owner.calm.runs_out(1) {
            // A thief may still be reading the slot below the tail, which must not look full.
            dequeue.slot(index(after).wrapping_sub(1)).pass_over();
            dequeue.swap_tail(after, after.wrapping_add(ONE_VERSION) | BIASED);
        }
        owner.expected.store(after, Relaxed);
        true
    }
}

/// The right to push one object.
pub(crate) struct Vacancy<'a, T> {
    dequeue: &'a Dequeue<T>,
    index: u32,
}

impl<T> Vacancy<'_, T> {
    #[inline(always)]
    pub(crate) fn fill(self, value: Own<'_, T>, weight: Weight) {
        let Self { dequeue, index } = self;
        // SAFETY: the index is below the bound, so the producer saw its slot empty or emptied it.
        unsafe { (dequeue.slot(index)).fill(value, weight, dequeue.in_odd_lap(index)) };
        dequeue.owner.0.head.store(index.wrapping_add(1), Release);
    }
}
