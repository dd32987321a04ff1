//! Layer 5: a pool's two generations, their rotation and their expiry.
//!
//! The store is on the heap, so that a pool can move while the registry points to it.

pub(crate) mod cold_step;
pub(crate) mod common;
mod expiry;
pub(crate) mod generation;
pub(crate) mod handle;
pub(crate) mod own_shard;
mod reserve;
mod search;
mod streak;
mod table;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::{iter, mem, ptr};

use crate::base::dyn_scheduler::DynScheduler;
use crate::base::pin::{Pin, Ticket};
use crate::base::registry::Members;
use crate::base::registry::expired::Expired;
use crate::base::registry::list::{ListNode, Member};
use crate::base::stats::Stats;
use crate::base::sync::UnsafeCell;
use crate::base::sync::unmodelled::{AtomicBool, AtomicPtr};
use crate::base::tuning::LEAST_SEATS;
use crate::limit::Limit;
use crate::queue::object::Place;
use crate::queue::slot::Weight;
use common::{Common, Options};
use expiry::GenerationCell;
use generation::Generation;
use table::Table;

pub(crate) struct Store {
    /// It is shown under the registry's lock, and hidden whenever the primary changes.
    table: Table,
    /// Each is null, or points to its cell in `cells`. The first put after a rotation sets the primary,
    /// under the registry's lock and with a release that pairs with `follow`. Otherwise all three change
    /// only while nobody else is pinned.
    primary: AtomicPtr<GenerationCell>,
    victim: AtomicPtr<GenerationCell>,
    cells: UnsafeCell<[Option<Arc<GenerationCell>>; 2]>,
    /// Expired generations that may still have objects, newest first. Only a rotation and the pool's
    /// drop change the list.
    expiring: UnsafeCell<Option<Arc<GenerationCell>>>,
    /// Set until the put that made the primary has told the scheduler. A `fork()` may come between the two,
    /// and the child's first get or put then does it.
    is_unannounced: AtomicBool,
    /// How many processors get a *seat*: a shard on their first put after a rotation. Later ones start
    /// as guests.
    seats: usize,
    pub(crate) common: Arc<Common>,
    pub(crate) members: &'static Members,
    node: ListNode,
}

// SAFETY: each cell has one writer at a time, as its field says, and no reader meanwhile.
unsafe impl Sync for Store {}

