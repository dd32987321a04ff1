//! Resident memory through a burst and the idle time after it. Each case has a process of its own.

use ebbpool::{Pool, runtime};
use ebbpool_bench::chart::{self, Series};
use ebbpool_bench::document::{Table, whole};
use std::hint::black_box;
use std::process::{Command, Stdio};
use std::sync::{Barrier, Mutex};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

pub const CHILD_FLAG: &str = "--case";

const MIB: usize = 1 << 20;
const BURST: usize = 1024 * MIB;
const BUFFER: usize = 16 << 10;
const PERIOD: Duration = Duration::from_secs(1);
const SAMPLE_GAP: Duration = Duration::from_millis(20);

struct Case {
    name: &'static str,
    threads: usize,
    put: fn(Vec<u8>),
}

static EBBING: Pool<Vec<u8>> = Pool::new(Vec::new);
static HOARDING: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

const CASES: [Case; 3] = [
    Case {
        name: "ebbpool",
        threads: 1,
        put: |buffer| EBBING.put(buffer),
    },
    Case {
        name: "a pool that never shrinks",
        threads: 1,
        put: |buffer| HOARDING.lock().unwrap().push(buffer),
    },
    Case {
        name: "ebbpool, filled by 8 threads",
        threads: 8,
        put: |buffer| EBBING.put(buffer),
    },
];

/// Returns the table, and the plot of the first two cases.
pub fn measure() -> io::Result<(Table, String)> {
    let mut table = Table::new([
        "Pool",
        "Peak, MiB",
        "After three periods, MiB",
        "Returned",
        "90% returned after",
    ]);
    let mut lines = Vec::new();
    for case in &CASES {
        let (idle_from, points) = run_child(case)?;
        let start = points[0].1;
        let peak = points.iter().map(|point| point.1).fold(0.0, f64::max);
        let returned = |resident: f64| (peak - resident) / (peak - start) * 100.0;
        let periods = |time: f64| (time - idle_from) / PERIOD.as_secs_f64();

        let idle = || {
            points
                .iter()
                .filter(|p| (0.0..=3.0).contains(&periods(p.0)))
        };
        let end = idle().next_back().map_or(peak, |point| point.1);
        let mostly_gone = idle().find(|point| returned(point.1) >= 90.0);
        table.row([
            case.name.to_owned(),
            whole(peak),
            whole(end),
            format!("{:.1}%", returned(end)),
            mostly_gone.map_or("".to_owned(), |p| format!("{:.1} periods", periods(p.0))),
        ]);
        let name = case.name.to_owned();
        lines.push(Series { name, points });
    }
    let plot = chart::lines(
        "A burst of 1 GiB in 16 KiB buffers, then idle, with a period of 1 s",
        "seconds",
        "resident memory, MiB",
        &lines[..2],
    );
    Ok((table, plot))
}

/// The time at which the puts began, and the samples, in seconds and MiB.
fn run_child(case: &Case) -> io::Result<(f64, Vec<(f64, f64)>)> {
    let output = Command::new(env::current_exe()?)
        .args([CHILD_FLAG, case.name])
        .stderr(Stdio::inherit())
        .output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let numbers: Vec<f64> = text.split_whitespace().flat_map(str::parse).collect();
    match numbers.split_last() {
        Some((&idle_from, samples)) if output.status.success() => {
            let points = samples.chunks_exact(2).map(|pair| (pair[0], pair[1]));
            Ok((idle_from, points.collect()))
        }
        _ => Err(io::Error::other(format!(
            "{}: {}",
            case.name, output.status
        ))),
    }
}

/// Prints a time and a size on each line, and last the time at which the puts began.
pub fn child(name: &str) -> io::Result<()> {
    let case = CASES.iter().find(|case| case.name == name);
    let case = case.ok_or_else(|| io::Error::other(format!("no case named {name:?}")))?;
    runtime::set_auto_collect(Some(PERIOD));

    let start = Instant::now();
    let sample_until = |done: &dyn Fn() -> bool| {
        while !done() {
            let mib = resident()? / MIB as f64;
            println!("{} {mib}", start.elapsed().as_secs_f64());
            thread::sleep(SAMPLE_GAP);
        }
        io::Result::Ok(())
    };
    sample_until(&|| start.elapsed() > PERIOD / 4)?;

    let filled = Barrier::new(case.threads);
    let (idle_from, _kept): (Vec<_>, Vec<_>) = thread::scope(|scope| {
        let spawn = |_| scope.spawn(|| burst(case, &filled));
        let threads: Vec<_> = (0..case.threads).map(spawn).collect();
        sample_until(&|| threads.iter().all(|thread| thread.is_finished()))?;
        io::Result::Ok(threads.into_iter().map(|t| t.join().unwrap()).unzip())
    })?;
    let idle_from = idle_from.into_iter().min().expect("a case has a thread") - start;

    // All cases end on the same second, unless the burst was slow.
    let end = (idle_from + PERIOD * 3).max(PERIOD * 5);
    sample_until(&|| start.elapsed() > end)?;
    println!("{}", idle_from.as_secs_f64());
    Ok(())
}

/// Returns `bytes` of touched buffers, and small blocks to leave alive among them, as a real program
/// would. Those keep `free` from shrinking the heap by itself.
pub fn fill(bytes: usize) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let (mut buffers, mut kept) = (Vec::new(), Vec::new());
    for _ in 0..bytes / MIB {
        buffers.extend((0..MIB / BUFFER).map(|_| black_box(vec![1; BUFFER])));
        kept.push(black_box(vec![1; 2048]));
    }
    (buffers, kept)
}

/// One thread's share. Returns when its puts began, and the blocks that it leaves alive.
fn burst(case: &Case, filled: &Barrier) -> (Instant, Vec<Vec<u8>>) {
    let (buffers, kept) = fill(BURST / case.threads);
    filled.wait();
    let began = Instant::now();
    buffers.into_iter().for_each(case.put);
    (began, kept)
}

/// The process's resident memory in bytes.
pub fn resident() -> io::Result<f64> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
    let kib = kib.ok_or_else(|| io::Error::other("needs VmRSS in Linux's /proc/self/status"))?;
    Ok(kib * 1024.0)
}
