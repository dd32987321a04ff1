//! A large value without a box, and a pool that lives for one call.

use anyhow::Result;
use ebbpool_bench::document::Table;

use super::{Report, times};
use crate::case::Contender::{Ebbpool, Memcpy};
use crate::case::Workload::{ByValue, NewPool};
use crate::runner::{Runner, shown};
use crate::sample::ARRAY;
use crate::target::Bound::{AtMost, Below};
use crate::target::Target;

pub fn by_value(runner: &Runner) -> Result<Report> {
    let (contenders, case) = ([Ebbpool, Memcpy], ByValue.with(1, ARRAY));
    let results = runner.measure(&contenders, &[case])?;
    let [lease, copy] = contenders.map(|who| results.time(who, case));
    let what = "lease of `[u8; 4096]` by value: time over one copy's";
    Ok(Report {
        text: times(runner, &results, &contenders, &[case], |case| {
            format!("`[u8; {}]`", case.size)
        }),
        targets: vec![Target::ratio(what, lease, copy, AtMost(5.0))],
        results,
    })
}

pub fn new_pool(runner: &Runner) -> Result<Report> {
    const WHAT: &str = "make a pool, lease once, drop it";
    let case = NewPool.with(1, 0);
    let results = runner.measure(&[Ebbpool], &[case])?;
    let [time, bytes] = ["ns", "bytes"].map(|name| results.median(Ebbpool, case, name));
    let mut table = Table::new(["", "ns", "Bytes allocated"]);
    table.row([WHAT, &results.cell(Ebbpool, case), &shown(bytes)]);
    Ok(Report {
        text: table.to_string(),
        targets: vec![
            Target::count(
                format!("{WHAT}: ns (bound set on an AMD EPYC)"),
                time,
                AtMost(500.0),
            ),
            Target::count(format!("{WHAT}: bytes allocated"), bytes, Below(1024.0)),
        ],
        results,
    })
}
