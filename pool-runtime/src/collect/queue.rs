//! Decides who may try to stop the world, and when, so that it runs between the attempts.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::CollectError;
use crate::base::clock::Instant;
use crate::base::os::fork::PerProcess;
use crate::base::sync::lock_std;
use crate::world::{Processor, WORLD};

/// How long the first attempt waits for pins to end. Each defeat doubles it...
const FIRST_WAIT_FOR_PINS: Duration = Duration::from_millis(2);
/// ...up to this, while one and the same pin is in the way: it may be waiting for a stopped thread...
const PATIENCE_WITH_ONE_PIN: Duration = Duration::from_millis(32);
/// ...and up to this while pins do end, since an attempt must outlast those that overlap.
const MOST_PATIENCE: Duration = Duration::from_secs(1);
/// After a pause that made a thread wait, the world runs this many times as long...
const REST_FACTOR: u32 = 4;
/// ...within these bounds.
const REST: [Duration; 2] = [Duration::from_micros(250), Duration::from_secs(1)];
/// How often a resting collector looks whether it may go on.
const POLL: Duration = Duration::from_micros(250);

#[derive(Default)]
struct Turns {
    state: Mutex<State>,
    passed_on: Condvar,
}

#[derive(Default)]
struct State {
    /// Tickets in order of arrival. The first has the turn.
    queue: VecDeque<u64>,
    next_ticket: u64,
    last: Option<Attempt>,
}

/// How an attempt to stop the world ended.
#[derive(Clone, Copy)]
struct Attempt {
    rest_until: Instant,
    defeat: Option<Defeat>,
}

#[derive(Clone, Copy)]
struct Defeat {
    blocker: &'static Processor,
    /// Which of its pins it was.
    serial: usize,
    next_patience: Duration,
}

impl Defeat {
    fn new(blocker: &'static Processor, last: Option<Self>) -> Self {
        let serial = blocker.serial();
        let same_pin =
            last.is_some_and(|it| (it.blocker.id(), it.serial) == (blocker.id(), serial));
        let most = if same_pin {
            PATIENCE_WITH_ONE_PIN
        } else {
            MOST_PATIENCE
        };
        let next_patience = (Self::patience_after(last) * 2).min(most);
        Self {
            blocker,
            serial,
            next_patience,
        }
    }

    fn patience_after(last: Option<Self>) -> Duration {
        last.map_or(FIRST_WAIT_FOR_PINS, |last| last.next_patience)
    }
}

static TURNS: PerProcess<Turns> = PerProcess::new();

fn turns() -> (&'static Turns, MutexGuard<'static, State>) {
    let turns = TURNS.get_or_init(Turns::default);
    (turns, lock_std(&turns.state))
}

/// The right to make one attempt. Dropping it passes the turn on.
pub(crate) struct Turn {
    ticket: u64,
    /// How long this attempt may wait for pins to end.
    pub(crate) patience: Duration,
}

