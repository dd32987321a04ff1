//! Reads settings from the environment, and reports problems on stderr.

use std::io::Write;
use std::{env, fmt, io};

/// Parses the variable `name`, trimmed and in lower case. `None` means that the default applies.
///
/// An unusable value is reported on each call, so call this once for each variable.
pub(crate) fn read<T>(
    name: &str,
    accepted: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Option<T> {
    read_quietly(name, parse).unwrap_or_else(|value| {
        report_unusable(name, &value, accepted);
        None
    })
}

/// As [`read`], but hands an unusable value back.
pub(crate) fn read_quietly<T>(
    name: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<Option<T>, String> {
    let raw = env::var_os(name).unwrap_or_default();
    let raw = raw.to_string_lossy();
    match raw.trim() {
        "" => Ok(None),
        value => match parse(&value.to_lowercase()) {
            Some(parsed) => Ok(Some(parsed)),
            None => Err(value.to_owned()),
        },
    }
}

pub(crate) fn report_unusable(name: &str, value: &str, accepted: &str) {
    report(format_args!(
        "ignoring {name}={value:?}: expected {accepted}"
    ));
}

/// Prints one line on stderr. Unlike `eprintln!`, it does not panic when stderr is closed.
pub(crate) fn report(message: fmt::Arguments<'_>) {
    let line = format!("ebbpool: {message}\n");
    // There is nowhere left to report a failure.
    let _ = io::stderr().write_all(line.as_bytes());
}