impl Store {
    fn new(common: Arc<Common>) -> Self {
        let scheduler = common.settings.scheduler;
        Self {
            table: Table::new(),
            primary: AtomicPtr::default(),
            victim: AtomicPtr::default(),
            cells: UnsafeCell::new([None, None]),
            expiring: UnsafeCell::new(None),
            is_unannounced: AtomicBool::new(false),
            seats: (scheduler.cores)().max(LEAST_SEATS),
            members: (scheduler.members)(),
            common,
            node: ListNode::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn scheduler(&self) -> &'static DynScheduler {
        self.common.settings.scheduler
    }

    #[inline(always)]
    fn options(&self) -> &Options {
        &self.common.settings.options
    }

    /// A private slot is out of other threads' reach, so a pool with a minimum has none.
    fn private_slots(&self) -> usize {
        if self.options().min_idle == 0 {
            self.seats
        } else {
            0
        }
    }

    /// Whether rotations apply to it.
    fn ages(&self) -> bool {
        self.options().min_idle != usize::MAX
    }

    /// # Safety
    ///
    /// `link` is `primary` or `victim`, and does not change from a cell while the result lives.
    #[inline(always)]
    unsafe fn follow(link: &AtomicPtr<GenerationCell>) -> Option<&Generation> {
        // SAFETY: the store's `Arc` keeps the cell, whose generation is taken only once it is detached.
        unsafe { Some(link.load(Acquire).as_ref()?.generation()) }
    }

    #[inline(always)]
    pub(crate) fn primary<'pin>(&'pin self, _: Pin<'pin>) -> Option<&'pin Generation> {
        // SAFETY: no rotation overlaps a pin.
        unsafe { Self::follow(&self.primary) }
    }

    #[inline(always)]
    fn victim<'pin>(&'pin self, _: Pin<'pin>) -> Option<&'pin Generation> {
        // SAFETY: no rotation overlaps a pin.
        unsafe { Self::follow(&self.victim) }
    }

    /// The expired generations, if any of their objects may stay for a minimum.
    ///
    /// # Safety
    ///
    /// No rotation overlaps the result's use.
    #[inline]
    unsafe fn reserves(&self) -> impl Iterator<Item = &GenerationCell> {
        let follow = |link: &UnsafeCell<Option<Arc<_>>>| {
            // SAFETY: only a rotation changes the list of a live store.
            link.with(|link| unsafe { (*link).as_deref() })
        };
        let first = (self.options().min_idle > 0).then(|| follow(&self.expiring));
        iter::successors(first.flatten(), move |cell| follow(&cell.older))
    }

    /// To *salvage* is to take an object that has been idle since before the last collect. This moves
    /// one to `out`, frees its credit, and returns its weight.
    #[inline(always)]
    pub(crate) fn salvage(&self, pin: Pin<'_>, out: Place<'_>) -> Option<Weight> {
        let may_have_any =
            self.options().min_idle > 0 || self.victim(pin).is_some_and(|it| !it.is_exhausted());
        let weight = may_have_any.then(|| self.search_older(pin, out))??;
        self.common.ledger.release(weight);
        Some(weight)
    }

    #[inline(never)]
    fn search_older(&self, pin: Pin<'_>, out: Place<'_>) -> Option<Weight> {
        let victim = self.victim(pin);
        // SAFETY: a rotation came after all use of the victim as the primary.
        match victim.and_then(|victim| unsafe { victim.salvage(pin) }) {
            Some(claim) => Some(claim.take_into(out)),
            // SAFETY: no rotation overlaps a pin.
            None => unsafe { self.reserves() }.find_map(|cell| cell.take_reserved(pin, out)),
        }
    }

    /// Frees some credit that no object has, if it can. Returns whether a put is worth another try.
    pub(crate) fn reclaim(&self, ticket: Ticket<'_>) -> bool {
        let pin = ticket.pin();
        if let Some(primary) = self.primary(pin) {
            return self
                .own_shard(ticket)
                .is_some_and(|mut own| own.free_credit())
                || primary.search.reclaim(pin, &self.common.ledger);
        }
        // A victim keeps its shards' credit until the next put to this store retires it. Size
        // classes share one limit, so another class may need that credit sooner.
        let victim = self.victim(pin).filter(|victim| !victim.is_retired());
        let locked = victim.and_then(|victim| Some((victim, self.members.try_lock()?)));
        // SAFETY: a rotation came after its use as the primary, and we hold the lock.
        (locked.map(|(victim, _list)| unsafe { victim.retire(&self.common) })).is_some()
    }

    /// The number of objects: exact at rest, an estimate in use.
    pub(crate) fn len(&self, _: Pin<'_>) -> usize {
        // SAFETY: no rotation overlaps a pin.
        unsafe { self.len_unpinned() }
    }

    /// # Safety
    ///
    /// The caller is pinned, or is rotating.
    unsafe fn len_unpinned(&self) -> usize {
        // SAFETY: no other rotation overlaps a pin or a rotation.
        let (generations, reserves) = unsafe {
            (
                [&self.primary, &self.victim].map(|it| Self::follow(it)),
                self.reserves(),
            )
        };
        let lens = generations.into_iter().flatten().map(Generation::len);
        lens.chain(reserves.map(GenerationCell::reserved)).sum()
    }

    /// Makes the primary the victim, and returns the old victim.
    ///
    /// # Safety
    ///
    /// Each other use of the store's generations must happen before or after this call.
    unsafe fn shift(&self) -> Option<Arc<GenerationCell>> {
        // SAFETY: we have the generations to ourselves. Unless the pool has gone quiet, a put has retired it already.
        unsafe { Self::follow(&self.victim).inspect(|it| it.retire(&self.common)) };
        self.victim.store(self.primary.load(Relaxed), Relaxed);
        self.primary.store(ptr::null_mut(), Relaxed);
        self.table.hide();
        // SAFETY: nobody else is using them.
        let [primary, victim] = self.cells.with_mut(|cells| unsafe { &mut *cells });
        mem::replace(victim, primary.take())
    }

    /// Moves the finished generations of `expiring` to `expired`, which frees them after the restart.
    fn prune(mut link: &mut Option<Arc<GenerationCell>>, expired: &mut Expired) {
        while let Some(cell) = link.take() {
            // SAFETY: the caller has the list to itself, and it keeps the cell while we use this.
            let older = cell.older.with_mut(|older| unsafe { &mut *older });
            if cell.is_finished() && cell.reserved() == 0 {
                *link = older.take();
                // SAFETY: its collector took it off its own list before it finished.
                unsafe { expired.push(cell) };
            } else {
                *link = Some(cell);
                link = older;
            }
        }
    }
}

impl Member for Store {
    fn node(&self) -> &ListNode {
        &self.node
    }

    fn name(&self) -> Option<(&'static str, usize)> {
        Some((self.options().name?, Arc::as_ptr(&self.common).addr()))
    }

    fn shared_stats(&self) -> Stats {
        self.common.stats()
    }

    fn add_to(&self, pin: Pin<'_>, stats: &mut Stats) {
        let generations = [self.primary(pin), self.victim(pin)].into_iter().flatten();
        (generations.flat_map(Generation::shards)).for_each(|shard| shard.add_to(stats));
        stats.idle += self.len(pin);
        if let Limit::Objects(most) = self.common.ledger.limit {
            // An object that moves during the count may be seen twice.
            stats.idle = stats.idle.min(most);
        }
    }

    fn hide_table(&self) {
        self.table.hide();
    }

    unsafe fn rotate(&self, expired: &mut Expired) -> bool {
        if !self.ages() {
            return true;
        }
        // SAFETY: this is a rotation, which no pin overlaps.
        let (detached, staying) = unsafe {
            let detached = self.shift();
            (
                detached,
                (self.options().min_idle > 0).then(|| self.len_unpinned()),
            )
        };
        // SAFETY: no pin overlaps a rotation, and a pool's drop leaves the registry first.
        let expiring = self.expiring.with_mut(|it| unsafe { &mut *it });
        Self::prune(expiring, expired);
        if let Some(cell) = detached {
            cell.reserve
                .open(self.options().min_idle.saturating_sub(staying.unwrap_or(0)));
            // SAFETY: it is in no list yet, so nobody else uses its links.
            (cell.older).with_mut(|older| unsafe { *older = expiring.take() });
            // SAFETY: it is in no `Expired` yet.
            unsafe { expired.push(Arc::clone(expiring.insert(cell)) as _) };
        }
        let has_victim = !self.victim.load(Relaxed).is_null();
        expired.note_victim(has_victim);
        has_victim || self.options().name.is_some()
    }
}
