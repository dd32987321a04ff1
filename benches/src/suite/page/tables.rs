//! The tables that gather figures from several sections.

use ebbpool_bench::document::{Table, figure};

use super::Run;
use crate::case::Case;
use crate::case::Contender::{self, *};
use crate::case::Workload::{self, *};
use crate::runner::{Results, SKIPPED, shown};
use crate::sections::{counted, title};

/// Each case of these sections, with the results that hold it.
fn cases<'a>(run: Run<'a>, sections: &[&str]) -> Vec<(&'a Results, Case)> {
    let results = sections.iter().map(|section| run.results(section));
    results
        .flat_map(|results| results.cases().into_iter().map(move |case| (results, case)))
        .collect()
}

pub fn headline(run: Run<'_>) -> Table {
    let mut table = Table::new([
        "ns per get and put",
        "ebbpool",
        "Go sync.Pool",
        "best Rust pool",
        "mimalloc",
        "system malloc",
    ]);
    for (results, case) in cases(run, &["reset", "single", "burst", "hand-off"]) {
        let time = |who| shown(results.time(who, case));
        let best = match results.best(&Contender::RUST_POOLS, case) {
            Some((who, time)) => format!("{} ({})", figure(time), who.label()),
            None => SKIPPED.to_owned(),
        };
        let name = match case.workload {
            Reset => format!("reset lease, {}", counted(case.threads, "thread")),
            _ => title(case),
        };
        table.row([
            name,
            time(Ebbpool),
            time(Go),
            best,
            time(Mimalloc),
            time(Malloc),
        ]);
    }
    table
}

/// Everything that a user could choose, in every workload that they share.
pub fn peers(run: Run<'_>) -> Table {
    let columns = cases(run, &["reset", "single", "burst", "hand-off", "starvation"]);
    let heading = |(_, case): &(_, Case)| format!("{}, {}", case.workload.name(), case.threads);
    let mut table = Table::new(
        ["ns, by workload and threads".to_owned()]
            .into_iter()
            .chain(columns.iter().map(heading)),
    );
    let pools = [Ebbpool, Go].into_iter().chain(Contender::RUST_POOLS);
    for who in pools.chain([Mimalloc, Malloc, ThreadLocal]) {
        let cell = |&(results, case): &(&Results, Case)| {
            let ours = results.time(Ebbpool, case);
            match results.time(who, case) {
                time @ Some(_) if time < ours => format!("**{}**", results.cell(who, case)),
                _ if who.obstacle(case.workload).is_some() => "n/a".to_owned(),
                _ => results.cell(who, case),
            }
        };
        table.row(
            [who.label().to_owned()]
                .into_iter()
                .chain(columns.iter().map(cell)),
        );
    }
    table
}

/// ebbpool's other forms. Each row names the section that it comes from.
pub fn forms(run: Run<'_>) -> Table {
    #[rustfmt::skip]
    const ROWS: [(&str, &str, Contender, Workload); 16] = [
        ("Reset lease, with a filter and a byte limit",    "reset",    Filtered,   Reset),
        ("Reset lease, owned, of a pool in an `Arc`",      "reset",    Owned,      Reset),
        ("`BufferPool::lease(1500)`",                      "reset",    Buffers,    Reset),
        ("`VecPool<(i64, f64)>::lease(93)`",               "reset",    Vectors,    Reset),
        ("Single, by a lease",                             "lease",    Lease,      Single),
        ("Single, in a tokio task",                        "task",     TokioTask,  Single),
        ("Single, with a limit by count",                  "limit",    CountLimit, Single),
        ("Single, with a limit by bytes",                  "limit",    ByteLimit,  Single),
        ("Single, on a thread with no private slot",       "late",     Late,       Single),
        ("Hand-off, with `max_idle(10_000)`",              "hand-off", Bounded,    HandOff),
        ("Single, without `membarrier`",                   "fence",    Fence,      Single),
        ("Burst, without `membarrier`",                    "fence",    Fence,      Burst),
        ("Single, by the slowest thread's CPU clock",      "crowd",    Ebbpool,    Crowd),
        ("Lease of a `[u8; 4096]` without a box",          "by-value", Ebbpool,    ByValue),
        ("One copy of that array, for scale",              "by-value", Memcpy,     ByValue),
        ("Make a pool, lease once, drop it",               "new-pool", Ebbpool,    NewPool),
    ];
    let mut table = Table::new(["ns", "1 thread", "2 threads", "64 threads"]);
    for (name, section, who, workload) in ROWS {
        let cell = |threads| {
            let mut cases = cases(run, &[section]).into_iter();
            let found =
                cases.find(|(_, case)| (case.workload, case.threads) == (workload, threads));
            found.map_or(String::new(), |(results, case)| results.cell(who, case))
        };
        table.row([name.to_owned(), cell(1), cell(2), cell(64)]);
    }
    table
}

pub fn collect(run: Run<'_>) -> Table {
    #[rustfmt::skip]
    const ROWS: [(&str, &str, Contender, Case); 10] = [
        ("1,000 objects",                          "pause-objects", Ebbpool,       PauseObjects.with(0, 1000)),
        ("100,000 objects",                        "pause-objects", Ebbpool,       PauseObjects.with(0, 100_000)),
        ("100,000 objects, 1 busy thread",         "pause-busy",    Ebbpool,       PauseObjects.with(1, 100_000)),
        ("100,000 objects, 16 busy threads",       "pause-busy",    Ebbpool,       PauseObjects.with(16, 100_000)),
        ("100,000 objects, Go's BenchmarkPoolSTW", "pause-objects", Go,            PauseObjects.with(0, 100_000)),
        ("1,000,000 objects",                      "pause-objects", Ebbpool,       PauseObjects.with(0, 1_000_000)),
        ("1,000,000 objects, control",             "pause-objects", Ebbpool,       PauseControl.with(0, 1_000_000)),
        ("100 pools in use",                       "pause-pools",   Ebbpool,       PausePools.with(0, 100)),
        ("10,000 pools in use",                    "pause-pools",   Ebbpool,       PausePools.with(0, 10_000)),
        ("10,000 idle pools",                      "pause-pools",   Ebbpool,       PauseIdlePools.with(0, 10_000)),
    ];
    let mut table = Table::new(["µs", "Pause, median", "Pause, p99", "`collect()`, median"]);
    for (name, section, who, case) in ROWS {
        let cell = |what, percent| match (who, what, percent) {
            // Go's benchmark is read only for its median pause.
            (Go, "call", _) | (Go, _, 99) => String::new(),
            _ => shown(run.results(section).percentile(who, case, what, percent)),
        };
        table.row([
            name.to_owned(),
            cell("pause", 50),
            cell("pause", 99),
            cell("call", 50),
        ]);
    }
    table
}
