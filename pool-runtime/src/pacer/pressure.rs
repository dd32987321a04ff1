//! The pressure trigger, and the setting behind `EBBPOOL_PRESSURE`.

use std::sync::{Mutex, MutexGuard};

use super::schedule::PressureStreak;
use crate::base::clock::Instant;
use crate::base::os::fork::PerProcess;
use crate::base::os::pressure::Gauge;
use crate::base::os::wakeup;
use crate::base::switch::Switch;
use crate::base::sync::lock_std;
use crate::world::held;

pub(super) static SWITCH: Switch = Switch::new("EBBPOOL_PRESSURE");

/// The streak outlives the pacer's thread, which may end whenever the pools are empty. Its lock is also
/// held while the files are read.
pub(super) fn streak() -> MutexGuard<'static, PressureStreak> {
    static STREAK: PerProcess<Mutex<PressureStreak>> = PerProcess::new();
    lock_std(STREAK.get_or_init(Mutex::default))
}

/// Sets whether the pacer collects when memory is short, and overrides `EBBPOOL_PRESSURE`.
///
/// It is on by default: on Linux, while a pool holds something, the pacer reads files in `/proc` and
/// of the process's cgroup once a second. Turning it off waits for a reading that has begun, except in
/// a pin or a cleanup hook. With [trimming](crate::set_trim) off too, the pacer then opens no file.
///
/// # Examples
///
/// ```
/// // Before a sandbox forbids opening files:
/// pool_runtime::set_pressure(false);
/// pool_runtime::set_trim(false);
/// ```
pub fn set_pressure(on: bool) {
    SWITCH.set(on);
    // A reading allocates, and an allocator that uses a pool may be waiting for the restart.
    if !held::holds_up_world() {
        drop(streak());
    }
    wakeup::notify();
}

/// Whether memory is short, if the pacer may look.
pub(super) fn look(gauge: &mut Gauge) -> bool {
    let mut streak = streak();
    let found = is_short(gauge);
    streak.looked(found);
    found
}

/// Tells the streak that the pools have just become empty.
pub(super) fn pools_emptied(gauge: &mut Gauge) {
    streak().pools_emptied(Instant::now(), || is_short(gauge));
}

fn is_short(gauge: &mut Gauge) -> bool {
    SWITCH.is_on() && gauge.memory_is_short()
}
