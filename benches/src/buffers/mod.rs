//! Puts seeded loads through a buffer pool, and counts what the allocator sees.
//!
//! The program's global allocator must be a [`Counter`](crate::heap::Counter). Collects reach every
//! pool, so the program turns the pacer off and runs one load at a time.

pub mod loads;
pub mod pools;

use std::sync::mpsc;
use std::thread;

use crate::heap::{Usage, usage_of};
use loads::{Load, Request, Turn};
use pools::Buffers;

/// Which threads do the work. Only one runs at a time, so the order of calls never varies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Threads {
    /// So many threads take the turns in rotation.
    Rotating(usize),
    /// One thread takes all leases, and another gives them back.
    HandingOff,
}

/// What a load cost, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// Allocated after the warm-up.
    pub allocated: f64,
    /// The highest that the heap rose, in the warm-up too.
    pub peak: f64,
}

impl Cost {
    /// The bytes allocated, in percent of those of `other`.
    pub fn percent_of(self, other: Self) -> f64 {
        100.0 * self.allocated / other.allocated
    }

    /// The peak in MiB.
    pub fn peak_mib(self) -> f64 {
        self.peak / loads::MIB as f64
    }
}

/// Serves the whole load from `pool`, on threads that have ended when this returns.
pub fn run(pool: &impl Buffers, load: &Load, threads: Threads) -> Cost {
    let (count, halves_each) = match threads {
        Threads::Rotating(count) => (count, 2),
        Threads::HandingOff => (2, 1),
    };
    // The threads pass the server round a ring. When one ends or panics, the next one's channel closes.
    let (mut senders, receivers): (Vec<_>, Vec<_>) =
        (0..count).map(|_| mpsc::sync_channel(1)).unzip();
    senders[0].send(Server::new(pool, load)).unwrap();
    senders.rotate_left(1);
    thread::scope(|scope| {
        let spawn = |(previous, next): (mpsc::Receiver<_>, mpsc::SyncSender<_>)| {
            scope.spawn(move || {
                loop {
                    let mut server: Server<'_, _> = previous.recv().ok()?;
                    (0..halves_each).for_each(|_| server.advance());
                    if let Some(cost) = server.cost() {
                        return Some(cost);
                    }
                    next.send(server).ok()?;
                }
            })
        };
        let ring: Vec<_> = receivers.into_iter().zip(senders).map(spawn).collect();
        let costs = ring.into_iter().map(|thread| thread.join().unwrap());
        costs.fold(None, Option::or).expect("one had the last turn")
    })
}

/// A load in progress. A turn has two halves: leases are taken in the first, and end in the second.
struct Server<'a, P: Buffers> {
    pool: &'a P,
    load: &'a Load,
    halves_done: usize,
    usage: Usage,
    /// The leases of this turn, while they grow.
    growing: Vec<P::Lease<'a>>,
    /// Each with the turn in which it goes.
    leases: Vec<(usize, P::Lease<'a>)>,
    detached: Vec<(usize, Vec<u8>)>,
}

impl<'a, P: Buffers> Server<'a, P> {
    fn new(pool: &'a P, load: &'a Load) -> Self {
        // The lists never grow, so they are not counted.
        let most = load.turns.iter().map(|turn| turn.requests.len()).sum();
        Self {
            pool,
            load,
            halves_done: 0,
            usage: Usage::NONE,
            growing: Vec::with_capacity(most),
            leases: Vec::with_capacity(most),
            detached: Vec::with_capacity(most),
        }
    }

    fn advance(&mut self) {
        if self.halves_done == 2 * self.load.warm_up {
            self.usage.allocated = 0;
        }
        let now = self.halves_done / 2;
        let turn = &self.load.turns[now];
        let usage = match self.halves_done % 2 {
            0 => usage_of(|| self.take(now, &turn.requests)),
            _ => usage_of(|| self.give_back(now, turn)),
        };
        self.usage = self.usage.then(usage);
        self.halves_done += 1;
    }

    /// The leases grow side by side, each by one doubling at a time.
    fn take(&mut self, now: usize, requests: &[Request]) {
        let lease = |request: &Request| self.pool.lease(request.asked);
        self.growing.extend(requests.iter().map(lease));
        let mut grew = true;
        while grew {
            grew = false;
            for (lease, request) in self.growing.iter_mut().zip(requests) {
                if self.load.fills {
                    P::fill(lease, request.needed.min(P::capacity(lease)));
                }
                if P::capacity(lease) < request.needed {
                    P::outgrow(lease, request.growth);
                    grew = true;
                }
            }
        }
        for (lease, request) in self.growing.drain(..).zip(requests) {
            let end = now + request.lasts;
            if request.detaches {
                self.detached.push((end, P::detach(lease, request.needed)));
            } else {
                self.leases.push((end, lease));
            }
        }
    }

    fn give_back(&mut self, now: usize, turn: &Turn) {
        self.leases.retain(|(end, _)| *end > now);
        self.detached.retain(|(end, _)| *end > now);
        if turn.collects {
            self.pool.collect();
        }
    }

    /// Is `None` until the last turn is over.
    fn cost(&self) -> Option<Cost> {
        (self.halves_done == 2 * self.load.turns.len()).then_some(Cost {
            allocated: self.usage.allocated as f64,
            peak: self.usage.peak as f64,
        })
    }
}
