//! Handlers around `fork()`.

/// Has every later `fork()` call `prepare` before it, and `parent` or `child` after it.
#[cfg(unix)]
pub(crate) fn register(prepare: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
    // SAFETY: the handlers are safe functions. The only failure is a lack of memory, after which
    // the parent works as before.
    unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
}

#[cfg(not(unix))]
pub(crate) fn register(_: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) {}
