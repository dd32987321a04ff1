//! The part of a chain that its owner uses as a plain stack, and the handshake that takes it away.
//!
//! ```text
//!  ring:  … tail ····· low ········ top ········ high …
//!                       ◄─── pop ───┤├─── push ───►
//! ```
//!
//! An inlined push only checks `top < high`, and an inlined pop only checks `top > low`. Every
//! special case is handled by setting `low` or `high` so that the check fails: the end of the ring,
//! a hole, a lack of credit, or another processor's visit. The owner's cold step then does the
//! operation, and sets both again.
//!
//! A bound is *out of reach* when its check always fails, and *open* otherwise. Pushes cannot race
//! with a thief, but plain pops could. So `low` is normally out of reach, and each pop is an
//! exchange. The owner opens `low` only after a [run](super::patience) of pops that no thief
//! disturbed.
//!
//! # The handshake
//!
//! A *visitor* is another processor that wants to steal while `low` is open, or to stop searching
//! an empty chain. It takes the steps V1 to V3 in the table below. Each step records its phase in
//! the window's state, so any visitor can carry on where another stopped, and none waits. V1
//! records its phase before it stores `low` and `high`. A visitor that finds `NARROWED` therefore
//! cannot rely on those stores, and repeats them before V2.
//!
//! | Step | New phase | A thief may then take |
//! |---|---|---|
//! | V1: put `low` and `high` out of reach | `NARROWED` | nothing |
//! | V2: take the heavy barrier | `FENCED` | all but the newest object |
//! | V3: see that the owner is not pinned | `CLOSED` | everything |
//!
//! The owner widens its window in three steps. O1: store `low` or `high`. O2: swap in a state with a
//! new epoch. O3, for `low` only: make each steal in progress fail, by an exchange on the tail word.
//!
//! # Proof
//!
//! 1. *Narrowing lasts.* V1 follows an acquire of the state, so its stores overwrite those of that
//!    epoch's O1. If a later O1 overwrites them in turn, its O2 comes before the owner uses the window,
//!    and each remaining step of the visitor fails.
//! 2. *After V2, at most one pin can still use the old window.* Each pin starts with a light
//!    barrier. A pin whose barrier comes after V2 sees V1's stores. If its barrier comes before V2,
//!    the visitor sees all that the owner's earlier pins did. That leaves the pin that was running
//!    at V2. It pops at most once, so only the newest object is *in doubt*: the owner may be taking
//!    it.
//! 3. *None is in doubt.* V3 sees that pin's end, and all that it wrote.
//! 4. *Opening `low`.* A thief reads the tail word, and then the state. If it read the word before O3,
//!    either its exchange fails, or O3 does and the owner closes `low` again. If it read the word after
//!    O3, it sees O2, and starts a handshake.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::base::pin::Pin;
use crate::base::sync::{AtomicPtr, AtomicU64};
use crate::base::tuning::{POLLS, WINDOW_REACH};
use crate::queue::chain::{self, Chain, Full, Ring, Room};
use crate::queue::dequeue::Loot;
use crate::queue::shape::Shape;
use crate::queue::slot::{Claim, Header, Slot, Weight};

/// Only `high` may be open.
const HIGH_OPEN: u64 = 0;
/// `low` may be open too.
const BOTH_OPEN: u64 = 1;
const NARROWED: u64 = 2;
const FENCED: u64 = 3;
const CLOSED: u64 = 4;
/// Closed, empty, and left out of searches. The owner must have it listed when it opens it again.
const UNLISTED: u64 = 5;
const PHASES: u64 = 8;

/// An epoch times [`PHASES`], plus a phase. The owner starts each epoch, and visitors move its phase on.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct State(u64);

impl State {
    #[inline]
    fn phase(self) -> u64 {
        self.0 % PHASES
    }

    #[inline]
    fn with(self, phase: u64) -> Self {
        Self(self.0 - self.phase() + phase)
    }
}

/// No `top` is above it, so as `low` it allows no pop. As `high`, null allows no push.
fn out_of_reach() -> *mut Header {
    ptr::without_provenance_mut(usize::MAX)
}

#[repr(C)]
pub(crate) struct Window {
    state: AtomicU64,
    pub(crate) chain: Chain,
    /// Anyone may put these two out of reach, at any time. Only the owner stores anything else.
    low: AtomicPtr<Header>,
    high: AtomicPtr<Header>,
    /// Set when the owner opens a window that was `UNLISTED`. Before its pin ends, the owner puts
    /// the shard back on the search list and clears this.
    pub(crate) was_unlisted: Cell<bool>,
}

/// For visitors.
impl Window {
    pub(super) fn new() -> Self {
        Self {
            state: AtomicU64::new(UNLISTED),
            chain: Chain::new(),
            low: AtomicPtr::new(out_of_reach()),
            high: AtomicPtr::default(),
            was_unlisted: Cell::new(false),
        }
    }

