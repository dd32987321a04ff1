//! The list of pools in use, which a rotation walks.

use std::cell::Cell;
use std::iter;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::expired::Expired;
use crate::base::pin::Pin;
use crate::base::stats::Stats;
use crate::base::sync::unmodelled::AtomicPtr;

/// A pool's store, as the registry sees it. A pool with size classes has a store for each.
pub(crate) trait Member: Sync {
    fn node(&self) -> &ListNode;

    /// The pool's name, and a number that tells it from other pools of that name.
    fn name(&self) -> Option<(&'static str, usize)>;

    /// The part of the statistics that all the stores of the pool share.
    fn shared_stats(&self) -> Stats;

    /// Adds the store's own part. The caller holds the list's lock.
    fn add_to(&self, pin: Pin<'_>, stats: &mut Stats);

    /// Sends each processor's next get or put through the cold step.
    fn hide_table(&self);

    /// Makes the primary the victim, and adds the old victim to `expired`. Returns whether the member
    /// stays in the list.
    ///
    /// # Safety
    ///
    /// As for [`Registry::rotate`](crate::Registry::rotate).
    unsafe fn rotate(&self, expired: &mut Expired) -> bool;
}

type Neighbour = Option<NonNull<dyn Member>>;

/// A member's place in the list, which is intrusive so that joining it allocates nothing.
#[derive(Default)]
pub(crate) struct ListNode {
    listed: Cell<bool>,
    prev: Cell<Neighbour>,
    next: Cell<Neighbour>,
    /// While it is among the [`Arrivals`]: the member itself, and the one that came before it.
    arrival: Cell<Option<(NonNull<dyn Member>, *mut ListNode)>>,
}

// SAFETY: the cells are used only under the lock of the list, and a member only ever joins one list.
// `arrival` is also written before that, by the one thread that announces the member.
unsafe impl Sync for ListNode {}

/// Members that have asked to join the list without waiting for its lock.
pub(super) struct Arrivals(AtomicPtr<ListNode>);

impl Arrivals {
    pub(super) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// # Safety
    ///
    /// As for [`List::add`], and it is called at most once for a member.
    pub(super) unsafe fn push(&self, member: NonNull<dyn Member>) {
        // SAFETY: it stays valid until it is removed.
        let node = unsafe { member.as_ref() }.node();
        // Release pairs with the acquire in `move_to`.
        let _ = self.0.fetch_update(Release, Relaxed, |before| {
            node.arrival.set(Some((member, before)));
            Some(ptr::from_ref(node).cast_mut())
        });
    }

    /// Whoever locks the list calls this first, so a member is in the list before it can leave.
    pub(super) fn move_to(&self, list: &mut List) {
        let mut next = self.0.swap(ptr::null_mut(), Acquire);
        // SAFETY: each member stays valid until it is removed from the list.
        while let Some((member, before)) = unsafe { next.as_ref() }.and_then(|it| it.arrival.get())
        {
            // SAFETY: the caller of `push` promised it.
            unsafe { list.add(member) };
            next = before;
        }
    }
}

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
        // SAFETY: it stays valid until it is removed.
        let node = unsafe { member.as_ref() }.node();
        if !node.listed.replace(true) {
            node.prev.set(None);
            node.next.set(self.first);
            if let Some(next) = self.first.replace(member) {
                // SAFETY: it is in the list.
                unsafe { next.as_ref() }.node().prev.set(Some(member));
            }
        }
    }

    /// Removes a member, if it is there.
    ///
    /// # Safety
    ///
    /// It must never join another list.
    pub(crate) unsafe fn remove(&mut self, node: &ListNode) {
        if node.listed.replace(false) {
            let (prev, next) = (node.prev.get(), node.next.get());
            match prev {
                // SAFETY: it is in the list.
                Some(prev) => unsafe { prev.as_ref() }.node().next.set(next),
                None => self.first = next,
            }
            if let Some(next) = next {
                // SAFETY: it is in the list.
                unsafe { next.as_ref() }.node().prev.set(prev);
            }
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(dyn Member + 'static)> {
        // SAFETY: it is in the list, and cannot leave while that is borrowed.
        let follow = |link: Neighbour| link.map(|member| unsafe { member.as_ref() });
        iter::successors(follow(self.first), move |it| follow(it.node().next.get()))
    }

    /// # Safety
    ///
    /// As for [`Registry::rotate`](crate::Registry::rotate).
    pub(super) unsafe fn rotate(&mut self) -> Expired {
        let mut expired = Expired::new();
        let mut cursor = self.first;
        while let Some(member) = cursor {
            // SAFETY: it is in the list, and cannot leave while it is borrowed.
            let member = unsafe { member.as_ref() };
            cursor = member.node().next.get();
            // SAFETY: no pin and no `clear` overlaps a rotation.
            if !unsafe { member.rotate(&mut expired) } {
                // SAFETY: it joined this list, and so never another.
                unsafe { self.remove(member.node()) };
            }
        }
        expired
    }
}
