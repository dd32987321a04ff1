//! Carries on past panics in user code.
//!
//! If a policy's function panics and the object's destructor then panics too, the process may still abort.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::{mem, thread};

pub(crate) type Payload = Box<dyn Any + Send>;

/// The first panic of a series of steps that must all run.
#[derive(Default)]
pub(crate) struct Panics(Option<Payload>);

impl Panics {
    #[inline(always)]
    pub(crate) fn contain(&mut self, step: impl FnOnce()) {
        if let Err(payload) = catch(step) {
            self.keep(payload);
        }
    }

    #[cold]
    fn keep(&mut self, payload: Payload) {
        match self.0 {
            None => self.0 = Some(payload),
            Some(_) => discard(payload),
        }
    }

    #[inline(always)]
    pub(crate) fn resume(self) {
        if let Some(payload) = self.0 {
            resume(payload);
        }
    }
}

/// Runs a step that a destructor may have called. Returns `None` if it panicked while the thread was
/// already unwinding.
#[inline(always)]
pub(crate) fn guarded<R>(step: impl FnOnce() -> R) -> Option<R> {
    catch(step).map_err(resume).ok()
}

/// Runs `step`. Only the panic hook hears of a panic in it.
pub(crate) fn contain(step: impl FnOnce()) {
    catch(step).unwrap_or_else(discard);
}

#[inline(always)]
pub(crate) fn catch<R>(step: impl FnOnce() -> R) -> Result<R, Payload> {
    panic::catch_unwind(AssertUnwindSafe(step))
}

/// Resumes a panic, unless the thread is unwinding: a second panic out of a destructor would abort.
#[cold]
pub(crate) fn resume(payload: Payload) {
    if !thread::panicking() {
        panic::resume_unwind(payload);
    }
    discard(payload);
}

/// Drops a payload, whose destructor may panic in turn. One that keeps doing so is leaked.
fn discard(mut payload: Payload) {
    for _ in 0..8 {
        match catch(|| drop(payload)) {
            Ok(()) => return,
            Err(another) => payload = another,
        }
    }
    mem::forget(payload);
}
