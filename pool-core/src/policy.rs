//! What a pool does with an object that comes back, and how much it keeps.

use std::fmt;

use crate::ledger::MAX_LIMIT;
use crate::slot::{WEIGHTLESS, Weight};
use crate::sync::rarely;

/// The options of a pool, for [`Pool::with_policy`](crate::Pool::with_policy).
///
/// A returning object meets the filter, then the reset, then the limit. The functions run on the
/// returning thread, outside any pin. If one panics, the object is dropped.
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
    reset: Option<fn(&mut T)>,
    filter: Option<fn(&T) -> bool>,
    limit: Option<usize>,
    /// Present if the limit is in bytes.
    size: Option<fn(&T) -> usize>,
}

impl<T> Policy<T> {
    /// No reset, no filter and no limit.
    #[must_use]
    pub const fn new() -> Self {
        Self {
            reset: None,
            filter: None,
            limit: None,
            size: None,
        }
    }

    /// Calls `reset` on each object before it is cached.
    #[must_use]
    pub const fn reset(mut self, reset: fn(&mut T)) -> Self {
        self.reset = Some(reset);
        self
    }

    /// Drops each returning object for which `keep` gives `false`.
    #[must_use]
    pub const fn filter(mut self, keep: fn(&T) -> bool) -> Self {
        self.filter = Some(keep);
        self
    }

    /// Caches at most `objects` at a time, over all processors and both generations, and drops any
    /// more that come back. Zero turns pooling off.
    ///
    /// The limit is never exceeded: an expired object counts until it has been dropped. A pool whose
    /// processors keep competing for the last of it may refuse an object a little early.
    ///
    /// # Panics
    ///
    /// If the policy has a limit already. In a `static`, that is a compile-time error.
    #[must_use]
    #[track_caller]
    pub const fn max_idle(mut self, objects: usize) -> Self {
        assert!(
            self.limit.is_none(),
            "a pool takes one limit: `max_idle` or `max_idle_bytes`"
        );
        self.limit = Some(if objects < MAX_LIMIT {
            objects
        } else {
            MAX_LIMIT
        });
        self
    }

    /// As [`max_idle`](Self::max_idle), but limits the sum of the objects' sizes.
    ///
    /// `size` is called once, as an object comes back. An object counts for at least one byte.
    ///
    /// # Panics
    ///
    /// If the policy has a limit already. In a `static`, that is a compile-time error.
    #[must_use]
    #[track_caller]
    pub const fn max_idle_bytes(mut self, bytes: usize, size: fn(&T) -> usize) -> Self {
        self.size = Some(size);
        self.max_idle(bytes)
    }

    pub(crate) const fn route(&self) -> Route<T> {
        let only_limit = self.reset.is_none() && self.filter.is_none();
        Route {
            plain: only_limit && self.limit.is_none(),
            only_count: only_limit && self.limit.is_some() && self.size.is_none(),
            only_size: if only_limit { self.size } else { None },
        }
    }

    /// The credit of the pool's ledger.
    pub(crate) fn credit(&self) -> usize {
        self.limit.unwrap_or(0)
    }

    /// The limit, if it is a number of objects.
    pub(crate) fn max_objects(&self) -> Option<usize> {
        self.limit.filter(|_| self.size.is_none())
    }

    pub(crate) fn counts_bytes(&self) -> bool {
        self.size.is_some()
    }

    /// Runs the user's functions. Returns the object's weight, unless the filter refuses it.
    #[inline(always)]
    pub(crate) fn examine(&self, value: &mut T) -> Option<Weight> {
        if self.filter.is_some_and(|keep| !keep(value)) {
            return None;
        }
        if let Some(reset) = self.reset {
            reset(value);
        }
        Some(match self.size {
            Some(size) => weigh(size, value),
            None if self.limit.is_some() => 1,
            None => WEIGHTLESS,
        })
    }
}

#[inline(always)]
pub(crate) fn weigh<T>(size: fn(&T) -> usize, value: &T) -> Weight {
    let size = size(value);
    if (1..=MAX_LIMIT).contains(&size) {
        return size;
    }
    rarely();
    size.clamp(1, MAX_LIMIT + 1)
}

/// The policies that a put can apply by a shorter way. An enum would compile to a jump table.
pub(crate) struct Route<T> {
    pub(crate) plain: bool,
    pub(crate) only_count: bool,
    pub(crate) only_size: Option<fn(&T) -> usize>,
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

impl<T> fmt::Debug for Policy<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limit = if self.counts_bytes() {
            "max_idle_bytes"
        } else {
            "max_idle"
        };
        f.debug_struct("Policy")
            .field("reset", &self.reset.is_some())
            .field("filter", &self.filter.is_some())
            .field(limit, &self.limit)
            .finish()
    }
}
