//! The shards that a thief visits, and in what order.
//!
//! The few *early* shards, which have a private slot, are always listed, in order of processor. That
//! gives Go's order. There can be thousands of *late* ones. So thieves that keep finding those empty
//! *sweep*: they close the windows of the empty ones, and take them off the list. An owner's next push
//! is then a cold step, which lists its shard again.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{iter, ptr};

use crate::base::lock::{Guard, SpinLock};
use crate::base::pin::Pin;
use crate::base::sync::AtomicPtr;
use crate::base::tuning::ENOUGH_STOCKED;
use crate::limit::ledger::Ledger;
use crate::queue::dequeue::Loot;
use crate::shard::Shard;
use crate::shard::patience::Patience;

/// Proof that this thread holds the lock for sweeps.
type Sweeping<'a> = Guard<'a, ()>;

/// The shards outlive it. Each change of a link is a release, and each link is followed with an acquire.
pub(super) struct Search {
    /// The shards that have a private slot, in order of processor.
    early: AtomicPtr<Shard>,
    /// The other shards, most recently listed first. An unlinked shard keeps its `next`, and a
    /// relisted one goes to the front. So a thief that is looking at a shard as it moves still
    /// reaches every shard that did not move. It finds the one that did in `leaving`, or at the front.
    late: AtomicPtr<Shard>,
    /// The shard that a sweep is taking off `late`. Its owner may push meanwhile, so thieves still visit it.
    leaving: AtomicPtr<Shard>,
    /// Counts visits to empty shards of `late`.
    in_vain: Patience,
    /// Only its holder takes shards off `late`. It is never waited for.
    sweeping: SpinLock<()>,
}

impl Search {
    pub(super) fn new() -> Self {
        Self {
            early: AtomicPtr::default(),
            late: AtomicPtr::default(),
            leaving: AtomicPtr::default(),
            in_vain: Patience::new(),
            sweeping: SpinLock::new(()),
        }
    }

    #[inline(always)]
    fn follow(&self, link: &AtomicPtr<Shard>) -> Option<&Shard> {
        // SAFETY: a link is null, or a shard that outlives the lists.
        unsafe { link.load(Acquire).as_ref() }
    }

    #[inline(always)]
    fn shards<'a>(&'a self, mut link: &'a AtomicPtr<Shard>) -> impl Iterator<Item = &'a Shard> {
        iter::from_fn(move || self.follow(link).inspect(|shard| link = &shard.next))
    }

    #[inline(always)]
    fn late_shards(&self) -> impl Iterator<Item = &Shard> {
        let first = self.late.load(Acquire);
        let leaving = iter::once_with(|| self.follow(&self.leaving));
        // A shard that was leaving during the walk may be back at the front by now.
        let relisted = self
            .shards(&self.late)
            .take_while(move |it| address(it) != first);
        (self.shards(&self.late).chain(leaving.flatten())).chain(relisted)
    }

    /// # Safety
    ///
    /// The shard is not listed, and outlives the lists.
    #[cold]
    pub(super) unsafe fn list(&self, shard: &Shard) {
        let is_early = !shard.private().is_disabled();
        let mut link = if is_early { &self.early } else { &self.late };
        loop {
            let next = self.follow(link);
            if let Some(before) = next.filter(|next| is_early && next.id < shard.id) {
                link = &before.next;
                continue;
            }
            let next = next.map_or(ptr::null_mut(), address);
            // A release, since a thief may be standing on this shard.
            shard.next.swap(next, AcqRel);
            if (link.compare_exchange(next, address(shard), AcqRel, Relaxed)).is_ok() {
                return;
            }
        }
    }

    /// This processor's shard, if that has a private slot.
    pub(super) fn early_shard(&self, pin: Pin<'_>) -> Option<&Shard> {
        self.shards(&self.early).find(|shard| shard.id == pin.id())
    }

    /// If it is `true`, this processor would find nothing to steal, and nothing to sweep.
    #[inline(always)]
    pub(super) fn has_nothing_for(&self, pin: Pin<'_>) -> bool {
        for shard in self.shards(&self.early) {
            if shard.id != pin.id() && !shard.looks_empty() {
                return false;
            }
        }
        self.has_no_late_shard(Some(pin.id()))
    }

    /// As [`late_shards`](Self::late_shards) would find, but faster. That of the processor `skip` does not
    /// count.
    #[inline(always)]
    fn has_no_late_shard(&self, skip: Option<usize>) -> bool {
        let is_empty = || self.shards(&self.late).all(|shard| Some(shard.id) == skip);
        is_empty() && self.follow(&self.leaving).is_none() && is_empty()
    }

