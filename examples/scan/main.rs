//! Counts the lines that match a pattern, and shows what a pool saves.
//!
//! The pattern has the regex crate's syntax, and matches bytes rather than UTF-8 characters.
//!
//! ```text
//! cargo run --release --example scan -- [PATTERN [FILE]...]
//! ```
//!
//! The pool is in `search.rs`, and the tasks are in `stream.rs`.

#[path = "../common/mod.rs"]
mod common;
mod compare;
pub mod log;
mod mistakes;
mod options;
mod pattern;
mod report;
mod sample;
mod search;
mod stream;

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use compare::compare;
use options::{Options, Request};
use sample::Sample;
use search::{Method, Searcher};

// The exit statuses are grep's.
const SUCCESS: u8 = 0;
const NO_MATCH: u8 = 1;
const FAILURE: u8 = 2;

fn main() -> ExitCode {
    run(env::args_os().skip(1)).into()
}

/// Returns the exit status.
pub fn run(arguments: impl Iterator<Item = OsString>) -> u8 {
    let status = Request::parse(arguments).and_then(|request| match request {
        Request::Help => print(options::usage().as_bytes()).map(|()| SUCCESS),
        Request::Scan(options) => scan(&options),
    });
    status.unwrap_or_else(|problem| {
        complain(&problem);
        FAILURE
    })
}

/// Prints a count for each input, and then the report. An input that fails does not stop the rest.
fn scan(options: &Options) -> Result<u8, String> {
    let regex = pattern::compile(&options.pattern)?;
    let searcher = Arc::new(Searcher::new(&regex, Method::Ebbpool));
    let mut sample = Sample::default();
    let (mut matched, mut failed) = (false, false);

    for input in &options.inputs {
        let count = input
            .open()
            .and_then(|reader| stream::count(&searcher, reader, |block| sample.add(block)));
        match count {
            Ok(count) => {
                matched |= count > 0;
                let mut line = Vec::new();
                if options.inputs.len() > 1 {
                    line.extend(input.name().as_encoded_bytes());
                    line.push(b':');
                }
                line.extend(count.to_string().bytes());
                print(&line)?;
            }
            Err(error) => {
                failed = true;
                let name = input.name().to_string_lossy();
                complain(&format!("cannot read {name}: {error}"));
            }
        }
    }
    if failed {
        return Ok(FAILURE);
    }

    drop(searcher);
    if options.reports {
        if options.is_demonstration() {
            let (lines, pattern) = (log::LINES, log::PATTERN);
            tell(&format!(
                "That many of a generated log's {lines} lines match '{pattern}'."
            ));
        }
        match compare(&regex, &sample) {
            Ok(comparison) => tell(&format!("\n{comparison}")),
            Err(reason) => tell(&format!("Nothing was timed, because {reason}.")),
        }
    }
    Ok(if matched { SUCCESS } else { NO_MATCH })
}

fn print(line: &[u8]) -> Result<(), String> {
    io::stdout()
        .write_all(&[line, b"\n"].concat())
        .map_err(|error| format!("cannot print: {error}"))
}

/// Writes to stderr, so that stdout holds only the counts.
fn tell(text: &str) {
    // If stderr is closed, there is nowhere left to say so.
    let _ = writeln!(io::stderr(), "{text}");
}

/// Keeps to one line, even if `problem` quotes a name with a newline in it.
fn complain(problem: &str) {
    tell(&format!("scan: {}", problem.replace('\n', "\\n")));
}
