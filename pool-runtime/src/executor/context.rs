//! Which runtime, if any, this thread is working for.
//!
//! The thread-locals have no destructor, so they can be read from the destructors of others.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;
use std::thread::LocalKey;

use super::scheduler::Scheduler;
use super::worker::Worker;
use crate::world::held;

thread_local! {
    /// Set while this thread is a worker.
    static WORKER: Cell<*const Worker> = const { Cell::new(ptr::null()) };
    /// Set while that worker's loop is being polled.
    static POLLING: Cell<*const Worker> = const { Cell::new(ptr::null()) };
    /// Where a free `spawn` goes: set on a worker, inside `Runtime::block_on`, and while a spawn
    /// cancels its own task.
    static SCHEDULER: Cell<*const Arc<Scheduler>> = const { Cell::new(ptr::null()) };
}

/// Makes `scheduler` the current one, until the result is dropped.
///
/// # Safety
///
/// As for [`Loan::new`].
pub(super) unsafe fn enter(scheduler: &Arc<Scheduler>) -> Loan<'_, Arc<Scheduler>> {
    // SAFETY: the caller's promise.
    unsafe { Loan::new(&SCHEDULER, scheduler) }
}

/// Runs `body` as the thread of `worker`.
pub(super) fn as_worker(worker: &Worker, body: impl FnOnce()) {
    // SAFETY: both stay in this local variable.
    let _loans = unsafe { (enter(&worker.scheduler), Loan::new(&WORKER, worker)) };
    body();
}

/// Runs `body`, in which `worker` polls its tasks.
pub(super) fn polling<R>(worker: &Worker, body: impl FnOnce() -> R) -> R {
    // The scheduler is entered again, as the `block_on` of another runtime may be running the worker.
    // SAFETY: both stay in this local variable.
    let _loans = unsafe { (enter(&worker.scheduler), Loan::new(&POLLING, worker)) };
    body()
}

/// Whether this thread is a worker that is polling its tasks, and was not left behind by `fork()`.
pub(super) fn is_in_task() -> bool {
    !POLLING.get().is_null() && with_worker(|it| it.is_some_and(|it| !it.scheduler.is_inherited()))
}

/// Shows `body` the current scheduler, unless it was left behind by `fork()`.
#[inline]
pub(super) fn with_scheduler<R>(body: impl FnOnce(Option<&Arc<Scheduler>>) -> R) -> R {
    // SAFETY: a pointer that is not null was set by a `Loan` further up this thread's stack, whose
    // borrow outlasts `body`.
    let scheduler = unsafe { SCHEDULER.get().as_ref() };
    body(scheduler.filter(|scheduler| !scheduler.is_inherited()))
}

/// Shows `body` the worker that this thread is. Its runtime may have been left behind by `fork()`.
#[inline]
pub(super) fn with_worker<R>(body: impl FnOnce(Option<&Worker>) -> R) -> R {
    // SAFETY: as in `with_scheduler`.
    body(unsafe { WORKER.get().as_ref() })
}

/// Whether this thread is running a cleanup hook. No worker polls until it returns.
pub(super) fn is_in_hook() -> bool {
    held::is_stopper()
}

/// Points a thread-local at a borrowed value, and puts the earlier pointer back when it is dropped.
pub(super) struct Loan<'a, T: 'static> {
    key: &'static LocalKey<Cell<*const T>>,
    earlier: *const T,
    _value: PhantomData<&'a T>,
}

impl<'a, T> Loan<'a, T> {
    /// # Safety
    ///
    /// The result stays in a local variable until its scope ends. So it is never leaked, and loans end
    /// in the reverse of the order in which they began.
    unsafe fn new(key: &'static LocalKey<Cell<*const T>>, value: &'a T) -> Self {
        Self {
            key,
            earlier: key.replace(value),
            _value: PhantomData,
        }
    }
}

impl<T> Drop for Loan<'_, T> {
    fn drop(&mut self) {
        self.key.set(self.earlier);
    }
}