    /// Tries `claim` on each shard that may hold something, but for that of the processor `skip`. The
    /// early ones come first, in cyclic order from the processor `from`. It calls `sweep` if that is due.
    #[inline(always)]
    fn find<'a>(
        &'a self,
        (from, skip): (usize, Option<usize>),
        claim: impl Fn(&'a Shard) -> Option<Loot<'a>>,
        sweep: impl FnOnce(&Sweeping<'_>),
    ) -> Option<Loot<'a>> {
        let may_hold = |shard: &Shard| Some(shard.id) != skip && !shard.looks_empty();
        let after = self.shards(&self.early).skip_while(|it| it.id < from);
        let before = self.shards(&self.early).take_while(|it| it.id < from);
        for shard in after.chain(before) {
            if let Some(loot) = may_hold(shard).then(|| claim(shard)).flatten() {
                return Some(loot);
            }
        }
        if self.has_no_late_shard(skip) {
            return None;
        }
        let (mut loot, mut in_vain) = (None, 0);
        for shard in self.late_shards() {
            loot = may_hold(shard).then(|| claim(shard)).flatten();
            if loot.is_some() {
                break;
            }
            in_vain += u32::from(Some(shard.id) != skip);
        }
        self.count_in_vain(in_vain, sweep);
        loot
    }

    /// Counts `visits` to empty late shards. If a sweep is due, it calls `sweep` under the lock.
    #[inline(always)]
    fn count_in_vain(&self, visits: u32, sweep: impl FnOnce(&Sweeping<'_>)) {
        if visits > 0 && self.in_vain.runs_out(visits) {
            self.sweeping.try_lock().inspect(sweep);
        }
    }

    /// Claims up to `most` objects from another processor's shard, in the primary generation.
    #[inline(always)]
    pub(super) fn find_loot(&self, pin: Pin<'_>, ledger: &Ledger, most: usize) -> Option<Loot<'_>> {
        self.find(
            (pin.id(), Some(pin.id())),
            |shard| shard.claim_as_thief(pin, most),
            |held| self.sweep(held, pin, ledger),
        )
    }

    /// Claims an object from any shard, starting with that of the processor `from`.
    ///
    /// # Safety
    ///
    /// Each use of the shards by their owners happens before this call.
    pub(super) unsafe fn salvage(&self, from: usize) -> Option<Loot<'_>> {
        self.find(
            (from, None),
            // SAFETY: no owner uses its shard any more.
            |shard| unsafe { shard.salvage() },
            |held| self.unlist(held, Shard::looks_empty, |_| true),
        )
    }

    /// Frees the credit of one shelf whose object is in use. Returns whether it found any.
    ///
    /// It gives up after [`ENOUGH_STOCKED`] late shards that hold objects, and sweeps the empty ones
    /// as a thief does. So its cost does not grow with the threads that have gone idle.
    pub(super) fn reclaim(&self, pin: Pin<'_>, ledger: &Ledger) -> bool {
        if self.shards(&self.early).any(|shard| shard.reclaim(ledger)) {
            return true;
        }
        let (mut is_found, mut stocked, mut in_vain) = (false, 0, 0);
        for shard in self.late_shards() {
            is_found = shard.reclaim(ledger);
            if is_found || stocked == ENOUGH_STOCKED {
                break;
            }
            match shard.looks_empty() {
                true => in_vain += u32::from(shard.id != pin.id()),
                false => stocked += 1,
            }
        }
        self.count_in_vain(in_vain, |held| self.sweep(held, pin, ledger));
        is_found
    }

    /// One handshake with the owners of all the empty late shards, after which they are unlisted.
    #[cold]
    fn sweep(&self, held: &Sweeping<'_>, pin: Pin<'_>, ledger: &Ledger) {
        if !pin.allows_handshakes() {
            return;
        }
        for shard in self.shards(&self.late) {
            if shard.id != pin.id() && shard.looks_empty() {
                shard.reclaim(ledger);
                shard.narrowed.set(shard.window.narrow());
            }
        }
        let is_closed = |shard: &Shard| {
            // SAFETY: the barrier comes after each `narrow`, and `id` is the window's processor.
            unsafe { shard.window.close(pin, shard.narrowed.get(), shard.id) }
        };
        if pin.heavy_barrier() {
            self.unlist(
                held,
                |shard| is_closed(shard) && shard.is_bare(),
                |shard| shard.window.unlist(shard.narrowed.get()),
            );
        }
    }

    /// Unlinks each late shard that is `due`, and links it again unless `confirm` then agrees.
    fn unlist(
        &self,
        _: &Sweeping<'_>,
        due: impl Fn(&Shard) -> bool,
        confirm: impl Fn(&Shard) -> bool,
    ) {
        let mut link = &self.late;
        while let Some(shard) = self.follow(link) {
            if !due(shard) {
                link = &shard.next;
                continue;
            }
            self.leaving.store(address(shard), Release);
            let next = shard.next.load(Acquire);
            let is_unlinked =
                (link.compare_exchange(address(shard), next, AcqRel, Relaxed)).is_ok();
            if is_unlinked && !confirm(shard) {
                // SAFETY: it has just left the list, and its owner thinks that it is still there.
                unsafe { self.list(shard) };
            }
            self.leaving.store(ptr::null_mut(), Release);
        }
    }
}

fn address(shard: &Shard) -> *mut Shard {
    ptr::from_ref(shard).cast_mut()
}
