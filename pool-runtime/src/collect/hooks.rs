//! Cleanup hooks: what a collect runs while the world is stopped.

use std::any::TypeId;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::{fmt, iter, ptr};

/// A cleanup hook's view of the stopped world.
pub struct Stopped {
    pub(crate) deferred: Vec<Box<dyn FnOnce()>>,
}

impl Stopped {
    /// Leaves `work` for after the restart. It runs on this thread, before the collect returns.
    ///
    /// It allocates, unless `work` captures nothing and is this hook's only one.
    pub fn defer(&mut self, work: impl FnOnce() + 'static) {
        self.deferred.push(Box::new(work));
    }
}

impl fmt::Debug for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stopped").finish_non_exhaustive()
    }
}

/// A node of a list that only grows. It takes no lock, so a hook may register another.
pub(crate) struct Hook {
    pub(crate) run: Box<dyn Fn(&mut Stopped) + Send + Sync>,
    key: Option<TypeId>,
    next: AtomicPtr<Hook>,
}

static FIRST: AtomicPtr<Hook> = AtomicPtr::new(ptr::null_mut());

fn follow(link: &AtomicPtr<Hook>) -> Option<&'static Hook> {
    // SAFETY: a link is null or a published hook, which is never freed. Acquire pairs with `append`.
    unsafe { link.load(Acquire).as_ref() }
}

/// Adds `hook` at the end, unless one with the same `key` is there.
pub(crate) fn append(key: Option<TypeId>, hook: impl Fn(&mut Stopped) + Send + Sync + 'static) {
    let is_twin = |other: &Hook| key.is_some() && other.key == key;
    if all().any(is_twin) {
        return;
    }
    let new = Box::into_raw(Box::new(Hook {
        run: Box::new(hook),
        key,
        next: AtomicPtr::new(ptr::null_mut()),
    }));
    let mut link = &FIRST;
    while link
        .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire)
        .is_err()
    {
        let other = follow(link).expect("a link is never cleared");
        if is_twin(other) {
            // SAFETY: `new` came from a `Box` just now, and nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
            return;
        }
        link = &other.next;
    }
}

pub(crate) fn all() -> impl Iterator<Item = &'static Hook> {
    iter::successors(follow(&FIRST), |hook| follow(&hook.next))
}
