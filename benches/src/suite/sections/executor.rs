//! The bundled executor beside tokio's and smol's, which is async-executor.

use anyhow::Result;
use ebbpool_bench::document::Table;

use super::{Report, counted};
use crate::case::Contender::{AsyncExecutor, Ebbpool, OnAsyncIo, Smol, Tokio};
use crate::case::Workload::{Echo, Http1, Http2, PingPong, Spawn, SpawnOutside, Yield};
use crate::case::{Case, Workload};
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

pub fn server(runner: &Runner) -> Result<Report> {
    #[rustfmt::skip]
    const ROWS: [(&str, Case); 4] = [
        ("HTTP/1, 64 connections, 1 worker: CPU",     Http1.with(1, 64)),
        ("HTTP/1, 64 connections, 2 workers: CPU",    Http1.with(2, 64)),
        ("HTTP/2, 8 connections, 2 workers: CPU",     Http2.with(2, 8)),
        ("Echo beside long jobs, 2 workers: waiting", Echo.with(2, 1)),
    ];
    let contenders = [OnAsyncIo, Ebbpool, Smol, Tokio];
    let labels = contenders.map(|who| who.label());
    let mut table = Table::new(["ns for each request"].into_iter().chain(labels));
    let results = runner.measure(&contenders, &ROWS.map(|(_, case)| case))?;
    let mut targets = Vec::new();
    for (name, case) in ROWS {
        let cells = contenders.map(|who| results.cell(who, case));
        table.row([name.to_owned()].into_iter().chain(cells));
        let [ours, smol] = [OnAsyncIo, Smol].map(|who| results.time(who, case));
        let what = format!("{name}, over smol's");
        targets.push(Target::ratio(what, ours, smol, Bound::AtMost(1.15)));
    }
    Ok(Report {
        text: table.to_string(),
        targets,
        results,
    })
}
