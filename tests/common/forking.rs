//! Runs part of a test in a child of `fork()`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::PATIENCE;

/// Returns the child's id in the parent, and `None` in the child, which dies if it hangs.
pub fn fork() -> Option<libc::pid_t> {
    // SAFETY: the child uses only the library and the C allocator, which both allow for a fork.
    let child = unsafe { libc::fork() };
    assert!(child >= 0);
    if child == 0 {
        // SAFETY: this only sets a timer.
        unsafe { libc::alarm(PATIENCE.as_secs() as u32) };
    }
    (child != 0).then_some(child)
}

pub fn assert_succeeds(child: libc::pid_t) {
    let mut status = 0;
    // SAFETY: `status` is valid for the write.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0, "the child failed or hung");
}

/// Runs `body` in a child, and fails if it panics or hangs.
pub fn in_child(body: impl FnOnce()) {
    let Some(child) = fork() else {
        let failed = catch_unwind(AssertUnwindSafe(body)).is_err();
        // SAFETY: this ends the child without running the parent's exit handlers.
        unsafe { libc::_exit(failed.into()) }
    };
    assert_succeeds(child);
}
