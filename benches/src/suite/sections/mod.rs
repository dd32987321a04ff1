//! The sections of a run: what each measures, shows and is held to.

mod calls;
mod collect;
mod costs;
mod executor;
mod miss;
mod pays;
mod peers;

use anyhow::Result;
use ebbpool_bench::document::Table;

use crate::case::{Case, Contender};
use crate::runner::{Results, Runner};
use crate::target::Target;

pub use pays::speed_ups;

/// A name, for the command line, and the code that measures it.
pub type Section = (&'static str, fn(&Runner) -> Result<Report>);

pub const ALL: [Section; 24] = [
    ("pays", pays::pays),
    ("reset", peers::reset),
    ("by-value", calls::by_value),
    ("new-pool", calls::new_pool),
    ("single", peers::single),
    ("burst", peers::burst),
    ("starvation", peers::starvation),
    ("hand-off", peers::hand_off),
    ("buffers", peers::buffers),
    ("lease", costs::lease),
    ("task", costs::task),
    ("limit", costs::limit),
    ("late", costs::late),
    ("fence", costs::fence),
    ("schedulers", costs::schedulers),
    ("crowd", costs::crowd),
    ("miss", miss::miss),
    ("pause-objects", collect::by_objects),
    ("pause-pools", collect::by_pools),
    ("pause-busy", collect::by_busy_threads),
    ("refill", collect::refill),
    ("executor", executor::executor),
    ("server", executor::server),
    ("overhead", costs::overhead),
];

pub struct Report {
    /// Markdown, for the terminal.
    pub text: String,
    pub targets: Vec<Target>,
    pub results: Results,
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Such as "single, 2 threads".
pub fn title(case: Case) -> String {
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
