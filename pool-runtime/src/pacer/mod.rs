//! Decides when to collect.

/// Tells the pacer that something is held which a cycle should age.
pub fn arm() {}

pub(crate) fn disarm() {}

pub(crate) fn around_release(work: impl FnOnce()) {
    work();
}

pub(crate) fn resume() {}
