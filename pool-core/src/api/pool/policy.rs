//! What a pool does with an object that comes back, and how much it keeps.

use std::fmt;

use crate::limit::Limit;
use crate::store::common::Options;

/// The options of a pool, for [`Pool::with_policy`](crate::Pool::with_policy).
///
/// A returning object meets the filter, then the reset, then the limit. The functions run on the
/// returning thread, outside any pin. If one panics, the object is dropped.
///
/// They are plain functions, so that a policy can be `const`. For closures that capture, use
/// [`Pool::builder`](crate::Pool::builder).
///
/// # Examples
///
/// ```
/// use ebbpool::{Policy, Pool};
///
/// static LINES: Pool<String> = Pool::with_policy(
///     String::new,
///     Policy::new()
///         .reset(String::clear)
///         .filter(|line| line.capacity() <= 64 << 10)
///         .max_idle_bytes(1 << 20, String::capacity),
/// );
///
/// LINES.lease().push_str("secret");
/// assert_eq!(*LINES.lease(), "");
/// ```
pub struct Policy<T> {
    pub(super) functions: Functions<T>,
    pub(super) options: Options,
}

/// What a policy runs on a returning object.
pub(super) struct Functions<T> {
    pub(super) reset: Option<fn(&mut T)>,
    pub(super) filter: Option<fn(&T) -> bool>,
    pub(super) size: Option<fn(&T) -> usize>,
}

type Boxed<F> = Option<Box<F>>;

/// A [`Builder`](crate::Builder)'s stand-ins for the [`Functions`].
pub(super) struct Closures<T> {
    pub(super) reset: Boxed<dyn Fn(&mut T) + Send + Sync>,
    pub(super) filter: Boxed<dyn Fn(&T) -> bool + Send + Sync>,
    pub(super) size: Boxed<dyn Fn(&T) -> usize + Send + Sync>,
}

impl<T> Policy<T> {
    /// No option: such a pool behaves as Go's does.
    #[must_use]
    pub const fn new() -> Self {
        Self {
            functions: Functions {
                reset: None,
                filter: None,
                size: None,
            },
            options: Options::NONE,
        }
    }

    /// Calls `reset` on each object before it is cached.
    #[must_use]
    pub const fn reset(mut self, reset: fn(&mut T)) -> Self {
        self.functions.reset = Some(reset);
        self
    }

    /// Drops each returning object for which `keep` gives `false`.
    ///
    /// As the first option, a closure needs its parameter's type, since nothing has named `T` yet:
    /// `Policy::new().filter(|it: &Vec<u8>| it.capacity() < 10)`.
    #[must_use]
    pub const fn filter(mut self, keep: fn(&T) -> bool) -> Self {
        self.functions.filter = Some(keep);
        self
    }

    /// Caches at most `objects` at a time, over all processors and both generations, and drops any
    /// more that come back. Zero turns pooling off.
    ///
    /// The limit is never exceeded: an expired object counts until it has been dropped. Busy threads each
    /// keep some room for their next puts, so the pool may refuse an object that would make it over three
    /// quarters full, or sooner if over eight threads use it. A limit below eight is exact.
    ///
    /// # Panics
    ///
    /// If the policy has a limit already. In a `static`, that is a compile-time error.
    #[must_use]
    #[track_caller]
    pub const fn max_idle(self, objects: usize) -> Self {
        self.limited(Limit::Objects(Limit::clamp(objects)))
    }

    /// As [`max_idle`](Self::max_idle), but limits the sum of the objects' sizes.
    ///
    /// `size` is called once, as an object comes back. An object counts for at least one byte. The pool's
    /// own queues do not count, and each thread keeps its queue at its largest until two collects have passed.
    ///
    /// # Panics
    ///
    /// If the policy has a limit already. In a `static`, that is a compile-time error.
    #[must_use]
    #[track_caller]
    pub const fn max_idle_bytes(mut self, bytes: usize, size: fn(&T) -> usize) -> Self {
        self.functions.size = Some(size);
        self.limited(Limit::Bytes(Limit::clamp(bytes)))
    }

