//! Learns whether the leases of one class usually outgrow it.
//!
//! At first each lease starts at its class's own size, and votes: it scores if it comes back larger, and loses
//! otherwise. While the score is high, the class hands out the buffers that have grown. A lease's length
//! cannot tell whether it needed the room, as it may have been cleared, so now and then one is cut back
//! as a *trial*. It votes for all the leases in between, and a few that stay small end the habit.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32};

/// A vote for growth gains this much, and any other loses one: a third of the leases must grow.
const GAIN: u16 = 2;
/// The score from which leases count as usually growing...
const USUAL: u16 = 80;
/// ...and the highest, from which four failed trials fall to nothing.
const MOST: u16 = 4 * TRIAL_EVERY;
/// A grown buffer is kept for its class if it is at most this many classes above the usual one.
const HEADROOM: usize = 2;
/// While leases usually grow, one in this many is a trial.
pub(super) const TRIAL_EVERY: u16 = 256;

/// Only votes write to it, and races between them only blur the estimate.
pub(super) struct Growth {
    score: AtomicU16,
    /// The class that growing leases reach: a median, which each moves by one step.
    reach: AtomicU8,
}

impl Growth {
    pub(super) const fn new() -> Self {
        Self {
            score: AtomicU16::new(0),
            reach: AtomicU8::new(0),
        }
    }

    /// Whether no lease has grown lately.
    #[inline(always)]
    pub(super) fn is_unknown(&self) -> bool {
        self.score.load(Relaxed) == 0
    }

    #[inline(always)]
    pub(super) fn is_usual(&self) -> bool {
        self.score.load(Relaxed) >= USUAL
    }

    /// Whether to keep a buffer that has grown into `class` for the next such lease.
    #[inline]
    pub(super) fn expects(&self, class: usize) -> bool {
        self.is_usual() && class <= usize::from(self.reach.load(Relaxed)) + HEADROOM
    }

    /// Records a lease that has so many `votes`, and the class that it reached if it grew.
    pub(super) fn record(&self, grew_to: Option<usize>, votes: u16) {
        let (score, reach) = (self.score.load(Relaxed), self.reach.load(Relaxed));
        let Some(class) = grew_to.map(|class| class as u8) else {
            if score > 0 {
                self.score.store(score.saturating_sub(votes), Relaxed);
            }
            return;
        };
        let reach = match score {
            0 => class,
            _ => class.clamp(reach.saturating_sub(1), reach + 1),
        };
        self.reach.store(reach, Relaxed);
        self.score.store((score + GAIN * votes).min(MOST), Relaxed);
    }
}

/// Draws one lease in [`TRIAL_EVERY`], and writes no shared line.
///
/// Steps of the golden ratio spread the draws evenly, yet keep time with no pattern of requests.
#[inline]
pub(super) fn time_for_a_trial() -> bool {
    const STEP: u32 = 0x9E37_79B9;
    /// Threads start at different points, or those that are short-lived would never draw.
    static STARTS: AtomicU32 = AtomicU32::new(STEP);
    thread_local!(static POINT: Cell<u32> = const { Cell::new(0) });

    let point = match POINT.get() {
        0 => STARTS.fetch_add(STEP, Relaxed),
        last => last.wrapping_add(STEP),
    };
    POINT.set(point);
    point <= u32::MAX / u32::from(TRIAL_EVERY)
}
