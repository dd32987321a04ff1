//! The cores of the process, as opposed to those that a thread inherits from its parent.
//!
//! Linux keeps a set only for each thread. The process's is taken to be the main thread's, which is
//! the one that `taskset -p` shows and changes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[allow(unused_imports, reason = "some builds need none of it")]
pub(super) use imp::*;

/// At least 1, and the same on every call. It opens no file.
#[inline]
pub(crate) fn count() -> usize {
    static COUNT: AtomicUsize = AtomicUsize::new(0);

    match COUNT.load(Relaxed) {
        0 => {
            let found = imp::count_now().max(1);
            let first = COUNT.compare_exchange(0, found, Relaxed, Relaxed);
            first.err().unwrap_or(found)
        }
        count => count,
    }
}

#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri)))]
mod imp {
    use libc::{cpu_set_t, pid_t};
    use std::mem;

    const THIS_THREAD: pid_t = 0;
    const SIZE: usize = size_of::<cpu_set_t>();

    fn of(thread: pid_t) -> Option<cpu_set_t> {
        // SAFETY: the set is an array of integers, and all zeros is the empty set.
        let mut set = unsafe { mem::zeroed() };
        // SAFETY: `set` has room for the `SIZE` bytes that the call may write.
        (unsafe { libc::sched_getaffinity(thread, SIZE, &mut set) } == 0).then_some(set)
    }

    fn of_main_thread() -> Option<cpu_set_t> {
        of(std::process::id() as pid_t)
    }

    fn size(set: &cpu_set_t) -> usize {
        // SAFETY: this only counts the bits of an initialised set.
        unsafe { libc::CPU_COUNT(set) as usize }
    }

    fn is_single(set: &cpu_set_t) -> bool {
        size(set) == 1
    }

    /// Gives this thread the main thread's cores, if it has only one.
    #[cfg(feature = "executor")]
    pub(crate) fn widen_single_core() {
        if let (Some(true), Some(set)) = (of(THIS_THREAD).as_ref().map(is_single), of_main_thread())
        {
            // SAFETY: the call reads the `SIZE` bytes of `set`. A refusal changes nothing.
            unsafe { libc::sched_setaffinity(THIS_THREAD, SIZE, &set) };
        }
    }

    static AT_LOAD: std::sync::OnceLock<cpu_set_t> = std::sync::OnceLock::new();

    /// Called as the library is loaded, which is before a main thread can bind itself.
    pub(crate) fn remember() {
        if let Some(set) = of_main_thread() {
            let _ = AT_LOAD.set(set);
        }
    }

    /// A main thread that has been bound to one core speaks only for itself, so the set that it had
    /// before counts.
    fn of_process() -> Option<cpu_set_t> {
        let main = of_main_thread()?;
        Some(match AT_LOAD.get() {
            Some(&at_load) if is_single(&main) => at_load,
            _ => main,
        })
    }

    /// Not `available_parallelism`, which asks for this thread alone and reads the cgroup's files.
    pub(super) fn count_now() -> usize {
        of_process().as_ref().map_or(0, size)
    }

    /// The process's cores, unless this thread has just those.
    pub(crate) fn of_process_if_different() -> Option<cpu_set_t> {
        let process = of_process()?;
        // SAFETY: this only compares two initialised sets.
        (!unsafe { libc::CPU_EQUAL(&of(THIS_THREAD)?, &process) }).then_some(process)
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
mod imp {
    pub(super) fn count_now() -> usize {
        std::thread::available_parallelism().map_or(0, usize::from)
    }

    #[cfg(feature = "executor")]
    pub(crate) fn widen_single_core() {}
}
