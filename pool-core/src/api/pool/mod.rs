//! [`Pool`], its options and its leases.

mod builder;
mod lease;
mod moving;
mod policy;
mod typed;
mod untyped;

use std::fmt;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::stats::Stats;
pub use builder::Builder;
pub use lease::{Lease, OwnedLease};
use moving::Moving;
pub use policy::Policy;
use typed::{Constructor, TypedPool};

/// A cache of interchangeable temporary objects, with a shard for each processor of `S`.
///
/// An object that nobody takes survives one collect and is dropped by the second. So a get may
/// return any object that was put, or a new one: keep nothing here whose identity matters.
///
/// A put *happens before* the get that returns its object, so that get sees all that was written before
/// the put.
///
/// `F` is the constructor. It, the [`Policy`] and the objects' destructors never run inside the
/// pool's own pin, so they may use pools and collect.
///
/// Dropping the pool drops its objects, and waits for any that a collect on another thread is
/// dropping. So no destructor runs afterwards, and none may wait for the thread that drops its pool.
/// The drop does not wait where that could deadlock: in a cleanup hook, in a pin that is holding up a
/// collect, or in an expiring object's destructor while another such drop is waiting.
///
/// # Examples
///
/// ```
/// use ebbpool::{Policy, Pool};
///
/// static BUFFERS: Pool<Vec<u8>> = Pool::with_policy(Vec::new, Policy::new().reset(Vec::clear));
///
/// let mut buffer = BUFFERS.lease();
/// buffer.extend_from_slice(b"hello");
/// drop(buffer); // cleared, and back in the pool
/// ```
pub struct Pool<T: Send + 'static, S: Scheduler, F = fn() -> T> {
    inner: TypedPool<T, S>,
    constructor: Constructor<T, F>,
}

/// Stands for the constructor of a pool that has none: Go's nil `New`.
///
/// Such a pool has no `get`. See [`Pool::without_constructor`].
#[derive(Clone, Copy, Debug, Default)]
pub struct NoConstructor;

/// # Leasing and getting
// On an alias's page rustdoc sorts the blocks by their headers, so `R` for `S` keeps this one first.
impl<T: Send + 'static, R: Scheduler, F: Fn() -> T> Pool<T, R, F> {
    /// An empty pool that calls `constructor` on a miss. It allocates nothing until it is used.
    ///
    /// Each function and closure has a type of its own, and `F` takes that type unless you name
    /// another. So to pass the pool as a `&Pool<String>`, write that type where you make it. For a
    /// closure that captures, use [`builder`](Self::builder), which gives the same type.
    ///
    /// # Examples
    ///
    /// ```
    /// use ebbpool::Pool;
    ///
    /// fn work(pool: &Pool<String>) {
    ///     pool.lease().push('!');
    /// }
    ///
    /// let pool: Pool<String> = Pool::new(String::new);
    /// work(&pool);
    /// ```
    #[must_use]
    pub const fn new(constructor: F) -> Self {
        Self::with_policy(constructor, Policy::new())
    }

    /// Takes a cached object, or constructs one. It goes back when the lease is dropped.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(String::new);
    /// pool.lease().push_str("kept");
    /// assert_eq!(pool.stats().idle, 1);
    /// ```
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn lease(&self) -> Lease<'_, T, R, F> {
        self.attach(self.get())
    }

    /// As [`lease`](Self::lease), but the lease keeps the pool alive instead of borrowing it.
    ///
    /// Each such lease updates the `Arc`'s count twice, and threads that do so at once slow one
    /// another several times over. Where that matters, use `lease` on a `static` pool or on one from
    /// [`Box::leak`], whose leases are `'static` too. Or clone the `Arc` once for a task, and lease
    /// from that.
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
    pub fn lease_owned(self: &Arc<Self>) -> OwnedLease<T, R, F> {
        self.attach_owned(self.get())
    }

    /// Takes a cached object, or constructs one. Go's `Get`. Give it back with [`put`](Self::put).
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[must_use]
    pub fn get(&self) -> T {
        let mut value = MaybeUninit::uninit();
        if const { size_of::<T>() <= 256 } {
            self.inner.get(&mut value, &self.constructor);
        } else {
            self.get_large(&mut value);
        }
        // SAFETY: it has just been filled.
        unsafe { value.assume_init() }
    }

    /// The optimiser hands a call the object's final place, but would copy it there after inlined code.
    /// That is a copy between neighbouring locals, at which `rep movsb` can be thirty times slower.
    #[inline(never)]
    fn get_large(&self, out: &mut MaybeUninit<T>) {
        self.inner.get(out, &self.constructor);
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
            let mut value = ManuallyDrop::new(self.count_new(self.constructor.call()));
            // SAFETY: it is not used again.
            self.inner
                .put_for_everyone(unsafe { Moving::new(&mut value) })
        };
        (0..count).take_while(add).count()
    }
}

