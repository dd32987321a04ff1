//! The command line, and the inputs that it names.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Cursor, Read};

use super::log;
use super::stream::LONGEST_LINE;

pub fn usage() -> String {
    format!(
        r"usage: scan [--count-only] [--] [PATTERN [FILE]...]

Counts the lines of each FILE that match PATTERN.
Then it times the start of the input with and without pools, and reports on stderr.
With no FILE, or for `-`, it reads stdin. With no PATTERN, it searches a generated log.

  --count-only   leave out the timing and the report
  --             end the options, so that PATTERN may start with `-`

PATTERN has the regex crate's syntax and matches bytes: `.` is one byte, and classes are ASCII.
Most patterns count as in `LC_ALL=C grep -aEc`. The main differences are:
  - there are no back-references, `[[.x.]]` or `[[=x=]]`
  - a literal `{{` is written `\{{`
  - escapes such as `\d` and `\t` have a meaning
  - `?` after a repetition makes it lazy
  - `\`, `[`, `&&`, `--` and `~~` are special inside brackets

A line may have up to {} MiB.
The exit status is 0 if a line matched, 1 if none did, and 2 after an error.",
        LONGEST_LINE >> 20
    )
}

pub enum Request {
    Help,
    Scan(Options),
}

pub struct Options {
    pub pattern: Vec<u8>,
    pub inputs: Vec<Input>,
    pub reports: bool,
}

pub enum Input {
    File(OsString),
    Stdin,
    GeneratedLog,
}

impl Request {
    pub fn parse(mut arguments: impl Iterator<Item = OsString>) -> Result<Self, String> {
        let mut reports = true;
        let mut operands = Vec::new();
        while let Some(argument) = arguments.next() {
            match &*argument.to_string_lossy() {
                "-h" | "--help" => return Ok(Self::Help),
                "--count-only" => reports = false,
                "--" => operands.extend(&mut arguments),
                flag if flag.starts_with('-') && flag != "-" => {
                    return Err(format!("unknown option {flag}; see --help"));
                }
                _ => operands.push(argument),
            }
        }

        let (pattern, inputs) = match &operands[..] {
            [] => (OsStr::new(log::PATTERN), vec![Input::GeneratedLog]),
            [pattern] => (&**pattern, vec![Input::Stdin]),
            [pattern, names @ ..] => (
                &**pattern,
                names.iter().cloned().map(Input::named).collect(),
            ),
        };
        Ok(Self::Scan(Options {
            pattern: pattern.as_encoded_bytes().to_vec(),
            inputs,
            reports,
        }))
    }
}

impl Options {
    /// Whether the user gave no pattern and no input.
    pub fn is_demonstration(&self) -> bool {
        matches!(self.inputs[..], [Input::GeneratedLog])
    }
}

impl Input {
    fn named(name: OsString) -> Self {
        if name == "-" {
            Self::Stdin
        } else {
            Self::File(name)
        }
    }

    pub fn name(&self) -> &OsStr {
        match self {
            Self::File(path) => path,
            Self::Stdin => OsStr::new("(standard input)"),
            Self::GeneratedLog => OsStr::new("(generated log)"),
        }
    }

    pub fn open(&self) -> io::Result<Box<dyn Read>> {
        Ok(match self {
            Self::File(path) => Box::new(File::open(path)?),
            Self::Stdin => Box::new(io::stdin()),
            Self::GeneratedLog => Box::new(Cursor::new(log::generate())),
        })
    }
}
