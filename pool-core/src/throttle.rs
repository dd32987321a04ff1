//! Rations work that disturbs other processors, such as a heavy barrier.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The charge for a heavy barrier: in the long run there is at most one in this time.
pub(crate) const BARRIER: Duration = Duration::from_millis(10);
/// The charge for looking at one other processor's data.
pub(crate) const VISIT: Duration = Duration::from_micros(1);
/// How far charges may run ahead of the clock: 64 barriers at once.
const ALLOWANCE: Duration = BARRIER.saturating_mul(64);

/// A leaky bucket. Races make it a little lax, which is harmless.
pub(crate) struct Throttle {
    created: Instant,
    /// When the charges so far are paid off, in nanoseconds from `created`.
    paid_at: AtomicU64,
}

impl Throttle {
    pub(crate) fn new() -> Self {
        Self {
            created: Instant::now(),
            paid_at: AtomicU64::new(0),
        }
    }

    /// Runs `work` unless too much is owed, and charges what it returns.
    pub(crate) fn run(&self, work: impl FnOnce() -> Duration) {
        self.run_at(self.created.elapsed(), work);
    }

    fn run_at(&self, now: Duration, work: impl FnOnce() -> Duration) {
        let paid_at = Duration::from_nanos(self.paid_at.load(Relaxed));
        if paid_at < now + ALLOWANCE {
            let paid_at = paid_at.max(now) + work();
            self.paid_at.store(paid_at.as_nanos() as u64, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_then_a_trickle() {
        let throttle = Throttle::new();
        let barriers_at = |now| {
            let mut count = 0;
            for _ in 0..1000 {
                throttle.run_at(now, || {
                    count += 1;
                    BARRIER
                });
            }
            count
        };
        assert_eq!(barriers_at(Duration::ZERO), 64);
        assert_eq!(barriers_at(3 * BARRIER), 3);
        assert_eq!(barriers_at(Duration::from_secs(3600)), 64);
    }
}
