//! A pool's options, in the form in which a put applies them.

use std::sync::Arc;

use super::Policy;
use crate::base::sync::rarely;
use crate::cache::Settings;
use crate::limit::{Ledger, Limit, MAX_LIMIT};
use crate::queue::slot::{WEIGHTLESS, Weight};

type Boxed<F> = Option<Box<F>>;

/// A [`Builder`](crate::Builder)'s stand-ins for the functions of a [`Policy`].
pub(super) struct Closures<T> {
    pub(super) reset: Boxed<dyn Fn(&mut T) + Send + Sync>,
    pub(super) filter: Boxed<dyn Fn(&T) -> bool + Send + Sync>,
    pub(super) size: Boxed<dyn Fn(&T) -> usize + Send + Sync>,
}

pub(super) struct Rules<T> {
    /// Whether a put has nothing to apply.
    pub(super) plain: bool,
    /// The reset, if it is all that a put has to apply.
    pub(super) only_reset: Option<fn(&mut T)>,
    pub(super) policy: Policy<T>,
    closures: Option<Box<Closures<T>>>,
}

impl<T> Rules<T> {
    pub(super) const fn new(policy: Policy<T>, closures: Option<Box<Closures<T>>>) -> Self {
        let at_most_reset =
            closures.is_none() && policy.filter.is_none() && matches!(policy.limit, Limit::None);
        Self {
            plain: at_most_reset && policy.reset.is_none(),
            only_reset: if at_most_reset { policy.reset } else { None },
            policy,
            closures,
        }
    }

    /// Runs the user's functions. Returns the object's weight, unless the filter refuses it.
    #[inline(always)]
    pub(super) fn examine(&self, value: &mut T) -> Option<Weight> {
        let Policy {
            filter,
            reset,
            size,
            ..
        } = self.policy;
        match self.closures.as_deref() {
            None => self.apply(value, filter, reset, size),
            Some(it) => self.apply(
                value,
                it.filter.as_deref(),
                it.reset.as_deref(),
                it.size.as_deref(),
            ),
        }
    }

    #[inline(always)]
    fn apply(
        &self,
        value: &mut T,
        filter: Option<impl Fn(&T) -> bool>,
        reset: Option<impl Fn(&mut T)>,
        size: Option<impl Fn(&T) -> usize>,
    ) -> Option<Weight> {
        if filter.is_some_and(|keep| !keep(value)) {
            return None;
        }
        if let Some(reset) = reset {
            reset(value);
        }
        Some(match (size.map(|size| size(value)), self.policy.limit) {
            (Some(size @ 1..=MAX_LIMIT), _) => size,
            (Some(size), _) => (rarely(), size.clamp(1, MAX_LIMIT + 1)).1,
            (None, Limit::None) => WEIGHTLESS,
            (None, _) => 1,
        })
    }
}

impl<T> Settings for Rules<T> {
    fn ledger(&self) -> Arc<Ledger> {
        Arc::new(Ledger::new(self.policy.limit, self.policy.name))
    }

    fn min_idle(&self) -> usize {
        self.policy.min_idle
    }
}
