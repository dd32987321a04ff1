//! What the pacer's thread sleeps on. There is one such event count in a process.
//!
//! The sleeper takes a [`ticket`], looks for work, and then calls [`wait`], which returns at once if
//! [`notify`] was called since the ticket was taken. A wait may also end for no reason.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

pub(crate) use imp::{WAKES_FROM_ALLOCATOR, wait};

/// The notifications so far, modulo 2^32.
static COUNT: AtomicU32 = AtomicU32::new(0);

pub(crate) fn ticket() -> u32 {
    // Pairs with the increments below: a sleeper that counts a notification sees the reason for it.
    COUNT.load(Acquire)
}

pub(crate) fn notify() {
    COUNT.fetch_add(1, Release);
    imp::wake();
}

/// Notifies without allocating, locking or panicking. Unless [`WAKES_FROM_ALLOCATOR`], a wait that has
/// begun runs on to its timeout.
pub(crate) fn notify_from_allocator() {
    if WAKES_FROM_ALLOCATOR {
        notify();
    }
}

// On 32-bit Linux the system call and its `timespec` differ between processors and C libraries.
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod imp {
    use super::COUNT;
    use std::ptr;
    use std::time::Duration;

    pub(crate) const WAKES_FROM_ALLOCATOR: bool = true;

    pub(crate) fn wait(ticket: u32, timeout: Option<Duration>) {
        let timeout = timeout.map(|timeout| libc::timespec {
            tv_sec: timeout.as_secs().try_into().unwrap_or(i64::MAX),
            tv_nsec: timeout.subsec_nanos().into(),
        });
        let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
        let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the kernel only reads `COUNT` and the timeout, which is null or outlives the call.
        unsafe { libc::syscall(libc::SYS_futex, COUNT.as_ptr(), operation, ticket, timeout) };
    }

    pub(super) fn wake() {
        let operation = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the kernel uses the address only as a key.
        unsafe { libc::syscall(libc::SYS_futex, COUNT.as_ptr(), operation, i32::MAX) };
    }
}

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
mod imp {
    use crate::base::os::fork::PerProcess;
    use std::sync::{Condvar, Mutex, PoisonError};
    use std::time::Duration;

    pub(crate) const WAKES_FROM_ALLOCATOR: bool = false;

    fn sleep() -> &'static (Mutex<()>, Condvar) {
        static SLEEP: PerProcess<(Mutex<()>, Condvar)> = PerProcess::new();
        SLEEP.get_or_init(|| {
            let notified = Condvar::new();
            // On macOS its first use allocates. That must not be under the lock, as an allocator that
            // uses a pool may notify.
            notified.notify_all();
            (Mutex::new(()), notified)
        })
    }

    pub(crate) fn wait(ticket: u32, timeout: Option<Duration>) {
        let (lock, notified) = sleep();
        let guard = lock.lock().unwrap_or_else(PoisonError::into_inner);
        if super::ticket() == ticket {
            match timeout {
                Some(timeout) => drop(notified.wait_timeout(guard, timeout)),
                None => drop(notified.wait(guard)),
            }
        }
    }

    pub(super) fn wake() {
        let (lock, notified) = sleep();
        // The sleeper is either before its look at the ticket, or waiting.
        drop(lock.lock());
        notified.notify_all();
    }
}
