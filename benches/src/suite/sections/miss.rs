//! The cost of a miss as idle threads are added.

use anyhow::Result;
use ebbpool_bench::chart::{self, Axis};
use ebbpool_bench::document::{Table, whole};

use super::{Report, series};
use crate::case::Case;
use crate::case::Contender::{self, Ebbpool, Go};
use crate::case::Workload::{Miss, MissAfterWork};
use crate::runner::Runner;
use crate::target::{Bound, Target};

pub fn miss(runner: &Runner) -> Result<Report> {
    let curve = [0, 8, 64, 512, 4096].map(|idle| Miss.with(1, idle));
    let (alone, crowded, pair) = (Miss.with(1, 0), Miss.with(1, 512), Miss.with(2, 512));
    let cases = [&curve[..], &[pair]].concat();
    let after_work = |case: Case| MissAfterWork.with(case.threads, case.size);
    let row = |case: Case| [(Ebbpool, case), (Ebbpool, after_work(case)), (Go, case)];
    let results = runner.measure_each(cases.iter().copied().flat_map(row).collect())?;

    let mut table = Table::new([
        "Idle threads",
        "Threads that miss",
        "ebbpool, used once, ns",
        "ebbpool, once busy, ns",
        "Go sync.Pool, ns",
    ]);
    for case in cases {
        let counts = [whole(case.size as f64), case.threads.to_string()];
        let cells = row(case).map(|(who, case)| results.cell(who, case));
        table.row(counts.into_iter().chain(cells));
    }
    let line = |who: Contender| {
        series(who.label(), &curve, |case| {
            Some((case.size + 1, results.time(who, case)?))
        })
    };
    let lines: Vec<_> = [Ebbpool, Go].into_iter().filter_map(line).collect();
    let (x, y) = (
        Axis::Log("threads, all but one idle"),
        Axis::Log("ns per miss"),
    );
    let time = |case| results.time(Ebbpool, case);
    Ok(Report {
        text: table.to_string(),
        chart: Some(chart::lines("A miss on an empty pool", x, y, &lines)),
        targets: vec![
            Target::ratio(
                "miss: time with 512 idle threads over that with none",
                time(crowded),
                time(alone),
                Bound::Below(5.0),
            ),
            Target::ratio(
                "miss: time with 512 idle threads that were once busy over that with none",
                time(after_work(crowded)),
                time(alone),
                Bound::Below(5.0),
            ),
            Target::ratio(
                "miss writes no shared line: time with 2 threads missing over that with 1",
                time(pair),
                time(crowded),
                Bound::AtMost(1.5),
            ),
        ],
        ..Report::default()
    })
}
