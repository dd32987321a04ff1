//! The list of pools in use, and the rotation that ages them.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::unwind::Panics;

/// A pool, as the registry sees it.
pub(crate) trait Member: Sync {
    fn links(&self) -> &Links;

    /// Makes the primary the victim. Returns the old victim, and whether there is a new one.
    ///
    /// # Safety
    ///
    /// As for [`Registry::rotate`].
    unsafe fn rotate(&self) -> (Option<Box<dyn Detached>>, bool);
}

/// A generation that no pool can reach any more.
pub(crate) trait Detached: Send + Sync {
    fn next(&mut self) -> &mut Option<Box<dyn Detached>>;
    fn expire(&mut self, panics: &mut Panics);
}

type Link = Option<NonNull<dyn Member>>;

/// A member's place in the list, which is intrusive so that joining it allocates nothing.
#[derive(Default)]
pub(crate) struct Links {
    listed: Cell<bool>,
    prev: Cell<Link>,
    next: Cell<Link>,
}

// SAFETY: the cells are used only through `&mut List`, and a member only ever joins one list.
unsafe impl Sync for Links {}

/// Each member stays valid until it is removed.
pub(crate) struct List {
    first: Link,
}

// SAFETY: the list holds only shared references to members, which are `Sync`.
unsafe impl Send for List {}

impl List {
    /// Adds `member`, unless it is there.
    ///
    /// # Safety
    ///
    /// It must stay valid until it is removed, and never join another list.
    pub(crate) unsafe fn add(&mut self, member: NonNull<dyn Member>) {
        // SAFETY: the caller's promise.
        let links = unsafe { member.as_ref() }.links();
        if !links.listed.replace(true) {
            links.prev.set(None);
            links.next.set(self.first);
            if let Some(next) = self.first.replace(member) {
                // SAFETY: it is in the list.
                unsafe { next.as_ref() }.links().prev.set(Some(member));
            }
        }
    }

    /// Removes a member, if it is there.
    ///
    /// # Safety
    ///
    /// It must never join another list.
    pub(crate) unsafe fn remove(&mut self, links: &Links) {
        if links.listed.replace(false) {
            let (prev, next) = (links.prev.get(), links.next.get());
            match prev {
                // SAFETY: it is in the list.
                Some(prev) => unsafe { prev.as_ref() }.links().next.set(next),
                None => self.first = next,
            }
            if let Some(next) = next {
                // SAFETY: it is in the list.
                unsafe { next.as_ref() }.links().prev.set(prev);
            }
        }
    }
}

/// A list behind its lock, which is taken only in a pin or a rotation.
pub(crate) struct Members(Mutex<List>);

impl Members {
    pub(crate) fn lock(&self) -> MutexGuard<'_, List> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The pools of the [`Scheduler`](crate::Scheduler) `S` that have taken an object since the
/// rotation before last. Other pools cost a rotation nothing.
///
/// The type parameter keeps two schedulers from sharing one.
pub struct Registry<S> {
    pub(crate) members: Members,
    _scheduler: PhantomData<fn(S) -> S>,
}

impl<S> Registry<S> {
    /// An empty registry, for a `static`.
    #[must_use]
    pub const fn new() -> Self {
        Self {
            members: Members(Mutex::new(List { first: None })),
            _scheduler: PhantomData,
        }
    }

    /// Ages every pool: victims are detached, and primaries become victims.
    ///
    /// It swaps two pointers for each pool in use. It allocates nothing and runs no user code; drop
    /// the result once processors may pin again.
    ///
    /// # Safety
    ///
    /// Each pin of `S` must happen before or after this call, except one in which it is made. So
    /// must each closure run by [`Exclusive::exclusively`](crate::Exclusive::exclusively).
    pub unsafe fn rotate(&self) -> Expired {
        let mut list = self.members.lock();
        let mut first = None;
        let mut cursor = list.first;
        while let Some(member) = cursor {
            // SAFETY: it is in the list, and cannot leave while we hold the lock.
            let member = unsafe { member.as_ref() };
            cursor = member.links().next.get();
            // SAFETY: the caller's promise.
            let (detached, in_use) = unsafe { member.rotate() };
            if let Some(mut detached) = detached {
                *detached.next() = first;
                first = Some(detached);
            }
            if !in_use {
                // SAFETY: it joined this list, and so never another.
                unsafe { list.remove(member.links()) };
            }
        }
        Expired {
            first,
            victims_remain: list.first.is_some(),
        }
    }
}

impl<S> Default for Registry<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> fmt::Debug for Registry<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registry").finish_non_exhaustive()
    }
}

/// What a [rotation](Registry::rotate) detached. Dropping it drops those objects.
///
/// That runs their destructors, which may use pools, so do it outside any pin. If some panic, the
/// rest are still dropped, and the first panic is then resumed.
#[must_use = "dropping it runs destructors: choose where that happens"]
pub struct Expired {
    first: Option<Box<dyn Detached>>,
    victims_remain: bool,
}

impl Expired {
    /// Whether the rotation left any pool with a victim, so that another would release more.
    #[must_use]
    pub fn victims_remain(&self) -> bool {
        self.victims_remain
    }
}

impl Drop for Expired {
    fn drop(&mut self) {
        let mut panics = Panics::default();
        while let Some(mut detached) = self.first.take() {
            self.first = detached.next().take();
            detached.expire(&mut panics);
        }
        panics.resume();
    }
}

impl fmt::Debug for Expired {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Expired")
            .field("victims_remain", &self.victims_remain)
            .finish_non_exhaustive()
    }
}
