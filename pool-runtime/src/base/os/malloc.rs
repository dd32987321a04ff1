//! Free memory that the C allocator keeps resident.
//!
//! glibc's `free` gives pages back only from the top of an arena, so one live block can keep a
//! gigabyte of freed ones resident. There is nothing to ask of other allocators.

pub(crate) use imp::{resident_bytes, trim, usage};

/// The bytes in the blocks of all arenas, resident or not.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) free: usize,
    pub(crate) allocated: usize,
}

#[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
mod imp {
    use super::Usage;
    use std::sync::atomic::AtomicPtr;
    use std::sync::atomic::Ordering::Relaxed;
    use std::{fs, mem, ptr};

    type Mallinfo2 = unsafe extern "C" fn() -> libc::mallinfo2;

    /// Walks every free block, with its arena locked.
    pub(crate) fn usage() -> Option<Usage> {
        let [free, in_arenas, mapped] = if let Some(mallinfo2) = mallinfo2() {
            // SAFETY: the function takes nothing, and locks what it reads.
            let info = unsafe { mallinfo2() };
            [info.fordblks, info.uordblks, info.hblkhd]
        } else {
            // SAFETY: as above. This older form counts modulo 4 GiB.
            let info = unsafe { libc::mallinfo() };
            [info.fordblks, info.uordblks, info.hblkhd].map(|bytes| bytes as u32 as usize)
        };
        let allocated = in_arenas.saturating_add(mapped);
        Some(Usage { free, allocated })
    }

    /// The process's resident memory that is neither a file's nor shared.
    pub(crate) fn resident_bytes() -> Option<usize> {
        let statm = fs::read_to_string("/proc/self/statm").ok()?;
        let mut pages = statm.split(' ').skip(1).map(str::parse::<usize>);
        let (resident, shared) = (pages.next()?.ok()?, pages.next()?.ok()?);
        // SAFETY: the function only returns a number.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        resident
            .checked_sub(shared)?
            .checked_mul(page.try_into().ok()?)
    }

    /// Gives the whole pages inside the free blocks of all arenas back to the kernel.
    pub(crate) fn trim() {
        // SAFETY: the function touches only free blocks, with their arena locked.
        unsafe { libc::malloc_trim(0) };
    }

    /// Looked up at run time, because linking to it would need glibc 2.33.
    fn mallinfo2() -> Option<Mallinfo2> {
        const UNKNOWN: *mut libc::c_void = ptr::without_provenance_mut(1);
        static ADDRESS: AtomicPtr<libc::c_void> = AtomicPtr::new(UNKNOWN);

        let mut address = ADDRESS.load(Relaxed);
        if address == UNKNOWN {
            // SAFETY: the name is a C string.
            address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"mallinfo2".as_ptr()) };
            ADDRESS.store(address, Relaxed);
        }
        // SAFETY: the address is null, which is `None`, or that of a function of this type.
        unsafe { mem::transmute::<*mut libc::c_void, Option<Mallinfo2>>(address) }
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu", not(miri))))]
mod imp {
    pub(crate) fn usage() -> Option<super::Usage> {
        None
    }

    pub(crate) fn resident_bytes() -> Option<usize> {
        None
    }

    pub(crate) fn trim() {}
}
