//! Layer 4: a pool's two generations, their rotation and their expiry.
//!
//! The store is on the heap, so that a pool can move while the registry points to it.

pub(crate) mod expiry;
pub(crate) mod generation;
pub(crate) mod handle;
mod reserve;
mod search;
pub(crate) mod spares;
mod streak;
mod table;

use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::{iter, mem, ptr};

use crate::base::pin::Pin;
use crate::base::registry::Members;
use crate::base::registry::expired::Expired;
use crate::base::registry::list::{Links, Member};
use crate::base::scheduler::Scheduler;
use crate::base::stats::Stats;
use crate::base::sync::UnsafeCell;
use crate::queue::slot::Weight;
use crate::shard::Shard;
use crate::shard::ledger::{Event, Ledger, Limit};
use crate::shard::owner::Owner;
use expiry::GenerationCell;
use generation::Generation;
use table::Table;

/// Go's order holds for this many processors, however few cores there are.
const LEAST_SEATS: usize = 8;

/// What a store needs of its pool, when it is built on first use.
pub(crate) trait Settings {
    fn ledger(&self) -> Arc<Ledger>;

    fn min_idle(&self) -> usize {
        0
    }
}

type Link<T, S> = Option<Arc<GenerationCell<T, S>>>;

pub(crate) struct Store<T, S> {
    /// It is opened under the registry's lock, and closed whenever the primary changes.
    table: Table<Shard<T>>,
    /// Each is null, or points to its cell in `owned`. The first put of a cycle sets the primary, under
    /// the registry's lock and with a release that pairs with `follow`. Otherwise all three change only
    /// while nobody else is pinned.
    primary: AtomicPtr<GenerationCell<T, S>>,
    victim: AtomicPtr<GenerationCell<T, S>>,
    owned: UnsafeCell<[Link<T, S>; 2]>,
    /// Expired generations that may still have objects, newest first. Only a rotation and the pool's
    /// drop change the list.
    expiring: UnsafeCell<Link<T, S>>,
    /// Set until the put that made the primary has told the scheduler. A `fork()` may come between the two,
    /// and the child's first get or put then does it.
    is_unannounced: AtomicBool,
    /// How many processors get a shard on their first put after a rotation. Later ones start as
    /// guests.
    seats: usize,
    min_idle: usize,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) members: &'static Members,
    links: Links,
}

// SAFETY: each cell has one writer at a time, as its field says, and no reader meanwhile.
unsafe impl<T: Send, S> Sync for Store<T, S> {}

