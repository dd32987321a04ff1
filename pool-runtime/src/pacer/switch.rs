//! A setting that is on unless its variable or its setter turns it off.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use crate::base::settings;

const UNREAD: u8 = 2;

pub(super) struct Switch {
    variable: &'static str,
    /// A `bool`, or `UNREAD`.
    state: AtomicU8,
    reported: AtomicBool,
}

impl Switch {
    pub(super) const fn new(variable: &'static str) -> Self {
        Self {
            variable,
            state: AtomicU8::new(UNREAD),
            reported: AtomicBool::new(false),
        }
    }

    /// It may allocate, until one call has returned.
    pub(super) fn is_on(&self) -> bool {
        if self.state.load(Relaxed) == UNREAD {
            self.read_environment();
        }
        self.state.load(Relaxed) != 0
    }

    pub(super) fn set(&self, on: bool) {
        self.state.store(on.into(), Relaxed);
    }

    #[cold]
    fn read_environment(&self) {
        // Of threads that race here, only the first reports an unusable value.
        let on = if self.reported.swap(true, Relaxed) {
            settings::read_quietly(self.variable, |value| Some(value != "off")).unwrap_or(None)
        } else {
            settings::switch(self.variable)
        };
        // A value that has been set meanwhile stands.
        let _ = (self.state).compare_exchange(UNREAD, on.unwrap_or(true).into(), Relaxed, Relaxed);
    }
}
