//! A fixed ring. Its owner pushes and pops at the head; anyone pops at the tail.
//!
//! Head and tail are 32-bit indices that wrap. A push is plain stores. A thief claims a slot by
//! advancing the tail, reads it, and only then clears its tag, which hands it back to the owner.
//!
//! An owner's pop must not take the object that a thief is taking. How it makes sure depends on the
//! mode, which lives in the tail word:
//!
//! | Mode | Owner | Thief |
//! |---|---|---|
//! | `SHARED` | lowers the head, **fences**, reads the tail; races for the last object | reads tail, then head; advances the tail |
//! | `BIASED` | lowers the head, takes the light barrier, sees that the mode stands | sets `REVOKING` |
//! | `REVOKING` | sets `SHARED` | takes the heavy barrier, sets `SHARED` |
//!
//! A dequeue starts shared. The owner biases it after a run of pops that no thief disturbed, and
//! doubles the run that it needs next time, so a dequeue causes only a few heavy barriers in its life.
//!
//! # Proof that no slot is claimed twice
//!
//! 1. *Shared* is Chase and Lev's deque. The owner's fence and the thief's `SeqCst` loads have a
//!    total order. So the thief sees the lowered head, or the owner sees the tail that the thief saw.
//!    They then want the same slot only if it is the last, and one exchange on the tail decides.
//! 2. *Biasing* changes the tail word's version, so each steal in flight fails. No steal starts until
//!    the mode is shared again, so the owner knows the tail exactly.
//! 3. *Revoking.* The light and heavy barriers pair. So a pop sees `REVOKING` and follows step 1, or
//!    its lowered head is visible to whoever sets `SHARED`, and through that store to every thief.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use crate::barriers::Barriers;
use crate::slot::{self, Claim, Slot, Weight};
use crate::sync::{self, AtomicU32, AtomicU64, FIRST_PATIENCE, Line, fence};

/// The most slots in a dequeue: few enough for wrapped indices to compare correctly.
pub(crate) const MAX_CAPACITY: usize = 1 << 30;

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

/// The number of objects. It is -1 while the owner finds that a thief took the last.
#[inline(always)]
fn distance(tail: u64, head: u32) -> i32 {
    head.wrapping_sub(index(tail)) as i32
}

pub(crate) struct Dequeue<T> {
    slots: Box<[Slot<T>]>,
    /// The number of slots, which is a power of two, less one.
    mask: u32,
    /// Each side reads the other's index, so sharing a line costs one transfer instead of two.
    ends: Line<Ends>,
}

/// Anyone changes `tail`, only by exchanges. Only the owner writes the rest.
struct Ends {
    tail: AtomicU64,
    /// The next slot to fill. Every store is a release, which pairs with the load in `pop_tail`.
    head: AtomicU32,
    /// Shared pops since the tail word last differed from `expected`.
    calm: AtomicU32,
    /// The `calm` at which to bias.
    patience: AtomicU32,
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
        assert!(capacity.is_power_of_two() && capacity <= MAX_CAPACITY);
        let tail = u64::from(start) * ONE_INDEX;
        Self {
            slots: (0..capacity).map(|_| Slot::new()).collect(),
            mask: (capacity - 1) as u32,
            ends: Line(Ends {
                tail: AtomicU64::new(tail),
                head: AtomicU32::new(start),
                calm: AtomicU32::new(0),
                patience: AtomicU32::new(FIRST_PATIENCE),
                expected: AtomicU64::new(tail),
            }),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self) -> usize {
        let tail = self.ends.0.tail.load(Relaxed);
        let len = distance(tail, self.ends.0.head.load(Relaxed));
        usize::try_from(len).map_or(0, |len| len.min(self.capacity()))
    }

