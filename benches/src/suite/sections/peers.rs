//! Throughput beside the other pools and the allocators.

use anyhow::Result;
use ebbpool_bench::chart::{self, Panel};
use ebbpool_bench::document::{Table, figure, whole};

use super::{Report, counted, times, title};
use crate::case::Contender::{self, *};
use crate::case::{Case, Workload};
use crate::runner::{Results, Runner, SKIPPED, shown};
use crate::sample::{BUFFER, IN_FLIGHT};
use crate::target::Bound::{self, Above, AtLeast, AtMost};
use crate::target::Target;

pub const HEADLINE: [&str; 6] = [
    "ns per get and put",
    "ebbpool",
    "Go sync.Pool",
    "best Rust pool",
    "mimalloc",
    "system malloc",
];

/// ebbpool, and everything that it is compared with on boxed objects.
fn everyone() -> Vec<Contender> {
    [
        &[Ebbpool, Go][..],
        &Contender::RUST_POOLS,
        &[Go112, Malloc, Mimalloc, ThreadLocal],
    ]
    .concat()
}

/// One workload, measured for everyone, on its way to a report.
struct Comparison {
    results: Results,
    report: Report,
}

impl Comparison {
    fn run(
        runner: &Runner,
        contenders: &[Contender],
        cases: &[Case],
        chart_title: &str,
    ) -> Result<Self> {
        let results = runner.measure(contenders, cases)?;
        let panel = |&case: &Case| {
            let bar = |&who: &Contender| Some((who.label().to_owned(), results.time(who, case)?));
            let mut bars: Vec<_> = contenders.iter().filter_map(bar).collect();
            bars.sort_by(|a, b| a.1.total_cmp(&b.1));
            Panel {
                title: counted(case.threads, "thread"),
                bars,
            }
        };
        let report = Report {
            text: times(runner, &results, contenders, cases, |case| {
                counted(case.threads, "thread")
            }),
            chart: Some(chart::bars(
                chart_title,
                &cases.iter().map(panel).collect::<Vec<_>>(),
            )),
            ..Report::default()
        };
        Ok(Self { results, report })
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
        self.report
            .targets
            .push(Target::ratio(what, theirs, ours, bound));
    }

    fn target(&mut self, case: Case, peers: &[Contender], bound: Bound) {
        self.require(Ebbpool, case, peers, bound);
    }

    fn headline(&mut self, case: Case) {
        let time = |who| shown(self.results.time(who, case));
        let best = match self.results.best(&Contender::RUST_POOLS, case) {
            Some((who, time)) => format!("{} ({})", figure(time), who.label()),
            None => SKIPPED.to_owned(),
        };
        let row = vec![
            title(case),
            time(Ebbpool),
            time(Go),
            best,
            time(Mimalloc),
            time(Malloc),
        ];
        self.report.headline.push(row);
    }
}

pub fn reset(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Reset.with(threads, BUFFER));
    let ours_and_go = [Ebbpool, Filtered, Buffers, Owned, Go];
    let contenders = [
        &ours_and_go[..],
        &Contender::RUST_POOLS,
        &[Malloc, Mimalloc, ThreadLocal],
    ]
    .concat();
    let mut run = Comparison::run(runner, &contenders, &cases, "Reset lease: ns per call")?;
    for case in cases {
        run.target(case, &[Mimalloc], AtLeast(3.3));
        run.target(case, &[Go], AtLeast(2.0));
        run.target(case, &Contender::RUST_POOLS, Above(1.0));
        run.require(Filtered, case, &[Mimalloc], AtLeast(2.5));
        run.require(Buffers, case, &[Mimalloc], AtLeast(3.0));
        run.headline(case);
    }
    Ok(run.report)
}

pub fn cycle(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Cycle.with(threads, 64));
    let mut run = Comparison::run(runner, &everyone(), &cases, "Cycle: ns per get and put")?;
    for case in cases {
        run.target(case, &[Go], AtLeast(4.0));
        run.headline(case);
    }
    if let Some(owner) = run.results.median(Regex, cases[1], "fastest") {
        run.report.text += &format!(
            "\nWith 2 threads, regex-automata's figure is that of the thread that does not own \
             the pool. Its owner took {} ns.\n",
            figure(owner)
        );
    }
    Ok(run.report)
}

pub fn burst(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Burst.with(threads, 64));
    let mut run = Comparison::run(
        runner,
        &everyone(),
        &cases,
        "Burst of 100: ns per get and put",
    )?;
    for case in cases {
        run.target(case, &[Go], AtLeast(4.0));
        run.target(case, &Contender::RUST_POOLS, AtLeast(1.3));
        run.target(case, &[Mimalloc], AtLeast(1.0));
        run.headline(case);
    }
    Ok(run.report)
}

pub fn starvation(runner: &Runner) -> Result<Report> {
    let cases = [1, 2].map(|threads| Workload::Starvation.with(threads, 8));
    let chart_title = "Starvation: ns per round of 67 puts and 100 tries";
    let mut run = Comparison::run(runner, &everyone(), &cases, chart_title)?;
    run.target(cases[0], &[Go], AtLeast(2.0));
    run.target(cases[1], &[Go], AtLeast(1.5));
    Ok(run.report)
}

pub fn hand_off(runner: &Runner) -> Result<Report> {
    let case = Workload::HandOff.with(2, 64);
    let contenders = [&everyone()[..], &[Channel, GoChannel]].concat();
    let mut run = Comparison::run(runner, &contenders, &[case], "Hand-off: ns per object")?;
    run.target(case, &[Opool], AtLeast(1.0));
    run.headline(case);

    let most = |who| run.results.percentile(who, case, "constructions", 100);
    let mut table = Table::new(["", "ns", "Constructions, worst round", "Hand-offs timed"]);
    for who in contenders.into_iter().filter(|&who| runner.wants(who)) {
        let constructions = match who {
            Malloc | Mimalloc => Some("one per get".to_owned()),
            Zeropool => Some("not counted".to_owned()),
            Channel | GoChannel => None,
            _ => most(who).map(whole),
        };
        let operations = run.results.median(who, case, "operations").map(whole);
        table.row([
            who.label().to_owned(),
            run.results.cell(who, case),
            constructions.unwrap_or_default(),
            operations.unwrap_or_default(),
        ]);
    }
    run.report.text = table.to_string();
    run.report.targets.push(Target::ratio(
        "hand-off: constructions level off (total over the channel's capacity)",
        most(Ebbpool),
        Some(IN_FLIGHT as f64),
        AtMost(1.1),
    ));
    Ok(run.report)
}

pub fn buffers(runner: &Runner) -> Result<Report> {
    let contenders = [&everyone()[..], &[MallocZeroed, MimallocZeroed]].concat();
    let mut report = Report::default();
    for size in [4 << 10, 64 << 10] {
        let cases = [
            Workload::Cycle.with(1, size),
            Workload::Cycle.with(2, size),
            Workload::Burst.with(1, size),
        ];
        let results = runner.measure(&contenders, &cases)?;
        let table = times(runner, &results, &contenders, &cases, title);
        report.text += &format!("{} KiB:\n\n{table}\n", size >> 10);
    }
    Ok(report)
}