    /// For a new window that searches visit from the start.
    pub(crate) fn set_listed(&mut self) {
        self.state = AtomicU64::new(CLOSED);
    }

    #[inline]
    fn state(&self) -> State {
        // Acquire pairs with O2, and with `advance`.
        State(self.state.load(Acquire))
    }

    /// Moves the state on to `phase`, if it is still `state`.
    fn advance(&self, state: State, phase: u64) -> bool {
        let next = state.with(phase).0;
        (self.state.compare_exchange(state.0, next, AcqRel, Acquire)).is_ok()
    }

    /// V1, or its stores again if V2 is still to come. Returns the state from which V2 goes on.
    pub(crate) fn narrow(&self) -> State {
        let state = self.state();
        // If the exchange fails, the stores are still harmless, and still follow this epoch's O1.
        if state.phase() <= BOTH_OPEN {
            self.advance(state, NARROWED);
        }
        if state.phase() <= NARROWED {
            self.low.store(out_of_reach(), Relaxed);
            self.high.store(ptr::null_mut(), Relaxed);
        }
        state.with(NARROWED)
    }

    /// V3, if it is due.
    ///
    /// # Safety
    ///
    /// `owner` is the window's processor.
    unsafe fn look_at_pin(&self, pin: Pin<'_>, owner: usize) {
        let state = self.state();
        if state.phase() == FENCED && pin.processor_is_pinned(owner) == Some(false) {
            self.advance(state, CLOSED);
        }
    }

    /// Records V2, and tries V3. Returns whether the window is closed, and still in the same epoch.
    ///
    /// # Safety
    ///
    /// `owner` is the window's processor. A heavy barrier has succeeded since [`narrow`](Self::narrow)
    /// returned `narrowed`.
    pub(crate) unsafe fn close(&self, pin: Pin<'_>, narrowed: State, owner: usize) -> bool {
        self.advance(narrowed, FENCED);
        // SAFETY: `owner` is the window's processor.
        unsafe { self.look_at_pin(pin, owner) };
        self.state() == narrowed.with(CLOSED)
    }

    /// Records that searches leave the chain out. Returns `false` if the owner has opened the window
    /// since [`close`](Self::close).
    pub(crate) fn unlist(&self, narrowed: State) -> bool {
        self.advance(narrowed.with(CLOSED), UNLISTED)
    }

    /// Claims the oldest objects, up to `most`, after a handshake if it takes one.
    ///
    /// # Safety
    ///
    /// `owner` is the window's processor.
    #[inline]
    pub(super) unsafe fn claim_with_handshake(
        &self,
        pin: Pin<'_>,
        owner: usize,
        most: usize,
    ) -> Option<Loot<'_>> {
        let withheld = || match self.state().phase() {
            // SAFETY: `owner` is the window's processor.
            BOTH_OPEN..=FENCED => unsafe { self.handshake(pin, owner) },
            _ => Some(0),
        };
        // SAFETY: the proof at the top of the file.
        unsafe { self.chain.claim_oldest(most, withheld) }
    }

    /// Returns how many of the newest objects are still in doubt, or `None` if the barrier failed.
    ///
    /// # Safety
    ///
    /// `owner` is the window's processor.
    #[cold]
    unsafe fn handshake(&self, pin: Pin<'_>, owner: usize) -> Option<usize> {
        // An owner that is running leaves its pin within nanoseconds. So the visitor that takes the
        // barrier looks for a moment, and later ones look once.
        let mut polls = 1;
        loop {
            match self.state().phase() {
                BOTH_OPEN | NARROWED => {
                    let narrowed = self.narrow();
                    pin.heavy_barrier().then_some(())?;
                    self.advance(narrowed, FENCED);
                    polls = POLLS;
                }
                FENCED if polls == 0 => return Some(1),
                FENCED => {
                    // SAFETY: `owner` is the window's processor.
                    unsafe { self.look_at_pin(pin, owner) };
                    polls -= 1;
                }
                _ => return Some(0),
            }
        }
    }

    /// # Safety
    ///
    /// The caller has pinned the owning processor, and has one producer at a time. In that pin it
    /// [pops](Producer::pop) at most one object. `shape` is that of the pool.
    ///
    /// A window that is never opened may have any number of producers, if they only call
    /// [`room`](Producer::room) and `pop`.
    #[inline(always)]
    pub(super) unsafe fn producer(&self, shape: &'static Shape) -> Producer<'_> {
        Producer {
            window: self,
            // SAFETY: a processor's pins come one after another.
            chain: unsafe { self.chain.producer(shape) },
        }
    }
}

/// The owner's end of a window.
pub(super) struct Producer<'a> {
    window: &'a Window,
    chain: chain::Producer<'a>,
}

