//! Binding workers to cores, and unbinding the threads that they start.

#[cfg(any(target_os = "linux", target_os = "android"))]
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether any worker has been bound. A thread can inherit a worker's core only by descending from
/// it, and starting a thread orders the store before the load.
static EVER_PINNED: AtomicBool = AtomicBool::new(false);

/// Gives this thread the process's allowed cores, if it may have inherited a worker's single core.
/// Each of the library's threads that is not to be bound calls this first.
pub(crate) fn widen() {
    if EVER_PINNED.load(Relaxed) {
        widen_single_core();
    }
}

/// The ids of the cores that workers started from this thread may use. Empty if they are unknown.
#[cfg(feature = "executor")]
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
#[cfg(feature = "executor")]
pub(crate) fn pin_to(id: usize) -> bool {
    let pinned = core_affinity::set_for_current(core_affinity::CoreId { id });
    EVER_PINNED.fetch_or(pinned, Relaxed);
    pinned
}

/// The process's set is the main thread's, which is the one that `taskset -p` shows and changes.
#[cfg(any(target_os = "linux", target_os = "android"))]
fn widen_single_core() {
    const THIS_THREAD: libc::pid_t = 0;
    const SIZE: usize = size_of::<libc::cpu_set_t>();

    fn cores_of(thread: libc::pid_t) -> Option<libc::cpu_set_t> {
        // SAFETY: the set is an array of integers, and all zeros is the empty set.
        let mut set = unsafe { mem::zeroed() };
        // SAFETY: `set` has room for the `SIZE` bytes that the call may write.
        (unsafe { libc::sched_getaffinity(thread, SIZE, &mut set) } == 0).then_some(set)
    }

    let main_thread = std::process::id() as libc::pid_t;
    let (Some(own), Some(process)) = (cores_of(THIS_THREAD), cores_of(main_thread)) else {
        return;
    };
    // SAFETY: this only counts the bits of an initialised set.
    if unsafe { libc::CPU_COUNT(&own) } == 1 {
        // SAFETY: the call reads the `SIZE` bytes of `process`. A refusal changes nothing.
        unsafe { libc::sched_setaffinity(THIS_THREAD, SIZE, &process) };
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn widen_single_core() {}
