//! Free memory that the C allocator keeps resident.
//!
//! glibc's `free` gives pages back only from the top of an arena, so one live block can keep a
//! gigabyte of freed ones resident. There is nothing to ask of other allocators.

pub(crate) use imp::{can_trim, resident_bytes, serves_rust, trim};

#[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
mod imp {
    use std::fs::File;
    use std::hint::black_box;
    use std::io::Read;
    use std::time::Duration;
    use std::{mem, str};

    use crate::base::os::glibc;

    pub(crate) fn can_trim() -> bool {
        glibc::symbols().malloc_trim.is_some()
    }

    /// Whether the global allocator seems to be `malloc`: a block that it has just freed is the next that
    /// `malloc` hands out.
    pub(crate) fn serves_rust() -> bool {
        const SIZE: usize = 200;
        /// glibc may serve `SIZE` with a block for this size, and then caches it as one when it is freed.
        const NEXT_SIZE: usize = SIZE + 2 * size_of::<usize>();

        // SAFETY: the call takes a number.
        let malloc = |size| black_box(unsafe { libc::malloc(size) });
        // An optimised build gets zeros from `calloc`, which before glibc 2.41 bypasses the thread's cache.
        let first = black_box(Box::new([1_u8; SIZE]));
        let (freed, room) = (first.as_ptr().addr(), malloc(NEXT_SIZE)); // That cache may be full.
        drop(first);
        let blocks = [room, malloc(SIZE), malloc(NEXT_SIZE)];
        let is_same = blocks.iter().any(|block| block.addr() == freed);
        for block in blocks {
            // SAFETY: it has just come from `malloc`.
            unsafe { libc::free(block) };
        }
        is_same
    }

    /// The process's resident memory that is neither a file's nor shared. It does not allocate.
    pub(crate) fn resident_bytes() -> Option<usize> {
        let mut statm = [0; 128];
        // The second is the main thread's, and reads zero once that has exited. Linux 3.17 added the first.
        let file =
            File::open("/proc/thread-self/statm").or_else(|_| File::open("/proc/self/statm"));
        let length = file.ok()?.read(&mut statm).ok()?;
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
        if let Some(malloc_trim) = glibc::symbols().malloc_trim {
            // SAFETY: the function touches only free blocks, with their arena locked.
            unsafe { malloc_trim(0) };
        }
        processor_time().saturating_sub(before)
    }

    fn processor_time() -> Duration {
        // SAFETY: a time is plain integers.
        let mut time: libc::timespec = unsafe { mem::zeroed() };
        // SAFETY: the call only writes `time`, which stays zero if it fails.
        unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    /// A sanitizer replaces it.
    #[cfg(test)]
    fn is_glibc() -> bool {
        let _block = black_box(vec![1_u8; 4096]);
        // SAFETY: the function takes nothing, and locks what it reads.
        unsafe { libc::mallinfo() }.uordblks != 0
    }

    #[test]
    fn malloc_is_recognised_however_often_it_is_asked() {
        assert!((0..100).all(|_| serves_rust()) || !is_glibc());
    }

    #[test]
    fn malloc_is_recognised_where_each_free_block_is_a_little_too_large() {
        let mut pairs = Vec::from_iter((0..1000).map(|_| (Some(vec![1_u8; 216]), vec![1_u8; 216])));
        pairs.iter_mut().for_each(|pair| pair.0 = None);
        let is_glibc = is_glibc();
        for pair in &mut pairs[..100] {
            assert!(serves_rust() || !is_glibc);
            pair.0 = Some(black_box(vec![1; 200]));
        }
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu", not(miri))))]
mod imp {
    pub(crate) fn can_trim() -> bool {
        false
    }

    pub(crate) fn serves_rust() -> bool {
        false
    }

    pub(crate) fn resident_bytes() -> Option<usize> {
        None
    }

    pub(crate) fn trim() -> std::time::Duration {
        std::time::Duration::ZERO
    }
}