impl Producer<'_> {
    /// Room for one push, if the window has it.
    #[inline(always)]
    pub(super) fn room(&mut self) -> Option<Room<'_>> {
        let top = self.chain.top();
        if top >= self.window.high.load(Relaxed) {
            return None;
        }
        // SAFETY: `high` is the end of a room, and is closed when `top` moves other than by one slot.
        Some(unsafe { self.chain.known_room(top, 1) })
    }

    /// Claims the newest object, if the window has it and it weighs at least `least`.
    #[inline(always)]
    pub(super) fn pop(&mut self, least: Weight) -> Option<Claim<'_>> {
        let top = self.chain.top();
        if top <= self.window.low.load(Relaxed) {
            return None;
        }
        if least > 1 {
            // SAFETY: `top` is above `low`, so the slot below it is in the ring.
            unsafe { Slot::from_raw(self.chain.slot_below(top)) }
                .tag()
                .weight(least)?;
        }
        // SAFETY: each slot from `low` up to `top` holds an object, and the proof keeps thieves away.
        Some(unsafe { self.chain.pop_unchecked(top) })
    }

    /// Claims the oldest object, as a thief would. The owner needs no handshake with itself.
    pub(super) fn claim_own_oldest(&mut self) -> Option<Claim<'_>> {
        self.window.low.store(out_of_reach(), Relaxed);
        // SAFETY: only the owner pops, and `low` now allows no pop until a cold step sets it again.
        unsafe { self.window.chain.claim_without_handshake(1) }?.next()
    }

    /// Claims the newest object by an exchange, and says whether no thief has come since the last one.
    #[inline]
    pub(super) fn pop_by_exchange(&mut self) -> Option<(Claim<'_>, bool)> {
        self.window.low.store(out_of_reach(), Relaxed);
        let below = self.chain.slot_below(self.chain.top());
        let popped = self.chain.pop();
        // After a hole or a wrap, the slots between `top` and `high` are no longer all empty.
        if (popped.as_ref()).is_none_or(|(claim, _)| claim.slot.as_raw() != below) {
            self.window.high.store(ptr::null_mut(), Relaxed);
        }
        popped
    }

    /// Room for a push, and for a whole `batch` if it can. It closes `low`.
    #[inline]
    pub(super) fn make_room(
        &mut self,
        batch: usize,
        spare: &mut Option<Box<Ring>>,
    ) -> Result<Room<'_>, Full> {
        let Window { low, high, .. } = self.window;
        low.store(out_of_reach(), Relaxed);
        let open = (high.load(Relaxed).addr()).saturating_sub(self.chain.top().addr());
        let mut slots = self.chain.shape.slots_in(open);
        if slots < batch {
            // The search may move `top`, and then fail.
            high.store(ptr::null_mut(), Relaxed);
            let room = self.chain.room(batch, WINDOW_REACH, spare)?;
            slots = room.len();
            high.store(room.end(), Relaxed); // O1
            self.start_epoch(if self.is_low_open() {
                BOTH_OPEN
            } else {
                HIGH_OPEN
            });
        }
        // SAFETY: those slots are below `high`, as it was in this pin.
        Ok(unsafe { self.chain.known_room(self.chain.top(), slots) })
    }

    /// Call it before filling an empty shelf. If a visitor has narrowed or closed the window, it
    /// starts a new epoch. A sweep in progress then keeps the shard listed, and an unlisted shard
    /// is listed again.
    #[inline]
    pub(super) fn stay_listed(&self) {
        if self.window.state().phase() > BOTH_OPEN {
            self.window.low.store(out_of_reach(), Relaxed);
            self.start_epoch(HIGH_OPEN);
        }
    }

    /// Whether the owner has opened `low`, and no visitor has come since.
    #[inline]
    pub(super) fn is_low_open(&self) -> bool {
        self.window.state().phase() == BOTH_OPEN
    }

    /// Opens `low` over the newest objects that weigh at most `budget` together. Returns their weight.
    /// Unless they `have_sizes`, each weighs 1.
    ///
    /// # Safety
    ///
    /// The scheduler [allows handshakes](Pin::allows_handshakes).
    pub(super) unsafe fn open_low(&mut self, budget: Weight, have_sizes: bool) -> Weight {
        let Some(row) = self.chain.newest_row(WINDOW_REACH, budget, have_sizes) else {
            return 0;
        };
        self.window.low.store(row.start, Relaxed); // O1
        self.start_epoch(BOTH_OPEN);
        // O3
        if self.chain.fail_steals(row.tail) {
            return row.weight;
        }
        self.window.low.store(out_of_reach(), Relaxed);
        self.start_epoch(HIGH_OPEN);
        0
    }

    /// O2.
    fn start_epoch(&self, phase: u64) {
        let next = self.window.state().with(phase).0 + PHASES;
        // The release pairs with a visitor's acquire. The acquire pairs with `unlist`.
        if State(self.window.state.swap(next, AcqRel)).phase() == UNLISTED {
            self.window.was_unlisted.set(true);
        }
    }
}
