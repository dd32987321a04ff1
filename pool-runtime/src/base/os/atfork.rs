//! Handlers around `fork()`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

type Handler = extern "C" fn();

/// What to call before each `fork()`, and after it in the parent and in the child.
pub(crate) struct Handlers {
    handlers: [Option<Handler>; 3],
    installed: AtomicBool,
}

impl Handlers {
    pub(crate) const fn new(
        prepare: Option<extern "C" fn()>,
        parent: Option<extern "C" fn()>,
        child: extern "C" fn(),
    ) -> Self {
        Self {
            handlers: [prepare, parent, Some(child)],
            installed: AtomicBool::new(false),
        }
    }

    /// Has every later fork call the handlers, a child's in order of installation. It waits for no
    /// other thread, so threads that race here each install them: they must bear repeating.
    #[inline]
    pub(crate) fn install(&self) {
        // Acquire pairs with `register`.
        if !self.installed.load(Acquire) {
            self.register();
        }
    }

    #[cold]
    fn register(&self) {
        #[cfg(all(unix, not(miri)))]
        {
            let [prepare, parent, child] = self.handlers.map(|it| it.map(|it| it as _));
            // SAFETY: the handlers are safe functions. The only failure is a lack of memory, after
            // which the parent works as before.
            unsafe { libc::pthread_atfork(prepare, parent, child) };
        }
        #[cfg(not(all(unix, not(miri))))]
        let _ = self.handlers;
        self.installed.store(true, Release);
    }
}