    /// Has collects leave up to `objects` idle, where any thread can reach them, and drop the rest as
    /// usual. A limit wins over it. It constructs nothing: see [`prefill`](crate::Pool::prefill).
    ///
    /// With `usize::MAX` no collect ever touches the pool, so its destructors run only on the threads
    /// that use it, clear it or drop it.
    ///
    /// Such a pool has no private slots, which makes a hit slightly slower.
    ///
    /// # Examples
    ///
    /// ```
    /// use ebbpool::{Policy, Pool, runtime};
    ///
    /// static PARSERS: Pool<String> = Pool::with_policy(String::new, Policy::new().min_idle(2));
    ///
    /// PARSERS.prefill(10);
    /// runtime::collect();
    /// runtime::collect();
    /// assert_eq!(PARSERS.stats().idle, 2);
    /// ```
    #[must_use]
    pub const fn min_idle(mut self, objects: usize) -> Self {
        self.options.min_idle = objects;
        self
    }

    /// Lists the pool among the [named pools](crate::Registry::named_pools), from its first use until
    /// it is dropped. Names need not be unique.
    ///
    /// # Examples
    ///
    /// ```standalone_crate
    /// use ebbpool::{Policy, Pool};
    ///
    /// static LINES: Pool<String> = Pool::with_policy(String::new, Policy::new().name("lines"));
    ///
    /// drop(LINES.lease());
    /// assert_eq!(ebbpool::named_pools(), [("lines", LINES.stats())]);
    /// ```
    #[must_use]
    pub const fn name(mut self, name: &'static str) -> Self {
        self.options.name = Some(name);
        self
    }

    /// For a pool inside a library: using it starts no thread, opens no file and never trims the heap.
    ///
    /// Its objects still age whenever anything collects: the program's `collect()`, or a pacer that another
    /// pool has started or that the program has set a period for. Nothing else frees them, so give the
    /// pool a limit too.
    ///
    /// Nor does it register the process for Linux's `membarrier` call, which can take milliseconds. So gets
    /// and puts take memory fences until something else registers: the pacer, `runtime::set_barrier` or
    /// `runtime::stats`. The manual's page on performance measures what the fences cost.
    ///
    /// # Examples
    ///
    /// ```
    /// use ebbpool::{Policy, Pool};
    ///
    /// static SCRATCH: Pool<String> = Pool::with_policy(
    ///     String::new,
    ///     Policy::new().reset(String::clear).max_idle_bytes(1 << 20, String::capacity).passive(),
    /// );
    ///
    /// SCRATCH.lease().push_str("no thread has started");
    /// ```
    #[must_use]
    pub const fn passive(mut self) -> Self {
        self.options.is_passive = true;
        self
    }

    #[track_caller]
    pub(super) const fn limited(mut self, limit: Limit) -> Self {
        assert!(
            matches!(self.options.limit, Limit::None),
            "a pool takes one limit: `max_idle` or `max_idle_bytes`"
        );
        self.options.limit = limit;
        self
    }
}

impl<T> Default for Policy<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for Policy<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Policy<T> {}

impl<T> Clone for Functions<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Functions<T> {}

impl<T> fmt::Debug for Policy<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let summary = Summary {
            has_reset: self.functions.reset.is_some(),
            has_filter: self.functions.filter.is_some(),
            options: self.options,
        };
        summary.fmt(f)
    }
}

/// What `Debug` shows of a policy, whether that has functions or a builder's closures.
pub(super) struct Summary {
    pub(super) has_reset: bool,
    pub(super) has_filter: bool,
    pub(super) options: Options,
}

impl fmt::Debug for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limit = match self.options.limit {
            Limit::Bytes(_) => "max_idle_bytes",
            _ => "max_idle",
        };
        f.debug_struct("Policy")
            .field("name", &self.options.name)
            .field("reset", &self.has_reset)
            .field("filter", &self.has_filter)
            .field(limit, &self.options.limit.credit())
            .field("min_idle", &self.options.min_idle)
            .field("passive", &self.options.is_passive)
            .finish()
    }
}
