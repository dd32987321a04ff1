//! Builds the Go contenders: the program in `go/`, and the tests of Go's own `sync` package.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::{Samples, output};
use crate::{document, machine};

/// The installed Go, with the program built.
#[derive(Debug)]
pub struct Go {
    /// Such as `go1.24.1`.
    pub version: String,
    /// The executable that takes samples.
    pub program: PathBuf,
}

impl Go {
    /// Builds the program beside this executable. Returns `None` where Go is not installed.
    pub fn build() -> Result<Option<Self>> {
        let Some(version) = machine::output_of("go", &["env", "GOVERSION"]) else {
            return Ok(None);
        };
        let program = std::env::current_exe()?.with_file_name("go-pool");
        output(go().args(["build", "-buildvcs=false", "-o"]).arg(&program))?;
        Ok(Some(Self { version, program }))
    }

    fn sync_tests(&self) -> PathBuf {
        self.program.with_file_name("go-sync-tests")
    }

    /// Builds what [`pause`](Self::pause) runs.
    pub fn build_sync_tests(&self) -> Result<()> {
        output(
            go().args(["test", "-c", "-o"])
                .arg(self.sync_tests())
                .arg("sync"),
        )
        .map(drop)
    }

    /// Runs Go's own `BenchmarkPoolSTW`, which pools 100,000 items, and takes its median pause.
    pub fn pause(&self, collections: u128) -> Result<Samples> {
        let report = output(Command::new(self.sync_tests()).args([
            "-test.run=^$",
            "-test.bench=^BenchmarkPoolSTW$",
            &format!("-test.benchtime={collections}x"),
        ]))?;
        let nanoseconds = metric(&report, "p50-ns/STW")
            .with_context(|| format!("BenchmarkPoolSTW gave no median:\n{report}"))?;
        Ok(vec![("pause".to_owned(), nanoseconds / 1000.0)])
    }
}

fn go() -> Command {
    let mut command = Command::new("go");
    command.current_dir(document::root().join("benches/go"));
    command.env("GOTOOLCHAIN", "local");
    command
}

/// The number that stands before `unit` in the output of a Go benchmark.
fn metric(report: &str, unit: &str) -> Option<f64> {
    let (before, _) = report.split_once(unit)?;
    before.split_whitespace().next_back()?.parse().ok()
}
