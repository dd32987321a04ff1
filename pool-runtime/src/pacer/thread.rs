//! The pacer's thread, which carries out the [`Schedule`].

use std::cell::Cell;
use std::mem::{self, Discriminant};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{io, panic};

use super::schedule::{Facts, HEAP_GAP, Schedule, Step};
use super::{ThreadState, control, heap, is_armed, period, pressure, trim};
use crate::base::clock::Instant;
use crate::base::os::background::Thread;
use crate::base::os::pressure::Gauge;
use crate::base::os::{launcher, loader, membarrier, starter, wakeup};
use crate::base::{settings, unwind};
use crate::collect::{self, Cause, CollectError};
use crate::world::barrier;

/// How long a cycle may wait for pins to end before the pacer rests.
const TIMEOUT: Duration = Duration::from_secs(1);

thread_local! {
    static IS_PACER: Cell<bool> = const { Cell::new(false) };
    static DETACH: Detach = Detach(thread::current().id());
}

/// Detaches the pacer's thread as it exits, unless someone is going to join it. Otherwise it would keep
/// its stack until the next start, and a sanitizer would report a leak.
struct Detach(ThreadId);

impl Drop for Detach {
    fn drop(&mut self) {
        let mut control = control();
        if !control.is_awaited {
            let joinable = control.handle.as_mut().and_then(|it| it.detach_if(self.0));
            // Dropping a handle frees memory, so the lock goes first.
            drop(control);
            drop(joinable);
        }
    }
}

pub(super) fn is_current() -> bool {
    IS_PACER.get()
}

/// Starts the thread, which the caller has marked as starting. It never waits for that thread, which
/// on Windows cannot run while this one is in a thread-local destructor.
pub(super) fn start() {
    // Read here, because on the new thread they could race with the program's `setenv`.
    pressure::SWITCH.is_on();
    trim::SWITCH.is_on();
    let stack = settings::read_quietly("RUST_MIN_STACK", |bytes| bytes.parse().ok());
    control().least_stack = stack.ok().flatten().unwrap_or(0);
    if membarrier::registers_at_once() {
        barrier::upgrade();
    }
    loader::stay_loaded();
    starter::watch_this_thread();
    if !launcher::run(|| drop(spawn())) {
        return spawn().unwrap_or_else(give_up);
    }
    // The launcher may have taken the last thread that the process is allowed. The next try has none.
    if control().thread == ThreadState::Absent {
        launcher::wait_until_gone();
        super::unpark();
    }
}

fn spawn() -> io::Result<()> {
    let least_stack = control().least_stack;
    let handle = Thread::spawn("ebbpool-pacer", least_stack, run).inspect_err(|_| {
        let mut control = control();
        control.thread = ThreadState::Absent;
        *control.handle = control.predecessor.take();
    })?;
    *control().handle = Some(handle);
    wakeup::notify();
    Ok(())
}

fn give_up(error: io::Error) {
    static REPORTED: AtomicBool = AtomicBool::new(false);

    barrier::upgrade();
    if !REPORTED.swap(true, Relaxed) {
        settings::report(format_args!(
            "cannot start the pacer's thread, so pools may not shrink on their own: {error}"
        ));
    }
}

fn run() {
    IS_PACER.set(true);
    // Thread-locals are dropped in reverse order of first use, so those of the user's code go first.
    DETACH.with(|_| ());
    barrier::upgrade();
    // Whoever joins this thread has then outlasted all earlier ones.
    if let Some(predecessor) = wait_for_handle() {
        predecessor.join();
    }
    let now = Instant::now();
    let mut pacer = Pacer {
        schedule: Schedule::default(),
        gauge: Gauge::new(),
        tried_at: now,
        looked_at: now,
        reported: Vec::new(),
    };
    loop {
        // Taken first: whatever changes after the reading below also notifies.
        let ticket = wakeup::ticket();
        let mut control = control();
        // Each is read once. A collect clears them without notifying, and a second reading could
        // send the thread to sleep after the first had kept it from ending.
        let (is_armed, owes_trim) = (is_armed(), trim::is_owed());
        // Asleep, it could come to be the last thread, and keep the process alive for good.
        let may_stay = is_armed || owes_trim || !starter::has_exited();
        let Some(period) = period::get().filter(|_| may_stay) else {
            control.thread = ThreadState::Absent;
            return;
        };
        if is_armed {
            control.thread = ThreadState::Active;
            let armed_at = control.armed_at;
            drop(control);
            pacer.step(period, armed_at, ticket);
        } else {
            control.thread = ThreadState::Parked;
            drop(control);
            pacer.schedule = Schedule::default();
            match owes_trim.then(trim::due_in) {
                Some(Duration::ZERO) => trim::release(&mut || ()),
                time => wakeup::wait(ticket, time),
            }
        }
    }
}

/// Waits until [`start`] is done, so that this thread is an ordinary one, and can be joined. Returns its
/// predecessor.
fn wait_for_handle() -> Option<Thread> {
    loop {
        let ticket = wakeup::ticket();
        let mut control = control();
        if control.handle.is_some() {
            return control.predecessor.take();
        }
        drop(control);
        wakeup::wait(ticket, None);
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
        let looks = self.gauge.is_some() && pressure::SWITCH.is_on();
        let look_gap = pressure::streak().gap(armed_at);
        let facts = Facts {
            period,
            age: armed_at.max(self.tried_at).elapsed(),
            since_look: looks.then(|| self.looked_at.elapsed()),
            look_gap,
            heap_has_outgrown: heap::has_outgrown(),
            trim_in: trim::is_owed().then(trim::due_in),
        };
        match self.schedule.next(facts) {
            Step::Collect(cause) => self.collect(cause),
            Step::LookForPressure => {
                let found = self.gauge.as_mut().is_some_and(pressure::look);
                self.looked_at = Instant::now();
                if found {
                    self.collect(Cause::Pressure);
                }
            }
            Step::Trim => trim::release(&mut || ()),
            // A new arming only moves the deadlines later, so it need not end this sleep.
            Step::Sleep(time) if heap::needs_polling() => {
                wakeup::wait(ticket, Some(time.min(HEAP_GAP)));
            }
            Step::Sleep(time) => wakeup::wait(ticket, Some(time)),
        }
        if let (false, Some(gauge)) = (is_armed(), &mut self.gauge) {
            pressure::pools_emptied(gauge);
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
