//! Writes a full run into docs/performance.md and the README.

use std::fs;

use anyhow::{Context, Result};
use ebbpool_bench::document::{self, Table, write_file, write_section};
use ebbpool_bench::machine;

use crate::runner::Runner;
use crate::sections::{HEADLINE, Report};
use crate::target;

const PAGE: &str = "docs/performance.md";
const CRATES: [&str; 10] = [
    "object-pool",
    "lockfree-object-pool",
    "opool",
    "regex-automata",
    "swimmer",
    "poolshark",
    "zeropool",
    "mimalloc",
    "tokio",
    "async-executor",
];

pub fn write(runner: &Runner, reports: &[(&str, Report)]) -> Result<()> {
    let mut headline = Table::new(HEADLINE);
    for (name, report) in reports {
        let mut body = report.text.trim().to_owned();
        if let Some(chart) = &report.chart {
            write_file(&format!("docs/charts/{name}.svg"), chart)?;
            body = format!("![Chart of the table below](charts/{name}.svg)\n\n{body}");
        }
        write_section(PAGE, name, &body)?;
        report.headline.iter().for_each(|row| headline.row(row));
    }
    let targets: Vec<_> = reports
        .iter()
        .flat_map(|(_, report)| &report.targets)
        .collect();
    let summary = format!("{}\n\n{}", target::tally(&targets), target::table(targets));
    write_section(PAGE, "targets", &summary)?;
    write_section(PAGE, "method", &method(runner)?)?;
    let headline = format!("{headline}\nMeasured on {}.", machine::describe());
    Ok(write_section("README.md", "headline", &headline)?)
}

fn method(runner: &Runner) -> Result<String> {
    let lock = fs::read_to_string(document::root().join("Cargo.lock")).context("Cargo.lock")?;
    let version = |name: &str| {
        let (_, rest) = lock.split_once(&format!("name = \"{name}\"\nversion = \""))?;
        Some(format!("{name} {}", rest.split_once('"')?.0))
    };
    let crates =
        CRATES.map(|name| version(name).with_context(|| format!("Cargo.lock lacks {name}")));
    let crates = crates.into_iter().collect::<Result<Vec<_>>>()?.join(", ");
    let go = runner
        .go
        .as_ref()
        .map_or("not installed, so skipped", |go| &go.version);
    Ok(format!(
        "- Machine: {}.\n- ebbpool's barrier: {:?}.\n- Go: {go}.\n- Crates: {crates}.\n\
         - Rounds: {}, with samples of about {:?}.",
        machine::describe(),
        runner.barrier,
        runner.rounds,
        runner.budget,
    ))
}
