//! A pool's generations, and their rotation.
//!
//! The store is on the heap, so that a pool can move while the registry points to it.

pub(crate) mod expiry;
mod handle;
mod pin;
pub(crate) mod reserve;
mod shortcuts;
mod spares;

use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::{iter, mem, ptr};

use crate::Scheduler;
use crate::base::lock::SpinLock;
use crate::base::own::Own;
use crate::base::sync::UnsafeCell;
use crate::base::unwind;
use crate::generation::{Generation, PrivateSlots};
use crate::limit::{Event, Ledger};
use crate::queue::slot::Weight;
use crate::registry::{Expired, Links, Member, Members};
use expiry::GenerationCell;
pub(crate) use handle::{Handle, Taken};
pub(crate) use pin::{Pin, pinned, try_pinned};
use reserve::Reserve;
use shortcuts::Array;
pub(crate) use shortcuts::Shortcuts;
pub(crate) use spares::Spares;

/// Go's order holds for this many processors, however few cores there are.
const LEAST_PRIVATE_SLOTS: usize = 8;

/// What a store needs of its pool, when it is built on first use.
pub(crate) trait Settings {
    /// The number of stores that share the limit.
    const STORES: usize = 1;

    fn ledger(&self) -> Arc<Ledger>;

    fn min_idle(&self) -> usize {
        0
    }
}

type Link<T, S> = Option<Arc<GenerationCell<T, S>>>;

pub(crate) struct Store<T, S> {
    links: Links,
    /// Each is null, or points to its cell in `owned`. The primary is set under the registry's lock by
    /// the first put of a cycle, with a release that pairs with `follow`. Otherwise all three change
    /// only while nobody else is pinned.
    primary: AtomicPtr<GenerationCell<T, S>>,
    victim: AtomicPtr<GenerationCell<T, S>>,
    owned: UnsafeCell<[Link<T, S>; 2]>,
    /// Detached generations whose objects may not all be dropped yet, newest first. Only a rotation
    /// and the pool's drop change the list.
    expiring: UnsafeCell<Link<T, S>>,
    shortcuts: SpinLock<Array<T>>,
    private: PrivateSlots,
    /// Whether rotations apply to it.
    ages: bool,
    /// Whether it stays in the registry when it is empty.
    named: bool,
    reserve: Option<Arc<Reserve<T>>>,
    pub(crate) ledger: Arc<Ledger>,
    members: &'static Members,
}

// SAFETY: each cell has one writer at a time, as its field says, and no reader meanwhile.
unsafe impl<T: Send, S> Sync for Store<T, S> {}

