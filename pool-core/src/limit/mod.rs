//! Layer 3: limits.
//!
//! A limit is a fixed amount of *credit*. Each unit is in exactly one place: free in the
//! [`Ledger`](ledger::Ledger), in a shard's [balance](allowance), attached to a cached object, or kept
//! by a private slot or a [shelf](shelf::Shelf) whose object a get has taken. An object is cached only
//! after its credit is paid, and keeps that credit until it is claimed. So the limit is never exceeded.

pub(crate) mod allowance;
pub(crate) mod ledger;
pub(crate) mod shelf;

use crate::base::sync::rarely;
use crate::queue::slot::{MAX_WEIGHT, Weight};

/// The largest limit. No cached object is heavier, so no sum of the two overflows.
pub(crate) const MAX_LIMIT: usize = MAX_WEIGHT;

/// What a pool may hold. No number is above [`MAX_LIMIT`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Limit {
    None,
    Objects(usize),
    Bytes(usize),
}

impl Limit {
    pub(crate) const fn clamp(number: usize) -> usize {
        if number < MAX_LIMIT {
            number
        } else {
            MAX_LIMIT
        }
    }

    #[inline]
    pub(crate) const fn credit(self) -> Option<Weight> {
        match self {
            Self::None => None,
            Self::Objects(credit) | Self::Bytes(credit) => Some(credit),
        }
    }
}

/// The weight of an object of this size, under a limit by bytes. No limit has room for the largest.
#[inline(always)]
pub(crate) fn weight_of(bytes: usize) -> Weight {
    if (1..=MAX_LIMIT + 1).contains(&bytes) {
        return bytes;
    }
    rarely();
    bytes.clamp(1, MAX_LIMIT + 1)
}
