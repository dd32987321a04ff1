//! How many cores the process may run on.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// At least 1, and the same on every call. It opens no file.
#[inline]
pub(crate) fn count() -> usize {
    static COUNT: AtomicUsize = AtomicUsize::new(0);

    match COUNT.load(Relaxed) {
        0 => {
            let found = ask().max(1);
            let first = COUNT.compare_exchange(0, found, Relaxed, Relaxed);
            first.err().unwrap_or(found)
        }
        count => count,
    }
}

/// The main thread's set is the one that `taskset -p` shows and changes. The caller's is added, in
/// case the main thread has bound itself. `available_parallelism` would read the cgroup's files.
#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri)))]
#[cold]
fn ask() -> usize {
    /// Room for the 8,192 cores that a kernel can be built for. A `cpu_set_t` has less.
    type Set = [libc::c_ulong; 8192 / libc::c_ulong::BITS as usize];
    const THIS_THREAD: libc::pid_t = 0;

    let [own, main] = [THIS_THREAD, std::process::id() as libc::pid_t].map(|thread| {
        let mut set: Set = [0; size_of::<Set>() / size_of::<libc::c_ulong>()];
        // SAFETY: the call writes at most the size that it is given. A failure leaves the set empty.
        unsafe { libc::sched_getaffinity(thread, size_of::<Set>(), set.as_mut_ptr().cast()) };
        set
    });
    let words = own.iter().zip(&main);
    words.map(|(a, b)| (a | b).count_ones() as usize).sum()
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
#[cold]
fn ask() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
