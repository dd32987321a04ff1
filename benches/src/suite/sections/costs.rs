//! What ebbpool's options and surroundings cost, beside the plain pool.

use anyhow::Result;
use ebbpool_bench::document::{Table, whole};

use super::{Report, times, title};
use crate::case::Case;
use crate::case::Contender::{self, *};
use crate::case::Workload::{self, Burst, Pair, Single};
use crate::runner::{Runner, shown};
use crate::target::{Bound, Target};

/// Measures `variants` on 1 and 2 threads, beside the plain pool.
///
/// A `limit` is a target for each one's time, as a multiple of the plain pool's.
fn beside_plain(
    runner: &Runner,
    variants: &[Contender],
    workloads: &[Workload],
    limit: Option<f64>,
) -> Result<Report> {
    let on_threads = |workload: &Workload| [workload.with(1, 64), workload.with(2, 64)];
    let cases: Vec<_> = workloads.iter().flat_map(on_threads).collect();
    let contenders = [&[Ebbpool], variants].concat();
    let results = runner.measure(&contenders, &cases)?;
    let mut targets = Vec::new();
    if let Some(limit) = limit {
        for &who in variants {
            let variant = who.label().trim_start_matches("ebbpool, ");
            targets.extend(cases.iter().map(|&case| {
                let what = format!("{}, {variant}: time over plain ebbpool's", title(case));
                let (time, plain) = (results.time(who, case), results.time(Ebbpool, case));
                Target::ratio(what, time, plain, Bound::AtMost(limit))
            }));
        }
    }
    let text = times(runner, &results, &contenders, &cases, title);
    Ok(Report {
        text,
        targets,
        results,
    })
}

pub fn lease(runner: &Runner) -> Result<Report> {
    beside_plain(runner, &[Lease], &[Single, Burst], None)
}

pub fn task(runner: &Runner) -> Result<Report> {
    beside_plain(runner, &[OwnTask, TokioTask], &[Single], None)
}

pub fn limit(runner: &Runner) -> Result<Report> {
    beside_plain(
        runner,
        &[CountLimit, ByteLimit],
        &[Single, Burst],
        Some(1.5),
    )
}

pub fn late(runner: &Runner) -> Result<Report> {
    beside_plain(runner, &[Late], &[Single], Some(1.5))
}

pub fn fence(runner: &Runner) -> Result<Report> {
    let cases = [
        Single.with(1, 64),
        Single.with(2, 64),
        Burst.with(1, 64),
        Burst.with(2, 64),
    ];
    let contenders = [Ebbpool, Fence, MutexVec, Go, Malloc];
    let results = runner.measure(&contenders, &cases)?;
    let target = |case, limit| {
        let what = format!(
            "{}, fence fallback: time over one locked Vec's",
            title(case)
        );
        let [ours, locked] = [Fence, MutexVec].map(|who| results.time(who, case));
        Target::ratio(what, ours, locked, Bound::AtMost(limit))
    };
    Ok(Report {
        text: times(runner, &results, &contenders, &cases, title),
        targets: vec![target(cases[0], 0.65), target(cases[2], 1.1)],
        results,
    })
}

pub fn schedulers(runner: &Runner) -> Result<Report> {
    let cases = [Single, Pair, Burst].map(|workload| workload.with(1, 64));
    let contenders = [Ebbpool, Required, Trying, Fenced, FenceFree, Go];
    let results = runner.measure(&contenders, &cases)?;
    let target = |case| {
        let what = format!("{}, only the required items: time over Go's", title(case));
        let [ours, go] = [Required, Go].map(|who| results.time(who, case));
        Target::ratio(what, ours, go, Bound::AtMost(1.0))
    };
    let heading = |case: Case| match case.workload {
        Single => "holding 1 object".to_owned(),
        Pair => "holding 2".to_owned(),
        _ => "holding 100".to_owned(),
    };
    Ok(Report {
        text: times(runner, &results, &contenders, &cases, heading),
        targets: cases.map(target).into(),
        results,
    })
}

pub fn crowd(runner: &Runner) -> Result<Report> {
    let cases =
        [(1, 1), (64, 1), (64, 64)].map(|(threads, pools)| Workload::Crowd.with(threads, pools));
    let results = runner.measure(&[Ebbpool], &cases)?;
    let mut table = Table::new([
        "Busy threads",
        "Pools",
        "Slowest, CPU ns",
        "Median",
        "Fastest",
    ]);
    for case in cases {
        let [middle, fastest] =
            ["middle", "fastest"].map(|name| shown(results.median(Ebbpool, case, name)));
        table.row([
            case.threads.to_string(),
            case.size.to_string(),
            results.cell(Ebbpool, case),
            middle,
            fastest,
        ]);
    }
    Ok(Report {
        text: table.to_string(),
        targets: Vec::new(),
        results,
    })
}

pub fn overhead(runner: &Runner) -> Result<Report> {
    let case = Workload::Overhead.with(127, 100_000);
    let results = runner.measure(&[Ebbpool], &[case])?;
    let per_object = format!(
        "Per object, with {} pointers cached (each pointer's own 8 included)",
        whole(case.size as f64)
    );
    let mut table = Table::new(["", "Bytes"]);
    for (name, what) in [
        ("inline", "Per pool: the `Pool` value"),
        ("pool", "Per pool: heap, once one thread has put an object"),
        ("processor", "Per processor: the runtime's record"),
        ("shard", "Per processor and pool: with one object"),
        ("chain", "Per processor and pool: added by a second object"),
        ("object", &per_object),
    ] {
        table.row([what, &shown(results.median(Ebbpool, case, name))]);
    }
    Ok(Report {
        text: table.to_string(),
        targets: Vec::new(),
        results,
    })
}
