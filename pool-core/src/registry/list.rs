//! The list of pools in use, which a rotation walks.

use std::cell::Cell;
use std::iter;
use std::ptr::NonNull;

use super::Expired;
use crate::limit::Ledger;
use crate::store::Pin;

/// A pool's store, as the registry sees it.
pub(crate) trait Member: Sync {
    fn links(&self) -> &Links;
    fn ledger(&self) -> &Ledger;

    /// The number of objects: exact at rest, an estimate in use.
    fn len(&self, pin: Pin<'_>) -> usize;

    /// Sends each processor's next put through the cold step.
    fn forget_shortcuts(&self);

    /// Makes the primary the victim, and adds the old victim to `expired`. Returns whether the member
    /// stays in the list.
    ///
    /// # Safety
    ///
    /// As for [`Registry::rotate`](super::Registry::rotate).
    unsafe fn rotate(&self, expired: &mut Expired) -> bool;
}

type Neighbour = Option<NonNull<dyn Member>>;

/// A member's place in the list, which is intrusive so that joining it allocates nothing.
#[derive(Default)]
pub(crate) struct Links {
    listed: Cell<bool>,
    prev: Cell<Neighbour>,
    next: Cell<Neighbour>,
}

// SAFETY: the cells are used only under the lock of the list, and a member only ever joins one list.
unsafe impl Sync for Links {}

/// Each member stays valid until it is removed.
pub(crate) struct List {
    first: Neighbour,
}

// SAFETY: the list holds only shared references to members, which are `Sync`.
unsafe impl Send for List {}

impl List {
    pub(super) const EMPTY: Self = Self { first: None };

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

    pub(super) fn iter(&self) -> impl Iterator<Item = &dyn Member> {
        // SAFETY: it is in the list, and cannot leave while that is borrowed.
        let follow = |link: Neighbour| link.map(|member| unsafe { member.as_ref() });
        iter::successors(follow(self.first), move |it| follow(it.links().next.get()))
    }

    /// # Safety
    ///
    /// As for [`Registry::rotate`](super::Registry::rotate).
    pub(super) unsafe fn rotate(&mut self) -> Expired {
        let mut expired = Expired::new();
        let mut cursor = self.first;
        while let Some(member) = cursor {
            // SAFETY: it is in the list, and cannot leave while it is borrowed.
            let member = unsafe { member.as_ref() };
            cursor = member.links().next.get();
            // SAFETY: the caller's promise.
            if !unsafe { member.rotate(&mut expired) } {
                // SAFETY: it joined this list, and so never another.
                unsafe { self.remove(member.links()) };
            }
        }
        expired
    }
}