impl<T: Send + 'static, S: Scheduler> Store<T, S> {
    fn new<P: Settings>(settings: &P) -> Self {
        let (ledger, min_idle) = (settings.ledger(), settings.min_idle());
        let count = S::cores().max(LEAST_PRIVATE_SLOTS);
        // An object in a private slot is out of others' reach. So a minimum allows none, and a limit
        // only light ones: in both generations together, they take at most a quarter of it.
        let below = match ledger.limit.credit() {
            _ if min_idle > 0 => 0,
            Some(limit) => limit / 8 / count / P::STORES + 1,
            None => Weight::MAX,
        };
        let ages = min_idle != usize::MAX;
        Self {
            links: Links::default(),
            primary: AtomicPtr::default(),
            victim: AtomicPtr::default(),
            owned: UnsafeCell::new([None, None]),
            expiring: UnsafeCell::new(None),
            shortcuts: SpinLock::new(Array::new(0)),
            private: PrivateSlots { count, below },
            ages,
            named: ledger.name.is_some(),
            reserve: (ages && min_idle > 0).then(|| Arc::new(Reserve::new(min_idle))),
            ledger,
            members: S::registry().members(),
        }
    }

    #[inline(always)]
    pub(crate) fn is_pooling(&self) -> bool {
        self.members.is_pooling()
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
    pub(crate) fn victim<'pin>(&'pin self, _: Pin<'pin>) -> Option<&'pin Generation<T>> {
        // SAFETY: no rotation overlaps a pin.
        unsafe { Self::follow(&self.victim) }
    }

    /// # Safety
    ///
    /// No rotation overlaps the result's use.
    unsafe fn expiring(&self) -> impl Iterator<Item = &GenerationCell<T, S>> {
        let follow = |link: &UnsafeCell<Option<Arc<_>>>| {
            // SAFETY: the caller's promise keeps the list as it is.
            link.with(|link| unsafe { (*link).as_deref() })
        };
        iter::successors(follow(&self.expiring), move |cell| follow(&cell.older))
    }

    /// Moves an object that collects have left for the minimum to `out`, and returns its weight.
    #[inline(always)]
    pub(crate) fn take_from_reserve(
        &self,
        pin: Pin<'_>,
        out: &mut MaybeUninit<T>,
    ) -> Option<Weight> {
        // SAFETY: no rotation overlaps a pin.
        (self.reserve.as_ref()?).take(pin, unsafe { self.expiring() }, out)
    }

    /// Drops the object that has been idle longest, private slots aside. Returns whether there was one.
    pub(crate) fn evict(&self) -> bool {
        let mut value = MaybeUninit::uninit();
        let Some(weight) = pinned::<S, _>(|pin| {
            // SAFETY: the rotation came after all use of the victim's heads.
            let claim = (self.victim(pin)).and_then(|it| unsafe { it.salvage_shared(0) });
            // SAFETY: every owner takes the scheduler's light barrier.
            let claim = claim.or_else(|| unsafe { self.primary(pin)?.search::<S>(0) });
            Some(claim?.take_into(&mut value))
        }) else {
            return false;
        };
        self.ledger.release(weight);
        // SAFETY: the object has just moved there.
        self.refuse(unsafe { Own::in_filled(&mut value) });
        true
    }

    /// Counts a refusal, and drops the object.
    #[cold]
    pub(crate) fn refuse(&self, object: Own<'_, T>) {
        self.count(Event::Refusal);
        unwind::guarded(|| drop(object));
    }

    /// Counts an event outside a pin.
    pub(crate) fn count(&self, event: Event) {
        if let Some(id) = pinned::<S, _>(|pin| self.ledger.count(pin.id(), event)) {
            self.ledger.open_account(id);
        }
    }

    /// Makes the primary the victim, and returns the old victim.
    ///
    /// # Safety
    ///
    /// Each other use of the store's generations must happen before or after this call.
    unsafe fn shift(&self) -> Link<T, S> {
        let primary = self.primary.load(Relaxed);
        self.victim.store(primary, Relaxed);
        if !primary.is_null() {
            self.primary.store(ptr::null_mut(), Relaxed);
            self.forget_shortcuts();
        }
        // SAFETY: the caller's promise.
        let [primary, victim] = self.owned.with_mut(|owned| unsafe { &mut *owned });
        mem::replace(victim, primary.take())
    }

    /// Moves the finished generations of `expiring` to `expired`, which frees them after the restart.
    fn prune(mut link: &mut Link<T, S>, expired: &mut Expired) {
        while let Some(cell) = link.take() {
            // SAFETY: the caller has the list to itself, and it keeps the cell while we use this.
            let older = cell.older.with_mut(|older| unsafe { &mut *older });
            if cell.is_finished() {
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

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn len(&self, pin: Pin<'_>) -> usize {
        let generations = [self.primary(pin), self.victim(pin)].into_iter().flatten();
        let reserved = self.reserve.as_ref().map_or(0, |it| it.len(pin));
        generations.map(Generation::len).sum::<usize>() + reserved
    }

    fn forget_shortcuts(&self) {
        self.shortcuts.with(Array::clear);
    }

    unsafe fn rotate(&self, expired: &mut Expired) -> bool {
        if !self.ages {
            return true;
        }
        // SAFETY: the caller's promise, and a pool's drop leaves the registry first.
        let (detached, expiring) = unsafe { (self.shift(), self.expiring.with_mut(|it| &mut *it)) };
        // SAFETY: the caller's promise.
        let victim = unsafe { Self::follow(&self.victim) };
        Self::prune(expiring, expired);
        if let Some(reserve) = &self.reserve {
            reserve.count_victim(victim.map_or(0, Generation::len));
            detached.as_ref().inspect(|cell| cell.open());
        }
        if let Some(cell) = detached {
            // SAFETY: it is in no list yet, so nobody else uses its links.
            cell.older
                .with_mut(|older| unsafe { *older = expiring.take() });
            // SAFETY: as above.
            unsafe { expired.push(Arc::clone(expiring.insert(cell)) as _) };
        }
        expired.note_victim(victim.is_some());
        victim.is_some() || self.named
    }
}
