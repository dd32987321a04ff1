//! A pool's options, in the form in which a put applies them.

use std::sync::Arc;

use super::Policy;
use crate::base::sync::rarely;
use crate::base::unwind;
use crate::limit::{Ledger, Limit, MAX_LIMIT};
use crate::queue::slot::{WEIGHTLESS, Weight};
use crate::store::Settings;

const EXAMINE: Weight = Weight::MAX;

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
    /// Every object's weight, if a put has nothing else to apply but the policy's reset. Otherwise
    /// [`EXAMINE`].
    pub(super) fixed_weight: Weight,
    pub(super) policy: Policy<T>,
    closures: Option<Box<Closures<T>>>,
}

impl<T> Rules<T> {
    pub(super) const fn new(policy: Policy<T>, closures: Option<Box<Closures<T>>>) -> Self {
        let fixed_weight = match policy.limit {
            _ if closures.is_some() || policy.filter.is_some() => EXAMINE,
            Limit::None => WEIGHTLESS,
            Limit::Objects(_) => 1,
            Limit::Bytes(_) => EXAMINE,
        };
        Self {
            plain: fixed_weight == WEIGHTLESS && policy.reset.is_none(),
            fixed_weight,
            policy,
            closures,
        }
    }

    /// Runs the user's functions. Returns the object's weight, unless the filter refuses it.
    #[inline(always)]
    pub(super) fn examine(&self, value: &mut T) -> Option<Weight> {
        let policy = &self.policy;
        let verdict = unwind::guarded(
            #[inline(always)]
            || match self.closures.as_deref() {
                None => self.apply(value, &policy.filter, &policy.reset, &policy.size),
                Some(it) => self.apply(value, &it.filter, &it.reset, &it.size),
            },
        );
        verdict.flatten()
    }

    #[inline(always)]
    fn apply(
        &self,
        value: &mut T,
        filter: &Option<impl Fn(&T) -> bool>,
        reset: &Option<impl Fn(&mut T)>,
        size: &Option<impl Fn(&T) -> usize>,
    ) -> Option<Weight> {
        if filter.as_ref().is_some_and(|keep| !keep(value)) {
            return None;
        }
        if let Some(reset) = reset {
            reset(value);
        }
        let Some(size) = size else {
            return Some(self.policy.limit.credit().map_or(WEIGHTLESS, |_| 1));
        };
        let size = size(value);
        if (1..=MAX_LIMIT).contains(&size) {
            return Some(size);
        }
        rarely();
        Some(size.clamp(1, MAX_LIMIT + 1))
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
