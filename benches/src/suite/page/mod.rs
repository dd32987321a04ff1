//! Writes a full run into docs/performance.md, docs/embedding.md and the README.

mod tables;

use std::fs;

use anyhow::{Context, Result};
use ebbpool_bench::chart::{self, Panel};
use ebbpool_bench::document::{self, write_file, write_section};
use ebbpool_bench::machine;

use crate::case::{Case, Contender};
use crate::runner::{Results, Runner};
use crate::sections::{Report, counted, speed_ups};

const PAGE: &str = "docs/performance.md";
/// The sections that the page shows as the command prints them.
const AS_PRINTED: [&str; 6] = ["pays", "buffers", "miss", "overhead", "executor", "server"];
const CRATES: [&str; 15] = [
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
    "async-io",
    "hyper",
    "zstd-safe",
    "flate2",
    "serde_json",
];

/// The report of every section, by name.
#[derive(Clone, Copy)]
struct Run<'a>(&'a [(&'a str, Report)]);

impl<'a> Run<'a> {
    fn report(self, section: &str) -> &'a Report {
        let found = self.0.iter().find(|(name, _)| *name == section);
        &found.expect("a full run has every section").1
    }

    fn results(self, section: &str) -> &'a Results {
        &self.report(section).results
    }
}

pub fn write(runner: &Runner, reports: &[(&str, Report)]) -> Result<()> {
    let run = Run(reports);
    write_file("docs/charts/reset.svg", &reset_chart(run.results("reset")))?;
    let image = "![The reset lease, by contender](charts/reset.svg)";
    write_section(PAGE, "reset-chart", image)?;
    for name in AS_PRINTED {
        write_section(PAGE, name, &run.report(name).text)?;
    }
    write_section(
        "docs/embedding.md",
        "schedulers",
        &run.report("schedulers").text,
    )?;
    write_section(PAGE, "peers", &tables::peers(run).to_string())?;
    write_section(PAGE, "forms", &tables::forms(run).to_string())?;
    write_section(PAGE, "collect", &tables::collect(run).to_string())?;
    write_section(PAGE, "method", &method(runner)?)?;
    write_section("README.md", "pays", &pays(run))?;
    Ok(write_section("README.md", "headline", &headline(run))?)
}

fn reset_chart(results: &Results) -> String {
    let panel = |case: Case| {
        let bar = |who: Contender| Some((who.label().to_owned(), results.time(who, case)?));
        let mut bars: Vec<_> = results.contenders().into_iter().filter_map(bar).collect();
        bars.sort_by(|a, b| a.1.total_cmp(&b.1));
        let title = counted(case.threads, "thread");
        Panel { title, bars }
    };
    let panels: Vec<_> = results.cases().into_iter().map(panel).collect();
    chart::bars("The reset lease: ns per call", &panels)
}

fn pays(run: Run<'_>) -> String {
    let table = speed_ups(run.results("pays"));
    format!("{table}\nMeasured on {}.", machine::describe())
}

fn headline(run: Run<'_>) -> String {
    format!(
        "{}\nThe small object is a box of 64 bytes. Measured on {}.",
        tables::headline(run),
        machine::describe()
    )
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
        "Measured on {}, with {} and samples of about {:?}. Rounds: {}. Go: {go}. Crates: {crates}.",
        machine::describe(),
        runner.barrier,
        runner.budget,
        runner.rounds,
    ))
}
