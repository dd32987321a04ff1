//! A thread that takes after its process, and not after whichever thread happened to start it.
//!
//! It changes only what differs, since a seccomp filter may kill a process that sets a priority or an
//! affinity. Where the system refuses a change, the thread keeps what it inherited.

use std::thread::{self, JoinHandle, ThreadId};
use std::{io, mem, panic};

#[allow(unused_imports, reason = "some builds have no launcher")]
pub(super) use {
    kernel::{own_id, wait_until_gone},
    posix::with_signals_blocked,
};

const MIB: usize = 1 << 20;
/// That of a thread of the standard library.
pub(super) const LEAST_STACK: usize = 2 * MIB;

/// A handle. Dropping it detaches the thread, and no thread delays the process's exit.
pub(crate) enum Thread {
    /// The thread's result is its kernel id.
    Joinable(JoinHandle<i32>),
    /// The kernel id of a detached thread that is about to exit, or has.
    Exiting(i32),
}

impl Thread {
    /// Runs `body` with asynchronous signals blocked, on a stack as large as the main thread's if there is
    /// room, and of at least `asked` bytes. Once this has returned, the thread has the ordinary policy and the process's cores: `body`
    /// must wait for that.
    ///
    /// The main thread's stack is its `RLIMIT_STACK`, kept between 2 MiB and 1 GiB (64 MiB on 32 bits). It
    /// counts as 64 MiB if that is unlimited, and as 8 MiB where there is none, as on Windows. If the
    /// thread cannot start, this tries a sixteenth of the size, and so on down to 2 MiB.
    pub(crate) fn spawn(name: &str, asked: usize, body: fn()) -> io::Result<Self> {
        /// For the frames below a destructor, and the thread-locals that glibc puts on the stack.
        const MARGIN: usize = MIB / 4;
        const MOST: usize = if usize::BITS < 64 { 64 } else { 1024 } * MIB;

        let mut stack = (posix::main_stack().unwrap_or(8 * MIB)).clamp(LEAST_STACK, MOST);
        loop {
            match Self::with_stack(name, (stack + MARGIN).max(asked), body) {
                // Far smaller, so as not to take most of what address space is left.
                Err(_) if stack > LEAST_STACK => stack = (stack / 16).max(LEAST_STACK),
                result => return result,
            }
        }
    }

    fn with_stack(name: &str, bytes: usize, body: fn()) -> io::Result<Self> {
        let builder = thread::Builder::new().name(name.to_owned());
        let spawn = || {
            builder.stack_size(bytes).spawn(move || {
                kernel::take_main_threads_priority();
                body();
                own_id()
            })
        };
        // Some versions of std panic on a spawn from a thread-local destructor.
        let spawn = || panic::catch_unwind(panic::AssertUnwindSafe(spawn));
        let handle = with_signals_blocked(spawn)
            .unwrap_or_else(|_| Err(io::Error::other("the calling thread is exiting")))?;
        // The thread cannot do this for itself: behind a real-time parent it may never get to run.
        kernel::make_ordinary(&handle);
        Ok(Self::Joinable(handle))
    }

    /// If this is the handle of `caller`, which must be about to exit, keeps only its kernel id. Dropping
    /// the result then detaches it. It does nothing where [`join`](Self::join) could not wait by an id.
    pub(crate) fn detach_if(&mut self, caller: ThreadId) -> Option<Self> {
        let is_caller = matches!(self, Self::Joinable(it) if it.thread().id() == caller);
        (is_caller && kernel::HAS_IDS).then(|| mem::replace(self, Self::Exiting(own_id())))
    }

    /// Waits until the thread is gone. On Windows it does not: a thread's exit takes the loader's
    /// lock, which the caller may hold.
    pub(crate) fn join(self) {
        if cfg!(windows) {
            return;
        }
        match self {
            Self::Joinable(handle) => handle.join().into_iter().for_each(wait_until_gone),
            Self::Exiting(id) => wait_until_gone(id),
        }
    }
}

#[cfg(all(unix, not(miri)))]
mod posix {
    use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
    use std::{mem, ptr};

    /// A new thread inherits the mask, so it is covered from its first instruction. The signals of a
    /// thread's own faults stay open, for crash reporters and the guard against stack overflow.
    pub(crate) fn with_signals_blocked<R>(spawn: impl FnOnce() -> R) -> R {
        // SAFETY: a set is plain integers.
        let [mut blocked, mut before]: [libc::sigset_t; 2] = unsafe { mem::zeroed() };
        // SAFETY: the calls touch only the two sets and this thread's mask.
        unsafe {
            libc::sigfillset(&mut blocked);
            for fault in [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP] {
                libc::sigdelset(&mut blocked, fault);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &blocked, &mut before);
        }
        let result = spawn();
        // SAFETY: the call only reads `before`.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut()) };
        result
    }

