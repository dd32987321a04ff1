//! Throughput beside the other pools and the allocators.

use anyhow::Result;
use ebbpool_bench::document::{Table, figure, whole};

use super::{Report, counted, times, title};
use crate::case::Contender::{self, *};
use crate::case::{Case, Workload};
use crate::runner::Runner;
use crate::sample::{BUFFER, IN_FLIGHT};
use crate::target::Bound::{self, Above, AtLeast, AtMost};
use crate::target::Target;

/// ebbpool, and everything that it is compared with on boxed objects.
fn everyone() -> Vec<Contender> {
    [
        &[Ebbpool, Go][..],
        &Contender::RUST_POOLS,
        &[Go112, Malloc, Mimalloc, ThreadLocal],
    ]
    .concat()
}

impl Report {
    /// One workload, measured for every contender, with no targets yet.
    fn comparing(runner: &Runner, contenders: &[Contender], cases: &[Case]) -> Result<Self> {
        let results = runner.measure(contenders, cases)?;
        let heading = |case: Case| counted(case.threads, "thread");
        Ok(Self {
            text: times(runner, &results, contenders, cases, heading),
            targets: Vec::new(),
            results,
        })
    }

    /// Holds the speed of `who` to a multiple of that of the fastest of `peers`.
    fn require(&mut self, who: Contender, case: Case, peers: &[Contender], bound: Bound) {
        let best = self.results.best(peers, case);
        let peer = match (peers, best) {
            ([only], _) => only.label().to_owned(),
            (_, Some((who, _))) => format!("the best Rust pool ({})", who.label()),
            (_, None) => "the best Rust pool".to_owned(),
        };
        let form = who.label().trim_start_matches(Ebbpool.label());
        let what = format!("{}{form}: speed over {peer}", title(case));
        let (theirs, ours) = (best.map(|best| best.1), self.results.time(who, case));
        self.targets.push(Target::ratio(what, theirs, ours, bound));
    }

    fn target(&mut self, case: Case, peers: &[Contender], bound: Bound) {
        self.require(Ebbpool, case, peers, bound);
    }
}

pub fn reset(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Reset.with(threads, BUFFER));
    let ours_and_go = [Ebbpool, Filtered, Buffers, Vectors, Owned, Go];
    let contenders = [
        &ours_and_go[..],
        &Contender::RUST_POOLS,
        &[Malloc, Mimalloc, ThreadLocal],
    ]
    .concat();
    let mut report = Report::comparing(runner, &contenders, &cases)?;
    for case in cases {
        report.target(case, &[Mimalloc], AtLeast(3.3));
        report.target(case, &[Go], AtLeast(2.0));
        report.target(case, &Contender::RUST_POOLS, Above(1.0));
        report.require(Filtered, case, &[Mimalloc], AtLeast(2.5));
        report.require(Buffers, case, &[Mimalloc], AtLeast(3.0));
        report.require(Vectors, case, &[Mimalloc], AtLeast(3.0));
    }
    Ok(report)
}

pub fn single(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Single.with(threads, 64));
    let mut report = Report::comparing(runner, &everyone(), &cases)?;
    for case in cases {
        report.target(case, &[Go], AtLeast(3.0));
    }
    if let Some(owner) = report.results.median(Regex, cases[1], "fastest") {
        report.text += &format!(
            "\nWith 2 threads, regex-automata's figure is that of the thread that does not own \
             the pool. Its owner took {} ns.\n",
            figure(owner)
        );
    }
    Ok(report)
}

pub fn burst(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Burst.with(threads, 64));
    let mut report = Report::comparing(runner, &everyone(), &cases)?;
    for case in cases {
        report.target(case, &[Go], AtLeast(4.0));
        report.target(case, &Contender::RUST_POOLS, Above(1.0));
        report.target(case, &[Mimalloc], Above(1.0));
    }
    Ok(report)
}

pub fn starvation(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Starvation.with(threads, 8));
    let mut report = Report::comparing(runner, &everyone(), &cases)?;
    report.target(cases[0], &[Go], AtLeast(3.0));
    report.target(cases[1], &[Go], AtLeast(1.5));
    Ok(report)
}

pub fn hand_off(runner: &Runner) -> Result<Report> {
    let case = Workload::HandOff.with(2, 64);
    let contenders = [&everyone()[..], &[Bounded, Channel, GoChannel]].concat();
    let mut report = Report::comparing(runner, &contenders, &[case])?;
    report.target(case, &[Opool], AtLeast(1.3));
    report.require(Bounded, case, &[Opool], AtLeast(1.0));

    let most = |who| report.results.percentile(who, case, "constructions", 100);
    let mut table = Table::new(["", "ns", "Constructions, worst round", "Hand-offs timed"]);
    for who in contenders.into_iter().filter(|&who| runner.wants(who)) {
        let constructions = match who {
            Malloc | Mimalloc => Some("one per get".to_owned()),
            Zeropool => Some("not counted".to_owned()),
            Channel | GoChannel => None,
            _ => most(who).map(whole),
        };
        let operations = report.results.median(who, case, "operations").map(whole);
        table.row([
            who.label().to_owned(),
            report.results.cell(who, case),
            constructions.unwrap_or_default(),
            operations.unwrap_or_default(),
        ]);
    }
    report.text = table.to_string();
    report.targets.push(Target::ratio(
        "hand-off: constructions level off (total over the channel's capacity)",
        most(Ebbpool),
        Some(IN_FLIGHT as f64),
        AtMost(1.1),
    ));
    Ok(report)
}

pub fn buffers(runner: &Runner) -> Result<Report> {
    let contenders = [
        Ebbpool,
        Go,
        Zeropool,
        Malloc,
        Mimalloc,
        MallocZeroed,
        MimallocZeroed,
    ];
    let of_size = |size| {
        [
            Workload::Single.with(1, size),
            Workload::Burst.with(1, size),
        ]
    };
    let cases = [of_size(4 << 10), of_size(64 << 10)].concat();
    let results = runner.measure(&contenders, &cases)?;
    let heading = |case: Case| format!("{}, {} KiB", case.workload.name(), case.size >> 10);
    Ok(Report {
        text: times(runner, &results, &contenders, &cases, heading),
        targets: Vec::new(),
        results,
    })
}
