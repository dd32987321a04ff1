//! A setting that is on unless its variable or its setter turns it off.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use super::settings;

const UNREAD: u8 = 2;

/// An environment variable that is `on` or `off`, whatever the case and surrounding spaces.
///
/// It is read once. It counts as on if it is unset, empty or unusable, and an unusable value gives one
/// line on stderr.
///
/// # Examples
///
/// ```
/// use pool_runtime::embed::Switch;
///
/// static CACHING: Switch = Switch::new("MY_CACHING");
/// assert!(CACHING.is_on());
/// ```
#[derive(Debug)]
pub struct Switch {
    variable: &'static str,
    /// A `bool`, or `UNREAD`.
    state: AtomicU8,
    reported: AtomicBool,
}

impl Switch {
    /// A switch that has not read `variable` yet.
    #[must_use]
    pub const fn new(variable: &'static str) -> Self {
        Self {
            variable,
            state: AtomicU8::new(UNREAD),
            reported: AtomicBool::new(false),
        }
    }

    /// Reads the switch. It may allocate, until one call has returned.
    pub fn is_on(&self) -> bool {
        if self.state.load(Relaxed) == UNREAD {
            self.read_environment();
        }
        self.state.load(Relaxed) != 0
    }

    pub(crate) fn set(&self, on: bool) {
        self.state.store(on.into(), Relaxed);
    }

    #[cold]
    fn read_environment(&self) {
        let on = settings::read_quietly(self.variable, |value| match value {
            "on" => Some(true),
            "off" => Some(false),
            _ => None,
        });
        let on = on.unwrap_or_else(|value| {
            // Of threads that race here, only the first reports it.
            if !self.reported.swap(true, Relaxed) {
                settings::report_unusable(self.variable, &value, "`on` or `off`");
            }
            None
        });
        // A value that has been set meanwhile stands.
        let _ = (self.state).compare_exchange(UNREAD, on.unwrap_or(true).into(), Relaxed, Relaxed);
    }
}
