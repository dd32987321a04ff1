//! Running a future on the calling thread.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::context;
use crate::base::HAS_THREADS;

/// A WebAssembly host can run threads in shared memory even where `std` cannot start one.
const OTHERS_CAN_WAKE: bool = HAS_THREADS || cfg!(target_feature = "atomics");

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
    block_on_pinned(pin!(future))
}

#[track_caller]
pub(super) fn block_on_pinned<F: Future>(mut future: Pin<&mut F>) -> F::Output {
    assert!(
        !context::is_in_task(),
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
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut cx) {
            return output;
        }
        // Acquire pairs with the Release in `wake_by_ref`.
        while !signal.woken.swap(false, Acquire) {
            if !OTHERS_CAN_WAKE {
                panic!(
                    "block_on would wait for ever: this target has no thread to wake the future"
                );
            }
            thread::park();
        }
    }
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
