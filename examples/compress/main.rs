//! A parallel gzip that shows what a pool does: reuse, survival of one collect, and release.
//!
//! ```text
//! cargo run --release --example compress -- [FILE] [-o OUT.gz]
//! ```
//!
//! The pools and the tasks are in `gzip.rs`.

mod gzip;
mod heap;
mod output;

use ebbpool::runtime;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, fmt};

use output::{Output, is_same_file};

const USAGE: &str = "usage: compress [FILE] [-o OUT.gz]

Compresses FILE, or else this program, with and without a pool. Writes a file only with -o.";

fn main() -> ExitCode {
    run(env::args_os().skip(1)).into()
}

/// Returns the exit status.
pub fn run(arguments: impl Iterator<Item = OsString>) -> u8 {
    let (status, message) = match Options::parse(arguments) {
        Err(problem) => (2, format!("{problem}\n{USAGE}")),
        Ok(options) => match respond(options) {
            Err(problem) => (1, problem),
            Ok(()) => return 0,
        },
    };
    eprintln!("compress: {message}");
    status
}

#[derive(Default)]
struct Options {
    input: Option<PathBuf>,
    output: Option<PathBuf>,
    help: bool,
}

impl Options {
    fn parse(mut arguments: impl Iterator<Item = OsString>) -> Result<Self, String> {
        let mut options = Self::default();
        while let Some(argument) = arguments.next() {
            let (slot, path, what) = match &*argument.to_string_lossy() {
                "-h" | "--help" => {
                    options.help = true;
                    break;
                }
                "-o" => (&mut options.output, arguments.next(), "-o"),
                flag if flag.starts_with('-') => return Err(format!("unknown option {flag}")),
                _ => (&mut options.input, Some(argument.clone()), "FILE"),
            };
            let path = path.filter(|path| !path.is_empty());
            let path = path.ok_or(format!("{what} needs a path"))?;
            if slot.replace(path.into()).is_some() {
                return Err(format!("more than one {what}"));
            }
        }
        Ok(options)
    }
}

fn respond(options: Options) -> Result<(), String> {
    let output = options.output.as_deref();
    let mut console: Box<dyn Write> = match output {
        Some(path) if is_same_file(path, Path::new("/dev/stdout")) => Box::new(io::stderr()),
        _ => Box::new(io::stdout()),
    };
    let text = if options.help {
        USAGE.to_owned()
    } else {
        let input = options.input.map_or_else(env::current_exe, Ok);
        let input = input.map_err(|error| format!("cannot find this program's file: {error}"))?;
        demonstrate(&input, output)?.to_string()
    };
    writeln!(console, "{text}").map_err(|error| format!("cannot print: {error}"))
}

fn demonstrate(input: &Path, output: Option<&Path>) -> Result<Report, String> {
    let unreadable = |error| format!("cannot read {}: {error}", input.display());
    let unwritable = |error| {
        let path = output.unwrap_or(Path::new("the output"));
        format!("cannot write {}: {error}", path.display())
    };
    let explain = |error| match error {
        gzip::Error::Read(error) => unreadable(error),
        gzip::Error::Write(error) => unwritable(error),
    };

    if output.is_some_and(|output| is_same_file(input, output)) {
        return Err(unwritable(io::Error::other("it is the input")));
    }
    let mut file = File::open(input).map_err(unreadable)?;
    let destination = output.map(Output::create).transpose().map_err(unwritable)?;

    // The two collects below are to be the only ones, and neither pass is to pay for the workers.
    runtime::set_auto_collect(None);
    runtime::block_on(runtime::spawn(async {}));

    let pooled = match &destination {
        Some(destination) => Pass::run(&gzip::POOLED, &file, &destination.file),
        None => Pass::run(&gzip::POOLED, &file, io::sink()),
    };
    let pooled = pooled.map_err(explain)?;
    destination
        .map_or(Ok(()), Output::finish)
        .map_err(unwritable)?;

    let after_work = heap::live();
    let after_collects = [(); 2].map(|()| {
        runtime::collect();
        heap::live()
    });

    // A pipe cannot be read again.
    let unpooled = match file.rewind() {
        Ok(()) => Some(Pass::run(&gzip::UNPOOLED, &file, io::sink()).map_err(explain)?),
        Err(_) => None,
    };
    Ok(Report {
        input: input.to_owned(),
        output: output.map(Path::to_owned),
        pooled,
        unpooled,
        after_work,
        after_collects,
    })
}

/// One compression of the whole input.
struct Pass {
    sizes: gzip::Sizes,
    time: Duration,
    usage: heap::Usage,
}

impl Pass {
    fn run(
        pools: &'static gzip::Pools,
        input: &File,
        output: impl Write,
    ) -> Result<Self, gzip::Error> {
        let start = Instant::now();
        let (sizes, usage) = heap::measure(|| gzip::compress(pools, input, output));
        Ok(Self {
            sizes: sizes?,
            time: start.elapsed(),
            usage,
        })
    }
}

struct Report {
    input: PathBuf,
    output: Option<PathBuf>,
    pooled: Pass,
    unpooled: Option<Pass>,
    after_work: u64,
    after_collects: [u64; 2],
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let gzip::Sizes { read, written } = self.pooled.sizes;
        let (block, workers) = (gzip::BLOCK >> 10, runtime::workers());
        writeln!(f, "input    {}, {read} bytes", self.input.display())?;
        match &self.output {
            Some(path) => writeln!(f, "output   {}, {written} bytes", path.display())?,
            None => writeln!(
                f,
                "output   {written} bytes, not kept (-o OUT.gz keeps them)"
            )?,
        }
        writeln!(f, "workers  {workers}, on blocks of {block} KiB\n")?;

        writeln!(
            f,
            "{:24}time  allocations      allocated      peak heap",
            ""
        )?;
        writeln!(f, "with the pool     {}", self.pooled)?;
        match &self.unpooled {
            Some(pass) => writeln!(f, "without the pool  {pass}")?,
            None => writeln!(
                f,
                "without the pool  not run: the input can be read only once"
            )?,
        }

        write!(f, "\nlive heap")?;
        for (moment, bytes, meaning) in [
            ("the work", self.after_work, "idle objects wait for reuse"),
            ("one collect", self.after_collects[0], "they survive"),
            ("two collects", self.after_collects[1], "they are released"),
        ] {
            write!(f, "\n  after {moment:12} {:7} KiB  {meaning}", bytes >> 10)?;
        }
        Ok(())
    }
}

impl fmt::Display for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:7.1} ms {:12} {:10} KiB {:10} KiB",
            self.time.as_secs_f64() * 1000.0,
            self.usage.allocations,
            self.usage.bytes >> 10,
            self.usage.peak >> 10,
        )
    }
}
