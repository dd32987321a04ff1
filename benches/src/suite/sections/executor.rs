//! The bundled executor beside tokio's and async-executor.

use anyhow::Result;
use ebbpool_bench::document::Table;

use super::{Report, counted};
use crate::case::Contender::{AsyncExecutor, Ebbpool, Tokio};
use crate::case::Workload;
use crate::case::Workload::{PingPong, Spawn, SpawnOutside, Yield};
use crate::runner::Runner;
use crate::target::{Bound, Target};

pub fn executor(runner: &Runner) -> Result<Report> {
    const WORKLOADS: [(&str, Workload, usize); 5] = [
        ("spawn from a task", Spawn, 10_000),
        ("spawn from outside", SpawnOutside, 10_000),
        ("yield", Yield, 100),
        ("ping-pong, 1 pair", PingPong, 1),
        ("ping-pong, 100 pairs", PingPong, 100),
    ];
    let contenders = [Ebbpool, Tokio, AsyncExecutor];
    let mut table = Table::new(["ns"].into_iter().chain(contenders.map(|who| who.label())));
    let mut targets = Vec::new();
    let on_workers = |(name, workload, size): (&'static str, Workload, usize)| {
        [1, 2].map(|workers| (name, workload.with(workers, size)))
    };
    let (names, cases): (Vec<_>, Vec<_>) = WORKLOADS.into_iter().flat_map(on_workers).unzip();
    let results = runner.measure(&contenders, &cases)?;
    for (name, case) in names.into_iter().zip(cases) {
        let name = format!("{name}, {}", counted(case.threads, "worker"));
        let cells = contenders.map(|who| results.cell(who, case));
        table.row([&name].into_iter().chain(&cells));
        targets.push(Target::ratio(
            format!("{name}: speed over the faster other executor"),
            results
                .best(&[Tokio, AsyncExecutor], case)
                .map(|best| best.1),
            results.time(Ebbpool, case),
            Bound::AtLeast(1.0),
        ));
    }
    Ok(Report {
        text: table.to_string(),
        targets,
        results,
    })
}
