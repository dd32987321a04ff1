//! Keeps the pacer's first start from clearing the message that the caller's `dlerror()` would give.
//!
//! With glibc, the standard library looks a symbol up by name when it first starts a thread, and that
//! clears the calling thread's message. So a short-lived C thread, the *launcher*, makes that call, and the
//! first put waits briefly for it. In a plugin on other Unix systems, the message can still be lost.

pub(crate) use imp::{run, wait_until_gone};

#[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
mod imp {
    use std::ffi::c_void;
    use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};
    use std::{mem, ptr};

    use crate::base::os::background::{self, LEAST_STACK};

    /// The launcher may need a lock that the caller holds, such as the loader's in a plugin's
    /// constructor. It then finishes by itself.
    const PATIENCE_NANOS: libc::c_long = 100_000_000;

    /// The kernel's id of the launcher, or zero. The lock under which the pacer's start is recorded
    /// orders it for `wait_until_gone`.
    static ID: AtomicI32 = AtomicI32::new(0);

    /// Calls `start`, which must not unwind, on a launcher. Returns `false` if it does not, because an
    /// earlier call has or no thread can start.
    pub(crate) fn run(start: fn()) -> bool {
        static IS_FIRST: AtomicBool = AtomicBool::new(true);

        let launch = || background::with_signals_blocked(|| launch(start));
        let launcher = IS_FIRST.swap(false, Relaxed).then(launch).flatten();
        launcher.map(join_or_detach).is_some()
    }

    fn launch(start: fn()) -> Option<libc::pthread_t> {
        extern "C" fn main(start: *mut c_void) -> *mut c_void {
            ID.store(background::own_id(), Relaxed);
            // SAFETY: `launch` passed a `fn()`.
            let start = unsafe { mem::transmute::<*mut c_void, fn()>(start) };
            start();
            ptr::null_mut()
        }

        // SAFETY: both are plain integers.
        let (mut thread, mut attributes) = unsafe { mem::zeroed() };
        // SAFETY: the first call sets the attributes up, and the last frees them.
        let error = unsafe {
            libc::pthread_attr_init(&mut attributes);
            libc::pthread_attr_setstacksize(&mut attributes, LEAST_STACK);
            let error = libc::pthread_create(&mut thread, &attributes, main, start as *mut c_void);
            libc::pthread_attr_destroy(&mut attributes);
            error
        };
        (error == 0).then_some(thread)
    }

    fn join_or_detach(launcher: libc::pthread_t) {
        const SECOND: libc::c_long = 1_000_000_000;

        // SAFETY: a time is plain integers.
        let mut deadline: libc::timespec = unsafe { mem::zeroed() };
        // SAFETY: the call only writes `deadline`.
        unsafe { libc::clock_gettime(libc::CLOCK_REALTIME, &mut deadline) };
        let nanos = deadline.tv_nsec as libc::c_long + PATIENCE_NANOS;
        deadline.tv_sec += (nanos / SECOND) as libc::time_t;
        deadline.tv_nsec = (nanos % SECOND) as _;
        // SAFETY: nobody else joins or detaches the thread.
        if unsafe { libc::pthread_timedjoin_np(launcher, ptr::null_mut(), &deadline) } != 0 {
            // SAFETY: as above, and the join has failed.
            unsafe { libc::pthread_detach(launcher) };
        }
    }

    /// Waits until the kernel no longer counts a launcher whose `start` has done its work.
    pub(crate) fn wait_until_gone() {
        if let id @ 1.. = ID.swap(0, Relaxed) {
            background::wait_until_gone(id);
        }
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu", not(miri))))]
mod imp {
    pub(crate) fn run(_: fn()) -> bool {
        false
    }

    pub(crate) fn wait_until_gone() {}
}
