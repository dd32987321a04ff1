//! The list of pools in use, and the rotation that ages them.

use std::cell::{Cell, UnsafeCell};
use std::fmt;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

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

    /// # Safety
    ///
    /// As for [`Registry::rotate`].
    unsafe fn rotate(&mut self) -> Expired {
        let mut first = None;
        let mut cursor = self.first;
        while let Some(member) = cursor {
            // SAFETY: it is in the list, and cannot leave while it is borrowed.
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
                unsafe { self.remove(member.links()) };
            }
        }
        Expired {
            first,
            victims_remain: self.first.is_some(),
        }
    }
}

/// A list behind its lock, which is taken only in a pin or a rotation.
///
/// It is a spin lock because on some systems a `Mutex` allocates when first locked. Pins hold it for a
/// few stores, and a rotation has no rival.
pub(crate) struct Members {
    locked: AtomicBool,
    list: UnsafeCell<List>,
}

// SAFETY: the lock guards the list, which is `Send`.
unsafe impl Sync for Members {}

impl Members {
    /// `f` must not unwind, or the lock stays held.
    pub(crate) fn with<R>(&self, f: impl FnOnce(&mut List) -> R) -> R {
        // Acquire pairs with the release below.
        while self.locked.swap(true, Acquire) {
            std::thread::yield_now();
        }
        // SAFETY: we hold the lock.
        let result = f(unsafe { &mut *self.list.get() });
        self.locked.store(false, Release);
        result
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
            members: Members {
                locked: AtomicBool::new(false),
                list: UnsafeCell::new(List { first: None }),
            },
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
    /// Each pin of `S` must happen before or after this call, except one taken only to make it. So
    /// must each closure run by [`Exclusive::exclusively`](crate::Exclusive::exclusively).
    pub unsafe fn rotate(&self) -> Expired {
        // SAFETY: the caller's promise.
        self.members.with(|list| unsafe { list.rotate() })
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
