//! Free memory that the C allocator keeps resident.
//!
//! glibc's `free` gives pages back only from the top of an arena, so one live block can keep a
//! gigabyte of freed ones resident. There is nothing to ask of other allocators.

pub(crate) use imp::{CAN_TRIM, resident_bytes, trim};

#[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
mod imp {
    use std::fs::File;
    use std::io::Read;
    use std::time::Duration;
    use std::{mem, str};

    pub(crate) const CAN_TRIM: bool = true;

    /// The process's resident memory that is neither a file's nor shared. It does not allocate.
    pub(crate) fn resident_bytes() -> Option<usize> {
        let mut statm = [0; 128];
        let length = File::open("/proc/self/statm").ok()?.read(&mut statm).ok()?;
        let statm = str::from_utf8(&statm[..length]).ok()?;
        let mut pages = statm.split(' ').skip(1).map(str::parse::<usize>);
        let (resident, shared) = (pages.next()?.ok()?, pages.next()?.ok()?);
        // SAFETY: the function only returns a number.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        resident
            .checked_sub(shared)?
            .checked_mul(page.try_into().ok()?)
    }

    /// Gives the whole pages inside the free blocks of all arenas back to the kernel. It locks each
    /// arena in turn, and walks the blocks there that are large or were freed lately.
    ///
    /// Returns the processor time that it took, which a busy machine does not inflate.
    pub(crate) fn trim() -> Duration {
        let before = processor_time();
        // SAFETY: the function touches only free blocks, with their arena locked.
        unsafe { libc::malloc_trim(0) };
        processor_time().saturating_sub(before)
    }

    fn processor_time() -> Duration {
        // SAFETY: a time is plain integers.
        let mut time: libc::timespec = unsafe { mem::zeroed() };
        // SAFETY: the call only writes `time`, which stays zero if it fails.
        unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu", not(miri))))]
mod imp {
    use std::time::Duration;

    pub(crate) const CAN_TRIM: bool = false;

    pub(crate) fn resident_bytes() -> Option<usize> {
        None
    }

    pub(crate) fn trim() -> Duration {
        Duration::ZERO
    }
}
