//! The seam between the pool and whatever runs it.

use std::sync::atomic::{Ordering::SeqCst, fence};

use super::registry::Registry;

/// Gives pools their processors, and calls [`Registry::rotate`] when it wants them aged.
///
/// A *pin* is one call of the closure given to [`pinned`](Self::pinned) or
/// [`try_pinned`](Self::try_pinned). The pool's closures are short, and may take a lock that is only
/// ever held in another pin or in a rotation.
///
/// Any thread that can reach a pool may pin, if only to drop it. A scheduler may block such a
/// thread, or panic before it calls the closure; a pool whose drop panics so leaks its objects.
///
/// # Safety
///
/// 1. **One pin per processor.** Of two pins with the same index, one ends before the other starts,
///    and *happens before* it. If one thread ran both, this is so already.
/// 2. **No pin during a rotation.** Each pin happens before or after each call of
///    [`Registry::rotate`] on this scheduler's registry, except a pin taken only to make that call.
/// 3. **Barriers.** A [`light_barrier`](Self::light_barrier) on one thread and a
///    [`heavy_barrier`](Self::heavy_barrier) that returns `true` on another order memory as two
///    `SeqCst` fences would. Neither uses a pool, rotates or unwinds. The defaults meet this.
/// 4. **Watching pins.** If [`processor_is_pinned`](Self::processor_is_pinned) ever gives `Some`, each
///    pin sets a flag of its processor, then takes a light barrier, and only then calls the closure. It
///    clears the flag afterwards, with a release, and that happens before the next pin of the processor
///    sets it. The method reads the flag with an acquire, and does not use a pool, rotate or unwind.
///
/// Indices should be small and dense: a pool's memory grows with the largest one.
///
/// # Examples
///
/// The smallest scheduler has one processor, behind a lock.
///
/// ```
/// use pool_core::{Pool, Registry, Scheduler};
/// use std::sync::Mutex;
///
/// struct Single;
/// static PROCESSOR: Mutex<()> = Mutex::new(());
/// static POOLS: Registry<Single> = Registry::new();
///
/// // SAFETY: the lock orders all pins and rotations.
/// unsafe impl Scheduler for Single {
///     fn registry() -> &'static Registry<Self> {
///         &POOLS
///     }
///     unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
///         let _held = PROCESSOR.lock().unwrap();
///         f(0)
///     }
/// }
///
/// fn collect() {
///     // SAFETY: there is one processor, and this thread has pinned it.
///     let rotate = |_| unsafe { POOLS.rotate() };
///     // SAFETY: a rotation runs no user code and does not allocate.
///     let expired = unsafe { Single::pinned(rotate) };
///     drop(expired);
/// }
///
/// let pool: Pool<u32, Single> = Pool::new(|| 0);
/// pool.put(7);
/// collect();
/// collect();
/// assert_eq!(pool.try_get(), None);
/// ```
pub unsafe trait Scheduler: Sized + 'static {
    /// Pools ignore this constant, so an implementation need not set it.
    #[doc(hidden)]
    const FENCE_FREE: bool = false;

    /// The registry of this scheduler's pools. A pool asks on first use, outside any pin.
    fn registry() -> &'static Registry<Self>;

    /// Calls `f` pinned, with the index of the processor.
    ///
    /// # Safety
    ///
    /// `f` must not pin again, allocate or run unknown code. Of this trait's methods it may call only
    /// the barriers and [`processor_is_pinned`](Self::processor_is_pinned). So an implementation need
    /// not allow for nesting.
    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R;

    /// As [`pinned`](Self::pinned), but free not to call `f`; the pool then uses `pinned`.
    ///
    /// It is inlined into each get and put. Override it to keep rare cases out of that code.
    ///
    /// # Safety
    ///
    /// As for `pinned`.
    #[inline(always)]
    unsafe fn try_pinned(f: impl FnOnce(usize)) {
        // SAFETY: the caller's promise.
        unsafe { Self::pinned(f) }
    }

    /// The frequent side of a pair of barriers. The pool never calls it, as it relies on the one that
    /// begins a pin.
    #[inline]
    fn light_barrier() {
        fence(SeqCst);
    }

    /// The rare side. It may fail, and the pool then skips a steal.
    #[must_use]
    fn heavy_barrier() -> bool {
        fence(SeqCst);
        true
    }

    /// Whether some thread is in a pin of `processor`, or `None` if the scheduler cannot tell. The pool
    /// asks from inside a pin, and only about a processor that has pinned before.
    ///
    /// An answer lets a processor take back its own objects with no atomic exchange, and lets a get
    /// skip the processors that have gone idle. It binds the scheduler to rule 4 above.
    #[inline]
    fn processor_is_pinned(processor: usize) -> Option<bool> {
        let _ = processor;
        None
    }

    /// The processors that can run at once. A pool asks on first use, outside any pin.
    ///
    /// After each rotation, it gives a private slot to that many processors, and to at least eight.
    fn cores() -> usize {
        1
    }

    /// Whether pooling is on unless [`Registry::set_pooling`] says otherwise. The first pool to be used
    /// asks, outside any pin.
    fn pooling_by_default() -> bool {
        true
    }

    /// Called outside any pin when a pool takes its first object since the last rotation. Threads that
    /// use the pool just then may call it too.
    ///
    /// It should not panic. If it does during a get, the object that the get had taken is leaked.
    fn pool_in_use() {}

    /// Called in its place by a [passive](crate::Policy::passive) pool. It should start no thread that
    /// the program has not asked for.
    fn passive_pool_in_use() {}

    /// Whether this thread may go on waiting for a destructor on another, which may use pools or ask
    /// for a rotation. A pool's drop asks again and again while it waits, outside any pin of its own.
    fn may_wait() -> bool {
        true
    }

    /// Called outside any pin after each cached object that an expiry, a `clear` or a pool's drop
    /// has dropped, and after each grown buffer that is freed for its age, on the thread that dropped it.
    /// It is the time to return memory to the system. A passive pool calls it only from the drop of an
    /// [`Expired`](crate::Expired).
    ///
    /// If it panics as a lease begins or ends, only the panic hook hears of that.
    fn object_dropped() {}

    /// Called outside any pin before the expired objects of one pool, or of one size class, are dropped.
    fn expiry_begins() {}
}

/// A scheduler that can pause all pins on request, which [`Pool::clear`](crate::Pool::clear) needs.
///
/// # Safety
///
/// Each pin, each rotation and each other call of the closure happens before or after the closure
/// given to [`exclusively`](Self::exclusively).
pub unsafe trait Exclusive: Scheduler {
    /// Calls `f` while no processor is pinned. `f` only swaps pointers.
    fn exclusively<R>(f: impl FnOnce() -> R) -> R;
}