    pub(super) fn main_stack() -> Option<usize> {
        const IF_UNLIMITED: usize = 64 * super::MIB;

        // SAFETY: the limits are plain integers.
        let mut limit: libc::rlimit = unsafe { mem::zeroed() };
        // SAFETY: the call only writes `limit`.
        let known = unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) } == 0;
        known.then(|| match limit.rlim_cur {
            libc::RLIM_INFINITY => IF_UNLIMITED,
            bytes => bytes.try_into().unwrap_or(usize::MAX),
        })
    }
}

#[cfg(not(all(unix, not(miri))))]
mod posix {
    pub(crate) fn with_signals_blocked<R>(spawn: impl FnOnce() -> R) -> R {
        spawn()
    }

    pub(super) fn main_stack() -> Option<usize> {
        None
    }
}

#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri)))]
mod kernel {
    use std::os::unix::thread::JoinHandleExt;
    use std::time::Duration;
    use std::{mem, process, thread};

    use super::super::cores;

    pub(super) const HAS_IDS: bool = true;

    pub(crate) fn own_id() -> i32 {
        // SAFETY: it only returns a number.
        unsafe { libc::syscall(libc::SYS_gettid) as i32 }
    }

    /// Linux keeps a nice value for each thread.
    pub(super) fn take_main_threads_priority() {
        // The system call, unlike the C function, gives `20 - nice`, so -1 can only be a failure.
        // SAFETY: it takes and returns numbers.
        let priority = |of: u32| unsafe { libc::syscall(libc::SYS_getpriority, 0, of) };
        let wanted = priority(process::id());
        if wanted > 0 && wanted != priority(0) {
            // SAFETY: it takes and returns numbers.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 20 - wanted as libc::c_int) };
        }
    }

    // From <linux/sched.h>.
    const SCHED_OTHER: libc::c_int = 0;
    const SCHED_BATCH: libc::c_int = 3;
    const SCHED_IDLE: libc::c_int = 5;
    const SCHED_RESET_ON_FORK: libc::c_int = 1 << 30;

    /// Whether this thread's policy is real-time, or a background one that is not the process's.
    fn has_special_policy() -> bool {
        // The system call, because musl's function always fails.
        // SAFETY: it takes and returns numbers.
        let flagged = |of: u32| unsafe { libc::syscall(libc::SYS_sched_getscheduler, of) };
        let policy = |of| flagged(of) as libc::c_int & !SCHED_RESET_ON_FORK;
        match policy(0) {
            own @ (SCHED_BATCH | SCHED_IDLE) => own != policy(process::id()),
            own => own > SCHED_OTHER,
        }
    }

    /// Undoes what a thread has inherited from this one. It must still be running.
    pub(super) fn make_ordinary(thread: &thread::JoinHandle<i32>) {
        let thread = thread.as_pthread_t() as libc::pthread_t;
        if has_special_policy() {
            // SAFETY: the thread has not been joined, and all zeros is a priority of 0.
            unsafe { libc::pthread_setschedparam(thread, SCHED_OTHER, &mem::zeroed()) };
        }
        if let Some(set) = cores::of_process_if_different() {
            // SAFETY: the thread has not been joined, and the call only reads `set`.
            unsafe {
                #[cfg(target_os = "linux")]
                libc::pthread_setaffinity_np(thread, size_of_val(&set), &set);
                #[cfg(target_os = "android")]
                libc::sched_setaffinity(libc::pthread_gettid_np(thread), size_of_val(&set), &set);
            }
        }
    }

    /// A join returns when the thread has let go of its memory, which is before it leaves the process.
    pub(crate) fn wait_until_gone(thread: i32) {
        // Bounded, as a newer thread may have been given the id of one that ended long ago.
        for _ in 0..10_000 {
            // SAFETY: signal 0 only asks whether the thread exists.
            if unsafe { libc::syscall(libc::SYS_tgkill, process::id(), thread, 0) } != 0 {
                break;
            }
            thread::sleep(Duration::from_micros(100));
        }
        // The kernel frees the id and then unlinks the thread, both under a lock that this call takes.
        // SAFETY: a set is plain integers, and the call only writes it.
        unsafe { libc::sigpending(&mut mem::zeroed()) };
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
mod kernel {
    pub(super) const HAS_IDS: bool = false;

    pub(crate) fn own_id() -> i32 {
        0
    }

    pub(super) fn take_main_threads_priority() {}

    pub(super) fn make_ordinary(_: &std::thread::JoinHandle<i32>) {}

    pub(crate) fn wait_until_gone(_: i32) {}
}
