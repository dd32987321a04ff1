//! The pacer's thread, which carries out the [`Schedule`].

use std::mem::{self, Discriminant};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{io, panic, thread};

use super::schedule::{Facts, HEAP_GAP, Schedule, Step};
use super::{ThreadState, control, heap, is_armed, period};
use crate::base::clock::Instant;
use crate::base::os::pressure::Gauge;
use crate::base::os::{affinity, bell};
use crate::base::{settings, unwind};
use crate::collect::{self, Cause, CollectError};

/// How long a cycle may wait for pins to end before the pacer rests.
const TIMEOUT: Duration = Duration::from_secs(1);

/// Starts the thread, which the caller has marked as active. It is detached, so it never delays exit.
pub(super) fn start() {
    static REPORTED: AtomicBool = AtomicBool::new(false);

    let builder = thread::Builder::new().name("ebbpool-pacer".to_owned());
    // Some versions of std panic on a spawn from a thread-local destructor.
    let started = panic::catch_unwind(panic::AssertUnwindSafe(|| builder.spawn(run)))
        .unwrap_or_else(|_| Err(io::Error::other("the calling thread is exiting")));
    if let Err(error) = started {
        control().thread = ThreadState::Absent;
        if !REPORTED.swap(true, Relaxed) {
            settings::report(format_args!(
                "cannot start the pacer's thread, so pools may not shrink on their own: {error}"
            ));
        }
    }
}

fn run() {
    affinity::widen();
    let now = Instant::now();
    let mut pacer = Pacer {
        schedule: Schedule::default(),
        gauge: Gauge::new(),
        tried_at: now,
        looked_at: now,
        reported: Vec::new(),
    };
    loop {
        // Taken first: whatever changes after the reading below also rings the bell.
        let ticket = bell::ticket();
        let mut control = control();
        let Some(period) = period::get() else {
            control.thread = ThreadState::Absent;
            return;
        };
        if is_armed() {
            control.thread = ThreadState::Active;
            let armed_at = control.armed_at;
            drop(control);
            pacer.step(period, armed_at, ticket);
        } else {
            control.thread = ThreadState::Parked;
            drop(control);
            pacer.schedule = Schedule::default();
            bell::wait(ticket, None);
        }
    }
}

struct Pacer {
    schedule: Schedule,
    gauge: Option<Gauge>,
    /// When its last cycle ended, well or not.
    tried_at: Instant,
    /// When it last looked for memory pressure.
    looked_at: Instant,
    /// The kinds of failure that have had their line on stderr.
    reported: Vec<Discriminant<CollectError>>,
}

impl Pacer {
    fn step(&mut self, period: Duration, armed_at: Instant, ticket: u32) {
        let facts = Facts {
            period,
            age: armed_at.max(self.tried_at).elapsed(),
            since_look: self.looked_at.elapsed(),
            heap_has_outgrown: heap::has_outgrown(),
        };
        match self.schedule.next(facts) {
            Step::Collect(cause) => self.collect(cause),
            Step::LookForPressure => {
                let found = self.gauge.as_mut().is_some_and(Gauge::memory_is_short);
                self.schedule.looked(found);
                self.looked_at = Instant::now();
                if found {
                    self.collect(Cause::Pressure);
                }
            }
            // A new arming only moves the deadlines later, so it need not end this sleep.
            Step::Sleep(time) if heap::needs_polling() => {
                bell::wait(ticket, Some(time.min(HEAP_GAP)));
            }
            Step::Sleep(time) => bell::wait(ticket, Some(time)),
        }
    }

    fn collect(&mut self, cause: Cause) {
        let failure = match panic::catch_unwind(|| collect::run(cause, Some(TIMEOUT))) {
            // `Busy` means that other threads are collecting, which serves as well.
            Ok(Ok(()) | Err(CollectError::Busy)) => None,
            Ok(Err(error)) => Some(error),
            // The cycle is complete, and the panic hook has told of the panic.
            Err(payload) => {
                unwind::discard(payload);
                None
            }
        };
        self.tried_at = Instant::now();
        self.schedule.tried_cycle(failure.is_some());
        if let Some(error) = failure {
            self.report_once(error);
        }
    }

    fn report_once(&mut self, error: CollectError) {
        let kind = mem::discriminant(&error);
        if !self.reported.contains(&kind) {
            self.reported.push(kind);
            settings::report(format_args!(
                "an automatic collect failed, and pools keep their objects until one succeeds: {error}"
            ));
        }
    }
}
