//! Times threads that do the same amount of work side by side. `go/main.go` does the same.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{hint, thread};

use crossbeam_utils::CachePadded;

use super::record;

pub struct Race {
    budget: Duration,
    arrivals: CachePadded<AtomicUsize>,
    /// What each lane took over the last heat.
    times: Mutex<Vec<Duration>>,
    /// The steps that each lane made in the timed heat.
    steps: AtomicUsize,
}

impl Race {
    pub fn new(lanes: usize, budget: Duration) -> Self {
        Self {
            budget,
            arrivals: CachePadded::default(),
            times: Mutex::new(vec![Duration::ZERO; lanes]),
            steps: AtomicUsize::new(0),
        }
    }

    /// Runs one lane: doubling heats to warm up, then one that should last the budget.
    /// `work(n)` makes `n` steps.
    pub fn run(&self, lane: usize, mut work: impl FnMut(usize)) {
        let mut steps = 1;
        // The first heat pays for first use, so it says nothing of the pace.
        self.heat(lane, || work(steps));
        let took = loop {
            steps *= 2;
            let took = self.heat(lane, || work(steps));
            if took >= self.budget / 8 {
                break took;
            }
        };
        let steps = (steps as f64 * self.budget.div_duration_f64(took)).ceil() as usize;
        self.heat(lane, || work(steps));
        self.steps.store(steps, Ordering::Relaxed);
    }

    /// Returns the slowest lane's time, which is the same for every caller.
    fn heat(&self, lane: usize, work: impl FnOnce()) -> Duration {
        self.meet();
        let start = Instant::now();
        work();
        let took = start.elapsed();
        self.times.lock().unwrap()[lane] = took;
        self.meet();
        *self.times.lock().unwrap().iter().max().unwrap()
    }

    /// A barrier that never sleeps, so that the lanes start together and keep their cores.
    fn meet(&self) {
        let lanes = self.times.lock().unwrap().len();
        let everyone = (self.arrivals.fetch_add(1, Ordering::SeqCst) / lanes + 1) * lanes;
        spin_until(|| self.arrivals.load(Ordering::SeqCst) >= everyone);
    }

    /// Records the time per operation of the slowest and the fastest lane, once all have finished.
    pub fn record(&self, operations_per_step: usize) {
        let operations = (self.steps.load(Ordering::Relaxed) * operations_per_step) as f64;
        let times = self.times.lock().unwrap();
        let each = |time: Option<&Duration>| time.unwrap().as_nanos() as f64 / operations;
        record("ns", each(times.iter().max()));
        record("fastest", each(times.iter().min()));
        record("operations", operations);
    }
}

/// Races `work(lane, steps)` on new threads, and records the result.
pub fn on_threads(
    threads: usize,
    budget: Duration,
    operations_per_step: usize,
    work: impl Fn(usize, usize) + Sync,
) {
    let (race, work) = (&Race::new(threads, budget), &work);
    thread::scope(|scope| {
        for lane in 0..threads {
            scope.spawn(move || race.run(lane, |steps| work(lane, steps)));
        }
    });
    race.record(operations_per_step);
}

/// Races calls of `function`, through a pointer so that every contender has the same loop.
pub fn time_calls(threads: usize, budget: Duration, function: fn()) {
    on_threads(threads, budget, 1, |_, steps| {
        let function = hint::black_box(function);
        (0..steps).for_each(|_| function());
    });
}

/// Spins, yielding now and then in case the other side needs this core.
#[inline]
pub fn spin_until(ready: impl Fn() -> bool) {
    let mut spins = 0_usize;
    while !ready() {
        spins += 1;
        if spins.is_multiple_of(1024) {
            thread::yield_now();
        }
        hint::spin_loop();
    }
}
