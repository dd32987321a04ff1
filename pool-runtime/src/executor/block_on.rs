//! Running a future on the calling thread.

use std::io::ErrorKind;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::context;

/// Runs `future` on this thread, which sleeps whenever the future waits, and returns its output.
///
/// The future need not be `Send` or `'static`. This call starts no worker.
///
/// # Panics
///
/// Inside a task, where sleeping could stop the very worker that the future waits for. Use
/// `.await` there. Also inside a cleanup hook, because no task runs while the world is stopped.
///
/// On WebAssembly without threads, if the future waits without having been woken, as nothing else
/// can run to wake it.
///
/// ```
/// let task = pool_runtime::spawn(async { 6 * 7 });
/// assert_eq!(pool_runtime::block_on(task), 42);
/// ```
#[track_caller]
pub fn block_on<F: Future>(future: F) -> F::Output {
    assert!(
        !context::is_worker(),
        "block_on was called inside a task, where it could deadlock the runtime: use `.await`"
    );
    assert!(
        !context::is_in_hook(),
        "block_on was called inside a cleanup hook, where no task can run: use `Stopped::defer`"
    );
    let signal = Arc::new(Signal {
        woken: AtomicBool::new(false),
        thread: thread::current(),
    });
    let waker = Waker::from(Arc::clone(&signal));
    let mut cx = Context::from_waker(&waker);
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut cx) {
            return output;
        }
        // Acquire pairs with the Release in `wake_by_ref`.
        while !signal.woken.swap(false, Acquire) {
            assert!(
                !is_only_thread(),
                "block_on would wait for ever: this target has no other thread to wake the future"
            );
            thread::park();
        }
    }
}

/// Whether no other thread can exist. A stable compiler does not show `atomics` even on
/// `wasm32-wasip1-threads`, so only an attempt to start a thread can tell.
fn is_only_thread() -> bool {
    static UNSUPPORTED: LazyLock<bool> = LazyLock::new(|| {
        let started = thread::Builder::new().spawn(|| {});
        started.is_err_and(|error| error.kind() == ErrorKind::Unsupported)
    });
    cfg!(all(target_family = "wasm", not(target_feature = "atomics"))) && *UNSUPPORTED
}

struct Signal {
    /// Records the wake, because the future may itself park and so use up the thread's token.
    woken: AtomicBool,
    thread: Thread,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.woken.swap(true, Release) {
            self.thread.unpark();
        }
    }
}
