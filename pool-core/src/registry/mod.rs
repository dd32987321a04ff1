//! What applies to all pools of a scheduler: the rotation, the list of names, and the off switch.

mod expired;
mod list;

use std::marker::PhantomData;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::{fmt, ptr};

use crate::base::lock::SpinLock;
use crate::base::sync::const_fn;
use crate::store::pinned;
use crate::{Scheduler, Stats};
pub use expired::Expired;
pub(crate) use expired::{Detached, Link};
pub(crate) use list::{Links, List, Member};

const UNDECIDED: u8 = 0;
const ON: u8 = 1;
const OFF: u8 = 2;

/// The part of a registry that stores use.
pub(crate) struct Members {
    list: SpinLock<List>,
    /// Decided before any pool's first put.
    pooling: AtomicU8,
}

impl Members {
    /// Call it only in a pin or a rotation. `f` must not unwind.
    pub(crate) fn with<R>(&self, f: impl FnOnce(&mut List) -> R) -> R {
        self.list.with(f)
    }

    #[inline(always)]
    pub(crate) fn is_pooling(&self) -> bool {
        self.pooling.load(Relaxed) != OFF
    }
}

/// The pools of the [`Scheduler`] `S` that have taken an object since the rotation before last, or
/// have a name. Other pools cost a rotation nothing.
///
/// The type parameter keeps two schedulers from sharing one.
pub struct Registry<S> {
    members: Members,
    _scheduler: PhantomData<fn(S) -> S>,
}

impl<S> Registry<S> {
    const_fn! {
        /// An empty registry, for a `static`.
        #[must_use]
        pub fn new() -> Self {
            Self {
                members: Members {
                    list: SpinLock::new(List::EMPTY),
                    pooling: AtomicU8::new(UNDECIDED),
                },
                _scheduler: PhantomData,
            }
        }
    }

    /// Ages every pool: victims are detached, and primaries become victims.
    ///
    /// It swaps and clears a few pointers for each pool in use, and touches no object. It allocates nothing and runs no
    /// user code; drop the result once processors may pin again.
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

impl<S: Scheduler> Registry<S> {
    /// For a pool's first use.
    pub(crate) fn members(&self) -> &Members {
        let pooling = &self.members.pooling;
        if pooling.load(Relaxed) == UNDECIDED {
            let default = if S::pooling_by_default() { ON } else { OFF };
            // If this fails, `set_pooling` has come in between, and wins.
            let _ = pooling.compare_exchange(UNDECIDED, default, Relaxed, Relaxed);
        }
        &self.members
    }

    /// Turns pooling on or off. While it is off, every pool drops what is put, and counts a refusal.
    /// Objects that are cached already are handed out or expire as usual.
    pub fn set_pooling(&self, on: bool) {
        (self.members.pooling).store(if on { ON } else { OFF }, Relaxed);
        if !on {
            let forget = |list: &mut List| list.iter().for_each(Member::forget_shortcuts);
            pinned::<S, _>(|_| self.members.with(forget));
        }
    }

    /// The name and the statistics of each live pool that [has a name](crate::Policy::name) and has been
    /// used, in order of name.
    #[must_use]
    pub fn named_pools(&self) -> Vec<(&'static str, Stats)> {
        // A pin may not allocate, so it is tried again with room for as many as it found.
        let mut stores = Vec::new();
        while let Some(needed) = pinned::<S, _>(|pin| {
            self.members.with(|list| {
                let named = || list.iter().filter_map(|it| Some((it.ledger().name?, it)));
                let needed = named().count();
                if needed > stores.capacity() {
                    return Some(needed);
                }
                for (name, store) in named() {
                    let (ledger, len) = (store.ledger(), store.len(pin));
                    stores.push((name, ptr::from_ref(ledger).addr(), ledger.stats(len)));
                }
                None
            })
        }) {
            stores.reserve(2 * needed);
        }
        // The stores of a buffer pool share a ledger, and differ only in what is idle.
        stores.sort_unstable_by_key(|&(name, ledger, _)| (name, ledger));
        let pools = stores.chunk_by(|a, b| a.1 == b.1).map(|pool| {
            let (name, _, stats) = pool[0];
            let idle = pool.iter().map(|store| store.2.idle).sum();
            (name, Stats { idle, ..stats })
        });
        pools.collect()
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
