//! Applies a pool's rules to a returning object, on its way to the cache.

use super::Pool;
use crate::Scheduler;
use crate::base::own::Own;
use crate::base::unwind;
use crate::generation::shard::Entry;
use crate::queue::slot::{WEIGHTLESS, Weight};

impl<T: Send + 'static, S: Scheduler, F> Pool<T, S, F> {
    /// For an object that may be in registers. It leaves them only on the way to a call.
    #[inline(always)]
    pub(super) fn put_inlined(&self, value: Own<'_, T>) {
        if !self.rules.plain {
            return value.spill(
                #[inline(always)]
                |value| self.put_by_rules(value),
            );
        }
        let cold = |value: Own<'_, T>| _ = self.put_cold(value, WEIGHTLESS, Entry::Any);
        (self.cache).put(
            value,
            WEIGHTLESS,
            #[inline(always)]
            |value| value.spill(cold),
        );
    }

    /// One call, to code that has only the steps which these rules need.
    #[inline(always)]
    pub(super) fn put_by_rules(&self, value: Own<'_, T>) {
        match self.rules.fixed_weight {
            WEIGHTLESS => self.put_reset::<WEIGHTLESS>(value),
            1 => self.put_reset::<1>(value),
            _ => self.put_examined(value),
        }
    }

    #[inline(never)]
    fn put_reset<const WEIGHT: Weight>(&self, mut value: Own<'_, T>) {
        let reset = self.rules.policy.reset;
        match reset.map_or(Some(()), |reset| unwind::guarded(|| reset(&mut value))) {
            Some(()) => self.admit(value, WEIGHT),
            None => _ = self.refuse(value),
        }
    }

    #[inline(never)]
    fn put_examined(&self, mut value: Own<'_, T>) {
        match self.rules.examine(&mut value) {
            Some(weight) => self.admit(value, weight),
            None => _ = self.refuse(value),
        }
    }

    #[inline(always)]
    fn admit(&self, value: Own<'_, T>, weight: Weight) {
        (self.cache).put(value, weight, |it| {
            _ = self.put_cold(it, weight, Entry::Any)
        });
    }

    /// Returns whether the object was cached.
    #[cold]
    #[inline(never)]
    pub(super) fn put_cold(&self, value: Own<'_, T>, weight: Weight, entry: Entry) -> bool {
        let put = self.cache.put_cold(&self.rules, value, weight, entry);
        put.map_or_else(|value| self.refuse(value), |()| true)
    }

    /// Returns `false`, as the object was not cached.
    #[cold]
    #[inline(never)]
    pub(super) fn refuse(&self, value: Own<'_, T>) -> bool {
        self.cache.store(&self.rules).refuse(value);
        false
    }
}