    #[inline(always)]
    fn slot(&self, index: u32) -> &Slot<T> {
        // SAFETY: the mask is below the number of slots.
        unsafe { self.slots.get_unchecked((index & self.mask) as usize) }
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
            // Both loads pair with the fence in `pop_shared`.
            let tail = self.ends.0.tail.load(SeqCst);
            sync::between_seq_cst_loads();
            if distance(tail, self.ends.0.head.load(SeqCst)) <= 0 {
                return Steal::Empty;
            }
            let next = match tail & MODE {
                SHARED => tail.wrapping_add(ONE_INDEX),
                BIASED => tail & !MODE | REVOKING,
                _ if heavy() => tail & !MODE,
                _ => return Steal::Barred,
            };
            if self.swap_tail(tail, next) && tail & MODE == SHARED {
                // SAFETY: the exchange won the slot. The head that we loaded came after its fill,
                // and the owner will not fill it again until its tag is clear.
                let claim = unsafe { self.slot(index(tail)).claim() };
                return Steal::Taken(claim.expect("a slot below the head is full"));
            }
        }
    }

    #[inline]
    fn swap_tail(&self, from: u64, to: u64) -> bool {
        (self.ends.0.tail.compare_exchange(from, to, SeqCst, Relaxed)).is_ok()
    }

    /// Claims every object, oldest first.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = Claim<'_, T>> {
        let (first, this) = (index(self.ends.0.tail.load(Relaxed)), &*self);
        (0..this.len() as u32).filter_map(move |offset| {
            // SAFETY: the dequeue is borrowed exclusively, and each slot comes up once.
            unsafe { this.slot(first.wrapping_add(offset)).claim() }
        })
    }
}

/// The owner's end of a dequeue.
pub(crate) struct Producer<'a, T>(&'a Dequeue<T>);

impl<'a, T> Producer<'a, T> {
    /// The head slot, unless the ring is full or a thief is still reading that slot.
    #[inline(always)]
    pub(crate) fn vacancy(self) -> Option<Vacancy<'a, T>> {
        let head = &self.0.ends.0.head;
        let index = head.load(Relaxed);
        // SAFETY: only the producer fills slots, and the result takes its place.
        let slot = unsafe { self.0.slot(index).vacancy() }?;
        Some(Vacancy { slot, head, index })
    }

    /// Claims the newest object.
    #[inline(always)]
    pub(crate) fn pop<B: Barriers>(self) -> Option<Claim<'a, T>> {
        let ends = &self.0.ends.0;
        let head = ends.head.load(Relaxed);
        // At rest the tail never passes the head. Looking first keeps a miss from writing.
        if index(ends.tail.load(Relaxed)) == head {
            return None;
        }
        let newest = head.wrapping_sub(1);
        let slot = self.0.slot(newest);
        ends.head.store(newest, Release);
        B::light(); // Pairs with the heavy barrier in `pop_tail`.
        if ends.tail.load(Relaxed) & BIASED == 0 && !self.pop_shared(newest) {
            return None;
        }
        // SAFETY: no thief claims the slot, by the proof above, and a producer filled it.
        unsafe { slot.claim() }
    }

    /// Finishes a pop that has lowered the head to `newest`. Returns whether it won that slot.
    #[inline(never)]
    fn pop_shared(self, newest: u32) -> bool {
        let dequeue = self.0;
        fence(SeqCst); // Pairs with the loads in `pop_tail`.
        let mut tail = dequeue.ends.0.tail.load(Relaxed);
        if tail & MODE == REVOKING {
            // If this fails, a thief has done it. Only we can leave the shared mode again.
            dequeue.swap_tail(tail, tail & !MODE);
            tail = dequeue.ends.0.tail.load(Relaxed);
        }
        let mut after = tail;
        let others = distance(tail, newest);
        if others <= 0 {
            after = tail.wrapping_add(ONE_INDEX);
            let won = others == 0 && dequeue.swap_tail(tail, after);
            dequeue.ends.0.head.store(newest.wrapping_add(1), Release);
            if !won {
                return false;
            }
        }
        self.bias_if_calm(tail, after);
        true
    }

    /// Counts a shared pop that found the tail word `before` and left it `after`.
    fn bias_if_calm(self, before: u64, after: u64) {
        let ends = &self.0.ends.0;
        let undisturbed = ends.expected.load(Relaxed) == before;
        let mut calm = if undisturbed {
            ends.calm.load(Relaxed) + 1
        } else {
            0
        };
        let patience = ends.patience.load(Relaxed);
        if calm >= patience {
            calm = 0;
            ends.patience.store(patience.saturating_mul(2), Relaxed);
            self.0
                .swap_tail(after, after.wrapping_add(ONE_VERSION) | BIASED);
        }
        ends.calm.store(calm, Relaxed);
        ends.expected.store(after, Relaxed);
    }
}

/// The right to push one object.
pub(crate) struct Vacancy<'a, T> {
    slot: slot::Vacancy<'a, T>,
    head: &'a AtomicU32,
    index: u32,
}

impl<T> Vacancy<'_, T> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn fill(self, value: T, weight: Weight) {
        self.slot.fill(value, weight);
        self.head.store(self.index.wrapping_add(1), Release);
    }
}
