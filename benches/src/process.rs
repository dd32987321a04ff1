//! Runs the processes that take samples.

use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Named measurements. A name may occur many times.
pub type Samples = Vec<(String, f64)>;

/// Settings that would make a contender differ from what a user gets by default.
const CLEARED: [&str; 7] = [
    "EBBPOOL_AUTO_COLLECT",
    "EBBPOOL_BARRIER",
    "EBBPOOL_WORKERS",
    "GODEBUG",
    "GOGC",
    "GOMAXPROCS",
    "GOMEMLIMIT",
];

/// Runs `command` with default settings, except those that it sets, and returns what it prints.
pub fn output(command: &mut Command) -> Result<String> {
    for name in CLEARED {
        if command.get_envs().all(|(set, _)| set != name) {
            command.env_remove(name);
        }
    }
    let output = command
        .output()
        .with_context(|| format!("cannot start {command:?}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{command:?} failed ({}):\n{errors}",
        output.status
    );
    Ok(String::from_utf8(output.stdout)?)
}

/// Runs `command` as [`output`] does, and reads a name and a number from each line.
pub fn samples(command: &mut Command) -> Result<Samples> {
    let parse = |line: &str| {
        let (name, value) = line.split_once(' ')?;
        Some((name.to_owned(), value.parse().ok()?))
    };
    let text = output(command)?;
    let samples: Option<Samples> = text.lines().map(parse).collect();
    samples.with_context(|| format!("{command:?} printed something else than samples:\n{text}"))
}
