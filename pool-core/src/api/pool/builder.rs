//! Builds a pool from closures that capture.

use std::fmt;
use std::marker::PhantomData;

use super::policy::Closures;
use super::typed::{Constructor, TypedPool};
use super::{Policy, Pool};
use crate::base::scheduler::Scheduler;
use crate::limit::Limit;

/// The options of a [`Policy`], for values known only at run time. See [`Pool::builder`].
#[must_use = "call `build` to get the pool"]
pub struct Builder<T, S, F = fn() -> T> {
    constructor: Constructor<T, F>,
    policy: Policy<T>,
    closures: Closures<T>,
    _scheduler: PhantomData<fn(S) -> S>,
}

impl<T: Send + 'static, S: Scheduler, F> Builder<T, S, F> {
    pub(super) fn new(constructor: Constructor<T, F>) -> Self {
        Self {
            constructor,
            policy: Policy::new(),
            closures: Closures {
                reset: None,
                filter: None,
                size: None,
            },
            _scheduler: PhantomData,
        }
    }

    /// As [`Policy::reset`].
    pub fn reset(mut self, reset: impl Fn(&mut T) + Send + Sync + 'static) -> Self {
        self.closures.reset = Some(Box::new(reset));
        self
    }

    /// As [`Policy::filter`].
    pub fn filter(mut self, keep: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.closures.filter = Some(Box::new(keep));
        self
    }

    /// As [`Policy::max_idle`].
    ///
    /// # Panics
    ///
    /// If the builder has a limit already.
    #[track_caller]
    pub fn max_idle(mut self, objects: usize) -> Self {
        self.policy = self.policy.max_idle(objects);
        self
    }

    /// As [`Policy::max_idle_bytes`].
    ///
    /// # Panics
    ///
    /// If the builder has a limit already.
    #[track_caller]
    pub fn max_idle_bytes(
        mut self,
        bytes: usize,
        size: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        self.policy = self.policy.limited(Limit::Bytes(Limit::clamp(bytes)));
        self.closures.size = Some(Box::new(size));
        self
    }

    /// As [`Policy::min_idle`].
    pub fn min_idle(mut self, objects: usize) -> Self {
        self.policy = self.policy.min_idle(objects);
        self
    }

    /// As [`Policy::name`].
    pub fn name(mut self, name: &'static str) -> Self {
        self.policy = self.policy.name(name);
        self
    }

    /// As [`Policy::passive`].
    pub fn passive(mut self) -> Self {
        self.policy = self.policy.passive();
        self
    }

    /// The empty pool.
    #[must_use]
    pub fn build(self) -> Pool<T, S, F> {
        let Closures {
            reset,
            filter,
            size,
        } = &self.closures;
        let any = reset.is_some() || filter.is_some() || size.is_some();
        Pool {
            inner: TypedPool::new(self.policy, any.then(|| Box::new(self.closures))),
            constructor: self.constructor,
        }
    }
}

impl<T, S, F> fmt::Debug for Builder<T, S, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").finish_non_exhaustive()
    }
}
