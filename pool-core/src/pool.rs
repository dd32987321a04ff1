//! The pool's public face.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::ledger::Ledger;
use crate::policy::{self, Route};
use crate::slot::{WEIGHTLESS, Weight};
use crate::store::{Entry, Handle, Store, Taken};
use crate::{Exclusive, Lease, OwnedLease, Policy, Scheduler, Stats, unwind};

/// A cache of interchangeable temporary objects, with a shard for each processor of `S`.
///
/// An object that nobody takes survives one collect and is dropped by the second. So a get may
/// return any object that was put, or a new one: keep nothing here whose identity matters.
///
/// `F` is the constructor. It, the [`Policy`] and the objects' destructors never run inside the
/// pool's own pin, so they may use pools and collect.
///
/// # Examples
///
/// ```
/// use ebbpool::Pool;
///
/// static BUFFERS: Pool<Vec<u8>> = Pool::new(Vec::new);
///
/// let mut buffer = BUFFERS.get();
/// buffer.clear();
/// buffer.extend_from_slice(b"hello");
/// BUFFERS.put(buffer);
/// ```
pub struct Pool<T: Send + 'static, S: Scheduler, F = fn() -> T> {
    handle: Handle<T, S>,
    route: Route<T>,
    policy: Policy<T>,
    constructor: F,
}

/// Stands for the constructor of a pool that has none: Go's nil `New`.
///
/// Such a pool has no `get`. See [`Pool::without_constructor`].
#[derive(Clone, Copy, Debug, Default)]
pub struct NoConstructor;

impl<T: Send + 'static, S: Scheduler> Pool<T, S, NoConstructor> {
    /// An empty pool that only gives back what was put.
    ///
    /// # Examples
    ///
    /// ```
    /// use ebbpool::{NoConstructor, Pool};
    ///
    /// static SPARES: Pool<String, NoConstructor> = Pool::without_constructor();
    /// assert_eq!(SPARES.try_get(), None);
    /// ```
    #[must_use]
    pub const fn without_constructor() -> Self {
        Self::with_policy(NoConstructor, Policy::new())
    }
}

impl<T: Send + 'static, S: Scheduler, F: Fn() -> T> Pool<T, S, F> {
    /// An empty pool that calls `constructor` on a miss. It allocates nothing until it is used.
    ///
    /// # Examples
    ///
    /// ```
    /// let size = 4096;
    /// let pages = ebbpool::Pool::new(move || vec![0_u8; size]);
    /// assert_eq!(pages.get().len(), 4096);
    /// ```
    #[must_use]
    pub const fn new(constructor: F) -> Self {
        Self::with_policy(constructor, Policy::new())
    }

    /// Takes a cached object, or constructs one. Go's `Get`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[must_use]
    pub fn get(&self) -> T {
        self.try_get_near().unwrap_or_else(|| self.get_far())
    }

    #[cold]
    #[inline(never)]
    fn get_far(&self) -> T {
        self.try_get_far().unwrap_or_else(&self.constructor)
    }

    /// As [`get`](Self::get), but the object goes back when the lease is dropped.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(String::new);
    /// pool.lease().push_str("kept");
    /// assert_eq!(pool.stats().idle, 1);
    /// ```
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn lease(&self) -> Lease<'_, T, S, F> {
        self.attach(self.get())
    }

    /// As [`lease`](Self::lease), but the lease keeps the pool alive instead of borrowing it.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = std::sync::Arc::new(ebbpool::Pool::new(String::new));
    /// let mut text = pool.lease_owned();
    /// std::thread::spawn(move || text.push('!')).join().unwrap();
    /// assert_eq!(pool.stats().idle, 1);
    /// ```
    #[inline]
    pub fn lease_owned(self: &Arc<Self>) -> OwnedLease<T, S, F> {
        OwnedLease::new(self.get(), Arc::clone(self))
    }

    /// Constructs `count` objects and caches them where every processor can reach them.
    ///
    /// It stops at the first that the policy refuses, and returns the number cached. They age like
    /// any others.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(|| vec![0_u8; 1024]);
    /// assert_eq!(pool.prefill(8), 8);
    /// ```
    pub fn prefill(&self, count: usize) -> usize {
        let add = |_: &usize| {
            self.examine((self.constructor)())
                .is_some_and(|(value, weight)| {
                    self.store().put(&mut Some(value), weight, Entry::Shared)
                })
        };
        (0..count).take_while(add).count()
    }
}

