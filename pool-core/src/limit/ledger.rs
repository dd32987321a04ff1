//! The part of a limit that all shards of a pool share.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Limit;
use crate::base::sync::AtomicUsize;
use crate::queue::slot::Weight;

pub(crate) struct Ledger {
    pub(crate) limit: Limit,
    /// Credit that no shard or object has. Releases pair with the acquire in `borrow`, so an object
    /// has been claimed before the next one takes its place.
    free: AtomicUsize,
    /// What is left of the part of the limit from which shards get their allowances.
    allowances: AtomicUsize,
}

impl Ledger {
    /// All allowances together get at most the limit divided by `allowance_divisor`.
    pub(crate) fn new(limit: Limit, allowance_divisor: usize) -> Self {
        let credit = limit.credit().unwrap_or(0);
        Self {
            limit,
            free: AtomicUsize::new(credit),
            allowances: AtomicUsize::new(credit / allowance_divisor),
        }
    }

    /// All the credit that there is, in a pool with a limit.
    #[inline]
    pub(crate) fn total(&self) -> Weight {
        self.limit.credit().unwrap_or(0)
    }

    #[inline]
    pub(crate) fn is_limited(&self) -> bool {
        self.limit.credit().is_some()
    }

    /// Takes `amount` of the free credit, if there is that much.
    #[inline]
    pub(crate) fn borrow(&self, amount: Weight) -> bool {
        let less = |free: usize| free.checked_sub(amount);
        !self.is_limited() || self.free.fetch_update(Acquire, Relaxed, less).is_ok()
    }

    #[inline]
    pub(crate) fn release(&self, amount: Weight) {
        if self.is_limited() {
            self.free.fetch_add(amount, Release);
        }
    }

    /// Takes `amount` of what is left for allowances, if there is that much.
    pub(super) fn grant(&self, amount: Weight) -> bool {
        let less = |left: usize| left.checked_sub(amount);
        self.allowances.fetch_update(Relaxed, Relaxed, less).is_ok()
    }

    pub(super) fn end_grant(&self, amount: Weight) {
        self.allowances.fetch_add(amount, Relaxed);
    }

    /// The credit that is not free, under a limit by bytes. Zero under any other.
    pub(crate) fn bytes_taken(&self) -> usize {
        match self.limit {
            Limit::Bytes(limit) => limit - self.free.load(Relaxed),
            _ => 0,
        }
    }
}