/// # Options known at run time
impl<T: Send + 'static, S: Scheduler> Pool<T, S> {
    /// Starts a pool whose constructor, reset, filter and size function may capture. Its type is plain
    /// `Pool<T>`, so it fits a struct field.
    ///
    /// # Examples
    ///
    /// ```
    /// use ebbpool::Pool;
    ///
    /// struct State {
    ///     bodies: Pool<Vec<u8>>,
    /// }
    ///
    /// let size = 4096; // from a configuration file
    /// let bodies = Pool::builder(move || Vec::with_capacity(size))
    ///     .reset(Vec::clear)
    ///     .filter(move |body| body.capacity() <= 16 * size)
    ///     .build();
    /// let state = std::sync::Arc::new(State { bodies });
    /// assert!(state.bodies.lease().capacity() >= size);
    /// ```
    pub fn builder(constructor: impl Fn() -> T + Send + Sync + 'static) -> Builder<T, S> {
        Builder::new(Constructor::Boxed(Box::new(constructor)))
    }
}

/// # Any pool
impl<T: Send + 'static, S: Scheduler, F> Pool<T, S, F> {
    /// An empty pool with a reset, a filter, a limit, a minimum or a name. `constructor` may be
    /// [`NoConstructor`].
    ///
    /// See [`Policy`] for an example.
    #[must_use]
    pub const fn with_policy(constructor: F, policy: Policy<T>) -> Self {
        Self {
            inner: TypedPool::new(policy, None),
            constructor: Constructor::Typed(constructor),
        }
    }

    /// Caches `value`, or drops it if the policy refuses it. Go's `Put`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn put(&self, value: T) {
        let mut value = ManuallyDrop::new(value);
        // SAFETY: it is not used again.
        self.inner.put(unsafe { Moving::new(&mut value) });
    }

    /// Takes a cached object, if this processor can reach one. Go's `Get` without `New`.
    ///
    /// Some other processors may each have one object in a private slot, out of reach. To take them all,
    /// use [`drain`](Self::drain).
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[must_use]
    pub fn try_get(&self) -> Option<T> {
        let mut value = MaybeUninit::uninit();
        if !self.inner.try_get(&mut value) {
            return None;
        }
        // SAFETY: it has just been filled.
        Some(unsafe { value.as_ptr().read() })
    }

    /// Takes a cached object, or calls a constructor that may fail. For an owned lease of it, follow
    /// with [`attach_owned`](Self::attach_owned).
    ///
    /// # Errors
    ///
    /// The error of `constructor`.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = std::sync::Arc::new(ebbpool::Pool::without_constructor());
    /// let table = pool.get_or_try(|| {
    ///     let mut table = Vec::<u64>::new();
    ///     table.try_reserve(1 << 10).map(|()| table)
    /// })?;
    /// let table = pool.attach_owned(table);
    /// assert!(table.capacity() >= 1 << 10);
    /// # Ok::<(), std::collections::TryReserveError>(())
    /// ```
    #[inline]
    pub fn get_or_try<E>(&self, constructor: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.try_get()
            .map_or_else(|| Ok(self.count_new(constructor()?)), Ok)
    }

    /// As [`try_get`](Self::try_get), but the object goes back when the lease is dropped.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::without_constructor();
    /// assert!(pool.try_lease().is_none());
    /// pool.put(String::from("spare"));
    /// assert_eq!(*pool.try_lease().unwrap(), "spare");
    /// ```
    #[inline]
    #[must_use]
    pub fn try_lease(&self) -> Option<Lease<'_, T, S, F>> {
        Some(self.attach(self.try_get()?))
    }

    /// As [`get_or_try`](Self::get_or_try), but the object goes back when the lease is dropped.
    ///
    /// # Errors
    ///
    /// The error of `constructor`.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::without_constructor();
    /// let table = pool.lease_or_try(|| {
    ///     let mut table = Vec::<u64>::new();
    ///     table.try_reserve(1 << 10).map(|()| table)
    /// })?;
    /// assert!(table.capacity() >= 1 << 10);
    /// # Ok::<(), std::collections::TryReserveError>(())
    /// ```
    #[inline]
    pub fn lease_or_try<E>(
        &self,
        constructor: impl FnOnce() -> Result<T, E>,
    ) -> Result<Lease<'_, T, S, F>, E> {
        Ok(self.attach(self.get_or_try(constructor)?))
    }

    /// Drops an object that the pool handed out, and counts a refusal.
    fn discard(&self, value: T) {
        let mut value = ManuallyDrop::new(value);
        // SAFETY: it is not used again.
        self.inner.refuse(unsafe { Moving::new(&mut value) });
    }

    /// Counts an object that was made other than in a miss of `get`.
    #[inline(always)]
    fn count_new(&self, value: T) -> T {
        self.inner.untyped.count_new();
        value
    }

    /// Wraps `value` in a lease, which puts it in this pool when dropped.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn attach(&self, value: T) -> Lease<'_, T, S, F> {
        Lease::new(value, self)
    }

    /// As [`attach`](Self::attach), but the lease keeps the pool alive instead of borrowing it.
    #[inline]
    pub fn attach_owned(self: &Arc<Self>, value: T) -> OwnedLease<T, S, F> {
        OwnedLease::new(value, Arc::clone(self))
    }

    /// Drops every cached object, on every processor and the minimum too, before it returns.
    ///
    /// All pools of `S` pause for the time of a few pointer swaps. Objects on lease still come back,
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
        self.inner.untyped.clear();
    }

    /// As [`clear`](Self::clear), but returns the objects, in no particular order. Unlike a loop of
    /// [`try_get`](Self::try_get), it reaches those that other threads keep to themselves.
    ///
    /// They no longer count as [in use](Stats::in_use).
    ///
    /// A pool may drop objects at any time. So for accumulators, none of which may be lost, it needs
    /// [`min_idle(usize::MAX)`](Policy::min_idle), no limit or filter, and pooling on: with
    /// `EBBPOOL_POOLING=off`, each is dropped as it comes back. A smaller minimum will not do, as a drain
    /// leaves the objects that a collect is just working on to be dropped.
    ///
    /// # Panics
    ///
    /// With ebbpool's scheduler, if the kernel has begun to refuse `membarrier`. The pool is then unchanged.
    ///
    /// # Examples
    ///
    /// ```
    /// use ebbpool::{Policy, Pool};
    ///
    /// let sums = Pool::with_policy(|| 0, Policy::new().min_idle(usize::MAX));
    /// std::thread::scope(|scope| {
    ///     for _ in 0..4 {
    ///         scope.spawn(|| *sums.lease() += 10);
    ///     }
    /// });
    /// assert_eq!(sums.drain().iter().sum::<u32>(), 40);
    /// ```
    #[must_use = "`clear` drops the objects"]
    pub fn drain(&self) -> Vec<T>
    where
        S: Exclusive,
    {
        self.inner.drain()
    }

    /// Reads the pool's counters, without stopping the world.
    ///
    /// # Examples
    ///
    /// ```
    /// let pool = ebbpool::Pool::new(String::new);
    /// drop(pool.lease());
    /// drop(pool.lease());
    /// let stats = pool.stats();
    /// assert_eq!((stats.hits, stats.misses, stats.idle), (1, 1, 1));
    /// ```
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.inner.untyped.stats()
    }
}

/// # Without a constructor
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

    /// As [`builder`](Pool::builder), for a pool that only gives back what was put.
    pub fn builder_without_constructor() -> Builder<T, S, NoConstructor> {
        Builder::new(Constructor::Typed(NoConstructor))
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
            .field("policy", &self.inner.policy())
            .finish_non_exhaustive()
    }
}