impl Turn {
    /// Waits for the turn, and until the world has had its rest.
    pub(crate) fn take(deadline: Option<Instant>) -> Result<Self, CollectError> {
        let left = || {
            deadline.map_or(Duration::MAX, |at| {
                at.saturating_duration_since(Instant::now())
            })
        };
        let (turns, mut state) = turns();
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.queue.push_back(ticket);
        let behind = |state: &State| state.queue.front() != Some(&ticket);
        // Not `wait_timeout_while`, which reads a clock that the target may lack.
        while behind(&state) && !left().is_zero() {
            let woken = turns.passed_on.wait_timeout(state, left());
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        let (timed_out, last) = (behind(&state), state.last);
        drop(state);

        let defeat = last.and_then(|last| last.defeat);
        let mut turn = Self {
            ticket,
            patience: Defeat::patience_after(defeat),
        };
        let still_pinned = || defeat.map(|it| it.blocker).filter(|p| p.is_pinned());
        if timed_out {
            // The attempt ahead may be the first that a long pin defeats.
            let pinned = still_pinned().or_else(|| WORLD.processors.held().find(|p| p.is_pinned()));
            return Err(pinned.map_or(CollectError::Busy, timed_out_on));
        }

        if let Some(last) = last {
            let disturbed = WORLD.take_disturbed();
            let resting = || {
                let owed = (disturbed && defeat.is_none()) || still_pinned().is_some();
                (owed && Instant::now() < last.rest_until) || WORLD.has_stragglers()
            };
            while resting() && !left().is_zero() {
                thread::sleep(POLL.min(left()));
            }
        }
        turn.patience = turn.patience.min(left());
        Ok(turn)
    }

    /// Records the attempt: its pause, and the processor that defeated it, if one did.
    pub(crate) fn finish(self, pause: Duration, blocker: Option<&'static Processor>) {
        let (_, mut state) = turns();
        let last = state.last.and_then(|last| last.defeat);
        state.last = Some(Attempt {
            rest_until: Instant::now() + (pause * REST_FACTOR).clamp(REST[0], REST[1]),
            defeat: blocker.map(|blocker| Defeat::new(blocker, last)),
        });
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let (turns, mut state) = turns();
        state.queue.retain(|&ticket| ticket != self.ticket);
        if !state.queue.is_empty() {
            turns.passed_on.notify_all();
        }
    }
}

pub(crate) fn timed_out_on(processor: &Processor) -> CollectError {
    CollectError::TimedOut {
        processor: processor.id(),
    }
}

#[cfg(all(test, not(ebbpool_loom)))]
mod tests {
    use super::*;

    /// The tests that take turns share one queue.
    static ALONE: Mutex<()> = Mutex::new(());

    /// The milliseconds that each attempt may wait, when these processors defeat them in turn.
    fn patiences<const N: usize>(blockers: [&'static Processor; N]) -> [u128; N] {
        let mut last = None;
        blockers.map(|blocker| {
            let patience = Defeat::patience_after(last);
            last = Some(Defeat::new(blocker, last));
            patience.as_millis()
        })
    }

    #[test]
    fn patience_doubles_to_32_ms_for_one_pin_and_to_a_second_while_pins_end() {
        let [a, b] = [(); 2].map(|()| WORLD.processors.take());
        assert_eq!(patiences([a; 7]), [2, 4, 8, 16, 32, 32, 32]);
        assert_eq!(
            patiences([a, b, a, b, a, b, a, b, a, b, b, b]),
            [2, 4, 8, 16, 32, 64, 128, 256, 512, 1000, 1000, 32]
        );
        WORLD.processors.give_up(a);
        WORLD.processors.give_up(b);
    }

    #[test]
    fn the_rest_is_four_times_the_pause_within_its_bounds() {
        let _alone = lock_std(&ALONE);
        for micros in [[1, 250], [10_000, 40_000], [900_000, 1_000_000]] {
            let [pause, rest] = micros.map(Duration::from_micros);
            let turn = Turn::take(None).unwrap();
            let before = Instant::now();
            turn.finish(pause, None);
            let rest_until = turns().1.last.take().unwrap().rest_until;
            assert!((before + rest..=Instant::now() + rest).contains(&rest_until));
        }
    }

    #[test]
    fn turns_go_in_order_of_arrival() {
        let _alone = lock_std(&ALONE);
        let order = &Mutex::new(Vec::new());
        thread::scope(|scope| {
            let _first = Turn::take(None).unwrap();
            for arrival in 0..6 {
                let ticket = turns().1.next_ticket;
                scope.spawn(move || {
                    let _turn = Turn::take(None).unwrap();
                    lock_std(order).push(arrival);
                });
                while turns().1.next_ticket == ticket {
                    thread::sleep(POLL);
                }
            }
        });
        assert_eq!(*lock_std(order), [0, 1, 2, 3, 4, 5]);
    }
}
