//! CPU clocks, which stand still while a thread waits.

use std::time::Duration;

pub use imp::{process_cpu, thread_cpu};

#[cfg(unix)]
mod imp {
    use super::Duration;

    /// The time for which this thread has run.
    pub fn thread_cpu() -> Duration {
        read(libc::CLOCK_THREAD_CPUTIME_ID)
    }

    /// The sum of that over all the threads of this process.
    pub fn process_cpu() -> Duration {
        read(libc::CLOCK_PROCESS_CPUTIME_ID)
    }

    fn read(clock: libc::clockid_t) -> Duration {
        let mut time = std::mem::MaybeUninit::uninit();
        // SAFETY: the pointer is valid for writing a `timespec`.
        let status = unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) };
        assert_eq!(status, 0, "the system has CPU clocks");
        // SAFETY: the call succeeded, so it wrote the value.
        let time = unsafe { time.assume_init() };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}

#[cfg(not(unix))]
mod imp {
    pub use self::process_cpu as thread_cpu;

    /// Panics, as only Unix has this clock.
    pub fn process_cpu() -> super::Duration {
        panic!("this benchmark needs Unix's CPU clocks")
    }
}
