//! Starting and retiring a runtime's threads.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::{io, thread};

use super::scheduler::Scheduler;
use super::{MAX_WORKERS, RuntimeError, lock, worker};
use crate::base::os::affinity;

thread_local! {
    /// The `id` of the roster that started this thread, or 0. It lasts through the thread's exit.
    static STARTED_BY: Cell<usize> = const { Cell::new(0) };
}

pub(super) struct ThreadSettings {
    pub(super) name: String,
    pub(super) stack_size: Option<usize>,
    /// The cores to pin workers to, in turn. Empty for no pinning.
    pub(super) cores: Vec<usize>,
}

pub(super) struct Roster {
    id: usize,
    settings: ThreadSettings,
    /// One for each worker index ever used.
    seats: Mutex<Vec<Seat>>,
    /// Workers with a lower index stay. Written under `seats`; read without it, it is a hint.
    target: AtomicUsize,
    /// Set once, under `seats`, when the runtime is dropped.
    closed: AtomicBool,
    /// After the close: the workers that may still be in a poll which began before it.
    unaware: AtomicUsize,
}

#[derive(Default)]
struct Seat {
    occupied: bool,
    /// The last thread to take the seat. It has joined the one before, so joining it joins all.
    thread: Option<thread::JoinHandle<()>>,
}

impl Roster {
    pub(super) fn new(settings: ThreadSettings) -> Self {
        static NEXT_ID: AtomicUsize = AtomicUsize::new(1);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            settings,
            seats: Mutex::default(),
            target: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
            unaware: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub(super) fn target(&self) -> usize {
        self.target.load(Relaxed)
    }

    /// Acquire pairs with `close`: whoever sees the flag sees every task that the owner queued.
    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Acquire)
    }

    /// Whether worker `index` should retire. None does after the close, when the others may have
    /// exited and could not take its tasks.
    #[inline]
    pub(super) fn is_surplus(&self, index: usize) -> bool {
        index >= self.target() && !self.is_closed()
    }

    /// Whether this thread is one of the workers, or was until it retired.
    pub(super) fn started_this_thread(&self) -> bool {
        STARTED_BY.get() == self.id
    }

    /// Gives up seat `index` if its worker is still surplus.
    pub(super) fn try_retire(&self, index: usize) -> bool {
        let mut seats = lock(&self.seats);
        let surplus = self.is_surplus(index);
        seats[index].occupied = !surplus;
        surplus
    }

    /// Marks the runtime as dropped, and returns the threads to join.
    pub(super) fn close(&self) -> Vec<thread::JoinHandle<()>> {
        let mut seats = lock(&self.seats);
        let workers = seats.iter().filter(|seat| seat.occupied).count();
        self.unaware.store(workers, Relaxed);
        self.closed.store(true, Release);
        let threads = seats.iter_mut().filter_map(|seat| seat.thread.take());
        threads.collect()
    }

    /// Each worker calls this once, between polls, after it has seen the close.
    pub(super) fn acknowledge_close(&self) {
        self.unaware.fetch_sub(1, Release);
    }

    /// Acquire pairs with `acknowledge_close`: the caller sees every task that those polls left.
    pub(super) fn all_have_acknowledged(&self) -> bool {
        self.unaware.load(Acquire) == 0
    }
}

/// Brings `scheduler` to `count` workers.
pub(super) fn resize(scheduler: &Arc<Scheduler>, count: usize) -> Result<(), RuntimeError> {
    if !(1..=MAX_WORKERS).contains(&count) {
        return Err(RuntimeError::WorkerCount(count));
    }
    let roster = &scheduler.roster;
    let mut seats = lock(&roster.seats);
    if seats.len() < count {
        seats.resize_with(count, Seat::default);
    }
    let previous = roster.target.swap(count, Relaxed);
    let started = (seats.iter_mut().take(count).enumerate())
        .filter(|(_, seat)| !seat.occupied)
        .try_for_each(|(index, seat)| start(scheduler, index, seat));
    if started.is_err() {
        roster.target.store(previous, Relaxed);
    }
    drop(seats);
    // A surplus worker may be asleep.
    scheduler.idle.rouse_all();
    started.map_err(RuntimeError::ThreadStart)
}

fn start(scheduler: &Arc<Scheduler>, index: usize, seat: &mut Seat) -> io::Result<()> {
    let settings = &scheduler.roster.settings;
    let mut builder = thread::Builder::new().name(format!("{}-{index}", settings.name));
    if let Some(bytes) = settings.stack_size {
        builder = builder.stack_size(bytes);
    }
    let core = settings.cores.iter().copied().cycle().nth(index);
    let scheduler = Arc::clone(scheduler);
    // Shared, so that the seat gets it back if the thread does not start.
    let predecessor = Arc::new(Mutex::new(seat.thread.take()));
    let to_join = Arc::clone(&predecessor);

    let started = builder.spawn(move || {
        STARTED_BY.set(scheduler.roster.id);
        if !core.is_some_and(affinity::pin_to) {
            affinity::widen();
        }
        // It has retired, but may not have given up its processor yet.
        if let Some(retired) = lock(&to_join).take() {
            let _ = retired.join();
        }
        worker::run(scheduler, index);
    });
    match started {
        Ok(thread) => {
            seat.occupied = true;
            seat.thread = Some(thread);
            Ok(())
        }
        Err(error) => {
            seat.thread = lock(&predecessor).take();
            Err(error)
        }
    }
}