impl<T: Send + 'static, S: Scheduler> Store<T, S> {
    fn new(settings: &impl Settings) -> Self {
        Self {
            table: Table::new(),
            primary: AtomicPtr::default(),
            victim: AtomicPtr::default(),
            owned: UnsafeCell::new([None, None]),
            expiring: UnsafeCell::new(None),
            is_unannounced: AtomicBool::new(false),
            seats: S::cores().max(LEAST_SEATS),
            min_idle: settings.min_idle(),
            ledger: settings.ledger(),
            members: S::registry().members(),
            links: Links::default(),
        }
    }

    /// A private slot is out of other threads' reach, so a pool with a minimum has none.
    fn private_slots(&self) -> usize {
        if self.min_idle == 0 { self.seats } else { 0 }
    }

    /// Whether rotations apply to it.
    fn ages(&self) -> bool {
        self.min_idle != usize::MAX
    }

    /// # Safety
    ///
    /// `link` is `primary` or `victim`, and does not change from a cell while the result lives.
    #[inline(always)]
    unsafe fn follow(link: &AtomicPtr<GenerationCell<T, S>>) -> Option<&Generation<T>> {
        // SAFETY: the store's `Arc` keeps the cell, whose generation is taken only once it is detached.
        unsafe { Some(link.load(Acquire).as_ref()?.generation()) }
    }

    #[inline(always)]
    pub(crate) fn primary<'pin>(&'pin self, _: Pin<'pin>) -> Option<&'pin Generation<T>> {
        // SAFETY: no rotation overlaps a pin.
        unsafe { Self::follow(&self.primary) }
    }

    #[inline(always)]
    fn victim<'pin>(&'pin self, _: Pin<'pin>) -> Option<&'pin Generation<T>> {
        // SAFETY: no rotation overlaps a pin.
        unsafe { Self::follow(&self.victim) }
    }

    /// The expired generations, if any of their objects may stay for a minimum.
    ///
    /// # Safety
    ///
    /// No rotation overlaps the result's use.
    #[inline]
    unsafe fn reserves(&self) -> impl Iterator<Item = &GenerationCell<T, S>> {
        let follow = |link: &UnsafeCell<Option<Arc<_>>>| {
            // SAFETY: the caller's promise keeps the list as it is.
            link.with(|link| unsafe { (*link).as_deref() })
        };
        let first = (self.min_idle > 0).then(|| follow(&self.expiring));
        iter::successors(first.flatten(), move |cell| follow(&cell.older))
    }

    /// Moves an object that has been idle since before the last collect to `out`, frees its credit,
    /// and returns its weight.
    #[inline(always)]
    pub(crate) fn salvage(&self, pin: Pin<'_>, out: &mut MaybeUninit<T>) -> Option<Weight> {
        let may_have_any =
            self.min_idle > 0 || self.victim(pin).is_some_and(|it| !it.is_exhausted());
        let weight = may_have_any.then(|| self.search_older(pin, out))??;
        self.ledger.release(weight);
        Some(weight)
    }

    #[inline(never)]
    fn search_older(&self, pin: Pin<'_>, out: &mut MaybeUninit<T>) -> Option<Weight> {
        let victim = self.victim(pin);
        // SAFETY: a rotation came after all use of the victim as the primary.
        match victim.and_then(|victim| unsafe { victim.salvage(pin) }) {
            Some(claim) => Some(claim.take_into(out)),
            // SAFETY: no rotation overlaps a pin.
            None => unsafe { self.reserves() }.find_map(|cell| cell.take_reserved(pin, out)),
        }
    }

    /// This processor's shard in the primary generation.
    #[inline(always)]
    pub(crate) fn shard<'pin>(&'pin self, pin: Pin<'pin>) -> Option<&'pin Shard<T>> {
        let first = self.primary(pin)?.first();
        // SAFETY: the table was cleared before the primary was set, so an entry is null or its shard.
        let entered = (self.table.entries(pin)).find_map(|it| unsafe { it.load(Relaxed).as_ref() });
        entered.or(first.filter(|shard| shard.id == pin.id()))
    }

    /// Counts an event in the processor's `own` shard, or else in the ledger.
    ///
    /// # Safety
    ///
    /// As for [`Owner::new`].
    #[inline(always)]
    pub(crate) unsafe fn count(&self, own: Option<&Shard<T>>, event: Event) {
        match own {
            // SAFETY: the caller's promise.
            Some(shard) => unsafe { Owner::new(shard) }.count(event),
            None => self.ledger.count(event, 1),
        }
    }

    /// Frees some credit that no object has, if it can. Returns whether a put is worth another try.
    pub(crate) fn reclaim(&self, pin: Pin<'_>) -> bool {
        if let Some(primary) = self.primary(pin) {
            // SAFETY: it is the pinned processor's shard in the primary.
            let own = self.shard(pin).map(|shard| unsafe { Owner::new(shard) });
            return own.is_some_and(|mut own| own.free_credit(&self.ledger))
                // SAFETY: the store's shards are those of the processors of `S`.
                || unsafe { primary.search.reclaim::<S>(pin, &self.ledger) };
        }
        // A victim keeps its shards' credit until the next put to this store retires it. Size
        // classes share one limit, so another class may need that credit sooner.
        let victim = self.victim(pin).filter(|victim| !victim.is_retired());
        let locked = victim.and_then(|victim| Some((victim, self.members.try_lock()?)));
        // SAFETY: a rotation came after its use as the primary, and we hold the lock.
        (locked.map(|(victim, _list)| unsafe { victim.retire(&self.ledger) })).is_some()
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
        // SAFETY: the caller's promise.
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
    unsafe fn shift(&self) -> Link<T, S> {
        // SAFETY: the caller's promise. Unless the pool has gone quiet, a put has retired it already.
        unsafe { Self::follow(&self.victim).inspect(|it| it.retire(&self.ledger)) };
        self.victim.store(self.primary.load(Relaxed), Relaxed);
        self.primary.store(ptr::null_mut(), Relaxed);
        self.table.close();
        // SAFETY: the caller's promise.
        let [primary, victim] = self.owned.with_mut(|owned| unsafe { &mut *owned });
        mem::replace(victim, primary.take())
    }

    /// Moves the finished generations of `expiring` to `expired`, which frees them after the restart.
    fn prune(mut link: &mut Link<T, S>, expired: &mut Expired) {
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

impl<T: Send + 'static, S: Scheduler> Member for Store<T, S> {
    fn links(&self) -> &Links {
        &self.links
    }

    fn name(&self) -> Option<(&'static str, usize)> {
        Some((self.ledger.name?, Arc::as_ptr(&self.ledger).addr()))
    }

    fn shared_stats(&self) -> Stats {
        self.ledger.stats()
    }

    fn add_to(&self, pin: Pin<'_>, stats: &mut Stats) {
        let generations = [self.primary(pin), self.victim(pin)].into_iter().flatten();
        (generations.flat_map(Generation::shards)).for_each(|shard| shard.add_to(stats));
        stats.idle += self.len(pin);
        if let Limit::Objects(most) = self.ledger.limit {
            // An object that moves during the count may be seen twice.
            stats.idle = stats.idle.min(most);
        }
    }

    fn close_table(&self) {
        self.table.close();
    }

    unsafe fn rotate(&self, expired: &mut Expired) -> bool {
        if !self.ages() {
            return true;
        }
        // SAFETY: the caller's promise.
        let (detached, staying) = unsafe {
            let detached = self.shift();
            (detached, (self.min_idle > 0).then(|| self.len_unpinned()))
        };
        // SAFETY: the caller's promise, and a pool's drop leaves the registry first.
        let expiring = self.expiring.with_mut(|it| unsafe { &mut *it });
        Self::prune(expiring, expired);
        if let Some(cell) = detached {
            cell.reserve
                .open(self.min_idle.saturating_sub(staying.unwrap_or(0)));
            // SAFETY: it is in no list yet, so nobody else uses its links.
            (cell.older).with_mut(|older| unsafe { *older = expiring.take() });
            // SAFETY: as above.
            unsafe { expired.push(Arc::clone(expiring.insert(cell)) as _) };
        }
        let has_victim = !self.victim.load(Relaxed).is_null();
        expired.note_victim(has_victim);
        has_victim || self.ledger.name.is_some()
    }
}
