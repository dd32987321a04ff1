//! Rations work that disturbs other processors, such as a heavy barrier.

use std::time::{Duration, Instant};

/// The charge for a heavy barrier: in the long run there is at most one in this time.
pub(super) const BARRIER: Duration = Duration::from_millis(10);
/// The charge for looking at one other processor's data.
pub(super) const VISIT: Duration = Duration::from_micros(1);
/// How far charges may run ahead of the clock: 64 barriers at once.
const ALLOWANCE: Duration = BARRIER.saturating_mul(64);

/// A leaky bucket.
#[derive(Default)]
pub(super) struct Throttle {
    /// When the charges so far are paid off.
    paid_at: Option<Instant>,
}

impl Throttle {
    /// Runs `work` unless too much is owed, and charges what it returns.
    pub(super) fn run(&mut self, work: impl FnOnce() -> Duration) {
        if cfg!(all(target_family = "wasm", target_os = "unknown")) {
            work(); // There is no clock, and no thread to disturb.
        } else {
            self.run_at(Instant::now(), work);
        }
    }

    fn run_at(&mut self, now: Instant, work: impl FnOnce() -> Duration) {
        let paid_at = self.paid_at.map_or(now, |at| at.max(now));
        if paid_at < now + ALLOWANCE {
            self.paid_at = Some(paid_at + work());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_then_a_trickle() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        let mut barriers_at = |elapsed| {
            let mut count = 0;
            for _ in 0..1000 {
                throttle.run_at(start + elapsed, || {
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
