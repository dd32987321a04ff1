//! A name for the current thread that an allocator can ask for.

/// A number above zero that no other live thread has. A later thread may get it again.
///
/// `None` where a thread-local might itself come from the global allocator.
#[inline]
pub(crate) fn current() -> Option<usize> {
    thread_local! {
        static ANCHOR: u8 = const { 0 };
    }
    if cfg!(any(
        all(
            target_os = "linux",
            any(target_env = "gnu", target_env = "musl")
        ),
        target_os = "macos",
        target_env = "msvc",
    )) {
        ANCHOR
            .try_with(|anchor| std::ptr::from_ref(anchor).addr())
            .ok()
    } else {
        None
    }
}