impl<T: Send + 'static, S: Scheduler, F> Pool<T, S, F> {
    /// An empty pool with a reset, a filter or a limit. `constructor` may be [`NoConstructor`].
    ///
    /// See [`Policy`] for an example.
    #[must_use]
    pub const fn with_policy(constructor: F, policy: Policy<T>) -> Self {
        Self {
            handle: Handle::new(),
            route: policy.route(),
            policy,
            constructor,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn store(&self) -> &Store<T, S> {
        let ledger = || Arc::new(Ledger::new(self.policy.credit()));
        self.handle.get_or_init(ledger)
    }

    /// Takes a cached object, if this processor can reach one. Go's `Get` without `New`.
    ///
    /// Each other processor may have one object in its private slot, out of reach.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[must_use]
    pub fn try_get(&self) -> Option<T> {
        self.try_get_near().or_else(|| self.try_get_far())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn try_get_near(&self) -> Option<T> {
        let mut found = None;
        self.handle.get()?.get_near(&mut found);
        found
    }

    #[inline(never)]
    fn try_get_far(&self) -> Option<T> {
        let mut found = None;
        self.store().get(&mut found);
        found
    }

    /// Takes a cached object, or calls a constructor that may fail.
    ///
    /// # Errors
    ///
    /// The error of `constructor`.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::without_constructor();
    /// let table = pool.get_or_try(|| {
    ///     let mut table = Vec::<u64>::new();
    ///     table.try_reserve(1 << 10).map(|()| table)
    /// })?;
    /// let table = pool.attach(table);
    /// assert!(table.capacity() >= 1 << 10);
    /// # Ok::<(), std::collections::TryReserveError>(())
    /// ```
    #[inline]
    pub fn get_or_try<E>(&self, constructor: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.try_get().map_or_else(constructor, Ok)
    }

    /// Caches `value`, or drops it if the policy refuses it. Go's `Put`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn put(&self, value: T) {
        if self.route.plain {
            self.put_weighed(value, WEIGHTLESS);
        } else {
            self.put_by_policy(value);
        }
    }

    /// As [`put`](Self::put), but small enough for the compiler to inline a lease's drop glue, which
    /// no attribute can force.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn put_from_drop(&self, value: T) {
        if self.route.plain {
            self.put_weighed(value, WEIGHTLESS);
        } else {
            self.put_by_policy_outlined(value);
        }
    }

    #[inline(never)]
    fn put_by_policy_outlined(&self, value: T) {
        self.put_by_policy(value);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put_by_policy(&self, value: T) {
        if self.route.only_count {
            return self.put_weighed(value, 1);
        }
        let weighed = match self.route.only_size {
            Some(size) => self.admit(value, |value| Some(policy::weigh(size, value))),
            None => self.examine(value),
        };
        if let Some((value, weight)) = weighed {
            self.put_weighed(value, weight);
        }
    }

    #[inline(never)]
    fn examine(&self, value: T) -> Option<(T, Weight)> {
        self.admit(value, |value| self.policy.examine(value))
    }

    /// Runs the user's functions. Gives the object back with its weight, or drops it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn admit(
        &self,
        mut value: T,
        check: impl FnOnce(&mut T) -> Option<Weight>,
    ) -> Option<(T, Weight)> {
        match unwind::guarded(|| check(&mut value)).flatten() {
            Some(weight) => Some((value, weight)),
            None => {
                self.store().refuse(&mut Some(value));
                None
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put_weighed(&self, value: T, weight: Weight) {
        let mut value = Some(value);
        if let Some(store) = self.handle.get() {
            store.put_near(&mut value, weight);
        }
        if let Some(value) = value {
            self.put_far(value, weight);
        }
    }

    #[cold]
    #[inline(never)]
    fn put_far(&self, value: T, weight: Weight) {
        self.store().put(&mut Some(value), weight, Entry::Any);
    }

    /// Wraps `value` in a lease, which puts it in this pool when dropped.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn attach(&self, value: T) -> Lease<'_, T, S, F> {
        Lease::new(value, self)
    }

    /// Drops every cached object, on every processor and in both generations, before it returns.
    ///
    /// All pools of `S` pause for the time of two pointer swaps. Objects on lease still come back,
    /// and any that a collect has already expired are left for it to drop.
    ///
    /// # Panics
    ///
    /// If a destructor does, once the other objects are dropped. With ebbpool's scheduler, also if the
    /// kernel has begun to refuse `membarrier`; the pool is then unchanged.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(String::new);
    /// pool.prefill(3);
    /// pool.clear();
    /// assert_eq!(pool.try_get(), None);
    /// ```
    pub fn clear(&self)
    where
        S: Exclusive,
    {
        if self.handle.get().is_some() {
            // SAFETY: no pin or rotation overlaps the closure.
            Taken::drop_all([S::exclusively(|| unsafe { self.handle.take() })]);
        }
    }

    /// Reads the pool's counters, without stopping the world.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(String::new);
    /// drop(pool.lease());
    /// assert_eq!((pool.stats().misses, pool.stats().idle), (1, 1));
    /// ```
    #[must_use]
    pub fn stats(&self) -> Stats {
        let Some(store) = self.handle.get() else {
            return Stats::default();
        };
        let mut stats = store.ledger.stats();
        // An object that moves during the count may be seen twice.
        stats.idle = (store.len()).min(self.policy.max_objects().unwrap_or(usize::MAX));
        if self.policy.counts_bytes() {
            stats.idle_bytes = store.ledger.in_objects();
        }
        stats
    }
}

/// A pool that constructs with `T::default`.
impl<T: Default + Send + 'static, S: Scheduler> Default for Pool<T, S> {
    fn default() -> Self {
        Self::new(T::default)
    }
}

// No panic leaves the pool's own state half changed.
impl<T: Send + 'static, S: Scheduler, F: UnwindSafe> UnwindSafe for Pool<T, S, F> {}
impl<T: Send + 'static, S: Scheduler, F: RefUnwindSafe> RefUnwindSafe for Pool<T, S, F> {}

impl<T: Send + 'static, S: Scheduler, F> fmt::Debug for Pool<T, S, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("policy", &self.policy)
            .finish_non_exhaustive()
    }
}
