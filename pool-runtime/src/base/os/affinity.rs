//! Binding workers to cores, and unbinding the threads that they start.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::cores;

/// Whether any worker has been bound. A thread can inherit a worker's core only by descending from
/// it, and starting a thread orders the store before the load.
static EVER_PINNED: AtomicBool = AtomicBool::new(false);

/// Gives this thread the process's allowed cores, if it may have inherited a worker's single core.
/// Each worker that is not to be bound calls this first.
pub(crate) fn widen() {
    if EVER_PINNED.load(Relaxed) {
        cores::widen_single_core();
    }
}

/// The ids of the cores that workers started from this thread may use. Empty if they are unknown.
pub(crate) fn allowed_cores() -> Vec<usize> {
    let of_this_thread = || -> Vec<usize> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        cores.into_iter().map(|core| core.id).collect()
    };
    let cores = of_this_thread();
    if cores.len() > 1 || !EVER_PINNED.load(Relaxed) {
        return cores;
    }
    // This may be a bound worker, which must stay so: ask a thread that can be widened.
    let asked = std::thread::Builder::new().spawn(move || {
        widen();
        of_this_thread()
    });
    let widened = asked.ok().and_then(|thread| thread.join().ok());
    widened.unwrap_or(cores)
}

/// Binds this thread to the core `id` of [`allowed_cores`]. Returns whether the system agreed.
pub(crate) fn pin_to(id: usize) -> bool {
    let pinned = core_affinity::set_for_current(core_affinity::CoreId { id });
    EVER_PINNED.fetch_or(pinned, Relaxed);
    pinned
}
