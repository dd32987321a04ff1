//! Free memory that the C allocator keeps resident.
//!
//! glibc's `free` gives pages back only from the top of an arena, so one live block can keep a
//! gigabyte of freed ones resident. There is nothing to ask of other allocators.

pub(crate) use imp::{free_bytes, trim};

#[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
mod imp {
    use std::sync::atomic::AtomicPtr;
    use std::sync::atomic::Ordering::Relaxed;
    use std::{mem, ptr};

    type Mallinfo2 = unsafe extern "C" fn() -> libc::mallinfo2;

    /// The size of the free blocks of all arenas, resident or not. It walks every one of them, with
    /// its arena locked.
    pub(crate) fn free_bytes() -> Option<usize> {
        Some(match mallinfo2() {
            // SAFETY: the function takes nothing, and locks what it reads.
            Some(mallinfo2) => unsafe { mallinfo2() }.fordblks,
            // SAFETY: as above. This older form counts modulo 4 GiB.
            None => unsafe { libc::mallinfo() }.fordblks as u32 as usize,
        })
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
    pub(crate) fn free_bytes() -> Option<usize> {
        None
    }

    pub(crate) fn trim() {}
}
