//! The sections of the performance page: what each measures, shows and is held to.

mod calls;
mod collect;
mod costs;
mod executor;
mod miss;
mod peers;

use anyhow::Result;
use ebbpool_bench::chart::Series;
use ebbpool_bench::document::Table;

use crate::case::{Case, Contender};
use crate::runner::{Results, Runner};
use crate::target::Target;

pub use peers::HEADLINE;

/// A name, for the command line and the page's marks, and the code that measures it.
pub type Section = (&'static str, fn(&Runner) -> Result<Report>);

pub const ALL: [Section; 20] = [
    ("reset", peers::reset),
    ("by-value", calls::by_value),
    ("new-pool", calls::new_pool),
    ("cycle", peers::cycle),
    ("burst", peers::burst),
    ("starvation", peers::starvation),
    ("hand-off", peers::hand_off),
    ("buffers", peers::buffers),
    ("lease", costs::lease),
    ("task", costs::task),
    ("limit", costs::limit),
    ("fence", costs::fence),
    ("crowd", costs::crowd),
    ("miss", miss::miss),
    ("pause-objects", collect::by_objects),
    ("pause-pools", collect::by_pools),
    ("pause-busy", collect::by_busy_threads),
    ("refill", collect::refill),
    ("executor", executor::executor),
    ("overhead", costs::overhead),
];

#[derive(Default)]
pub struct Report {
    /// Markdown.
    pub text: String,
    /// SVG.
    pub chart: Option<String>,
    pub targets: Vec<Target>,
    /// Rows for the README, under [`HEADLINE`].
    pub headline: Vec<Vec<String>>,
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Such as "cycle, 2 threads".
fn title(case: Case) -> String {
    format!(
        "{}, {}",
        case.workload.name(),
        counted(case.threads, "thread")
    )
}

/// A table of times, with a row per contender and a column per case.
fn times(
    runner: &Runner,
    results: &Results,
    contenders: &[Contender],
    cases: &[Case],
    heading: fn(Case) -> String,
) -> String {
    let headings = cases.iter().map(|&case| heading(case));
    let mut table = Table::new(["ns".to_owned()].into_iter().chain(headings));
    for &who in contenders.iter().filter(|&&who| runner.wants(who)) {
        let cells = cases.iter().map(|&case| results.cell(who, case));
        table.row([who.label().to_owned()].into_iter().chain(cells));
    }
    table.to_string()
}

/// A line through `point` of each case that has one, or `None` if none has.
fn series(
    name: &str,
    cases: &[Case],
    point: impl Fn(Case) -> Option<(usize, f64)>,
) -> Option<Series> {
    let points = cases.iter().filter_map(|&case| point(case));
    let points: Vec<_> = points.map(|(x, y)| (x as f64, y)).collect();
    (!points.is_empty()).then(|| Series {
        name: name.to_owned(),
        points,
    })
}
