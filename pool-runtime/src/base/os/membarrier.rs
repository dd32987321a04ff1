//! Linux's `membarrier(2)`: a full fence on every running thread of the process.

#[cfg(all(target_os = "linux", not(miri)))]
mod imp {
    use libc::{c_int, c_uint};

    // From <linux/membarrier.h>.
    const PRIVATE_EXPEDITED: c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: c_int = 1 << 4;

    fn call(command: c_int) -> bool {
        // SAFETY: the call takes three integers and touches no memory of the process.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0 as c_uint, 0 as c_int) == 0 }
    }

    pub(crate) fn register() -> bool {
        call(REGISTER_PRIVATE_EXPEDITED)
    }

    pub(crate) fn fence_all_threads() -> bool {
        call(PRIVATE_EXPEDITED)
    }
}

#[cfg(not(all(target_os = "linux", not(miri))))]
mod imp {
    pub(crate) fn register() -> bool {
        false
    }

    pub(crate) fn fence_all_threads() -> bool {
        false
    }
}

/// Both return whether the kernel did as asked. A repeated `register` returns at once.
pub(crate) use imp::{fence_all_threads, register};
