//! What each pool allocates under the loads of [`ebbpool_bench::buffers`], the heap that it takes, and
//! the CPU that a `BufferPool` takes beside no pool.

use std::env;
use std::fmt::Write;
use std::fs::{self, File};
use std::process::Command;

use anyhow::{Result, bail};
use ebbpool::{BufferPool, runtime};
use ebbpool_bench::buffers::loads::{self, LIMIT, Load, MIB, Request};
use ebbpool_bench::buffers::pools::LockedVec;
use ebbpool_bench::buffers::{Cost, Threads, run};
use ebbpool_bench::clock::process_cpu;
use ebbpool_bench::document::Table;
use ebbpool_bench::go::Go;
use ebbpool_bench::heap::Counter;
use ebbpool_bench::process::samples;
use ebbpool_bench::rounds::{interleave, median};
use zeropool::ZeroPool;

#[global_allocator]
static ALLOCATOR: Counter = Counter;

pub const CHILD_FLAG: &str = "--fill";
const ROUNDS: usize = 3;

/// Each load, with the number of threads that take turns at it.
fn rows() -> impl Iterator<Item = (Load, usize)> {
    let crowd = Load::new("200 threads in turn, one of 2 MiB", 2000, |_| {
        vec![Request::of(2 * MIB)]
    });
    let alone = loads::all(1).into_iter().map(|load| (load, 1));
    alone.chain([(crowd, 200)])
}

pub fn measure() -> Result<Table> {
    runtime::set_auto_collect(None);
    let go = Go::build()?;
    if go.is_none() {
        eprintln!("Go is not installed, so its column is left out.");
    }
    let headings = [
        "Load",
        "No pool",
        "`BufferPool`",
        "Locked `Vec`",
        "zeropool",
    ];
    let headings = headings.into_iter().chain(go.as_ref().map(|_| "Go"));
    let mut table = Table::new(headings.chain(["CPU"]));

    for (load, count) in rows() {
        let threads = Threads::Rotating(count);
        let no_pool = run(&LockedVec::new(0), &load, threads);
        let mut costs = vec![no_pool];
        costs.push(run(&BufferPool::new(LIMIT), &load, threads));
        costs.push(run(&LockedVec::new(LIMIT), &load, threads));
        costs.push(run(&ZeroPool::new(), &load, threads));
        if let Some(go) = &go {
            costs.push(run_in_go(go, &load, count)?);
        }
        let cell =
            |cost: Cost| format!("{:.0}% / {:.1}", cost.percent_of(no_pool), cost.peak_mib());
        let cells = costs
            .into_iter()
            .map(cell)
            .chain([cpu_over_no_pool(&load)?]);
        table.row([load.name.to_owned()].into_iter().chain(cells));
    }
    Ok(table)
}

/// Each sample is a new process, as glibc stops mapping large blocks once a program has freed one. That
/// would hide their page faults.
fn cpu_over_no_pool(load: &Load) -> Result<String> {
    let program = env::current_exe()?;
    let sample = |pool: &&str| {
        let mut command = Command::new(&program);
        Ok(samples(command.args([CHILD_FLAG, load.name, pool]))?[0].1)
    };
    let times = interleave(ROUNDS, &["pool", "none"], sample).into_iter();
    let times: Vec<Vec<f64>> = times.map(Result::from_iter).collect::<Result<_>>()?;
    Ok(format!("{:.2}x", median(&times[0]) / median(&times[1])))
}

/// Serves the load of this `name` with buffers that are filled, and prints the CPU that it took.
pub fn child(name: &str, is_pooled: bool) {
    let (mut load, count) = rows().find(|it| it.0.name == name).expect("it is a load");
    load.fills = true;
    let (threads, start) = (Threads::Rotating(count), process_cpu());
    match is_pooled {
        true => run(&BufferPool::new(LIMIT), &load, threads),
        false => run(&LockedVec::new(0), &load, threads),
    };
    println!("seconds {}", (process_cpu() - start).as_secs_f64());
}

/// Hands the load to `go/keeping.go`.
fn run_in_go(go: &Go, load: &Load, threads: usize) -> Result<Cost> {
    let mut text = String::new();
    for turn in &load.turns {
        writeln!(text, "{} {}", turn.requests.len(), turn.collects)?;
        for it in &turn.requests {
            writeln!(
                text,
                "{} {} {} {}",
                it.asked, it.needed, it.lasts, it.detaches
            )?;
        }
    }
    let input = go.program.with_file_name("keeping-requests");
    fs::write(&input, text)?;

    let mut command = Command::new(&go.program);
    command.arg("--keeping").stdin(File::open(&input)?);
    command.args([threads, load.warm_up].map(|number| number.to_string()));
    match samples(&mut command)?[..] {
        [(_, allocated), (_, peak)] => Ok(Cost { allocated, peak }),
        ref other => bail!("{command:?} gave {other:?}"),
    }
}
