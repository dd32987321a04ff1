//! How long collects make another thread's `malloc` wait. Each case has a process of its own.

use crate::ebb::resident;
use ebbpool::{Pool, runtime};
use ebbpool_bench::document::{Table, figure};
use std::hint::black_box;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, io, thread};

pub const CHILD_FLAG: &str = "--stall";

const MIB: usize = 1 << 20;
const PERIOD: Duration = Duration::from_secs(1);
/// The periods that a case is watched for, unless it has a burst.
const PERIODS: u32 = 6;

struct Case {
    name: &'static str,
    fragmented: bool,
    /// The bytes that are put at the start.
    burst: usize,
    /// The program's use of a pool, ten times in a period.
    work: fn(),
}

static BUFFERS: Pool<Vec<u8>> = Pool::new(|| vec![1; 64]);

const CASES: [Case; 4] = [
    Case {
        name: "fragmented heap, nothing expires",
        fragmented: true,
        burst: 0,
        work: || drop(BUFFERS.lease()),
    },
    Case {
        name: "fragmented heap, 10 small objects expire each period",
        fragmented: true,
        burst: 0,
        work: || BUFFERS.put(Vec::new()),
    },
    Case {
        name: "1 GiB expires",
        fragmented: false,
        burst: 1024 * MIB,
        work: || (),
    },
    Case {
        name: "fragmented heap, 512 MiB expires",
        fragmented: true,
        burst: 512 * MIB,
        work: || (),
    },
];

pub fn measure() -> io::Result<Table> {
    let mut table = Table::new([
        "Case",
        "Longest pause, µs",
        "Worst `malloc`, ms",
        "Longest trim, ms",
        "Trims",
        "Returned",
        "90% returned after",
    ]);
    for case in &CASES {
        let output = Command::new(env::current_exe()?)
            .args([CHILD_FLAG, case.name])
            .stderr(Stdio::inherit())
            .output()?;
        if !output.status.success() {
            let failure = format!("{}: {}", case.name, output.status);
            return Err(io::Error::other(failure));
        }
        let cells = String::from_utf8_lossy(&output.stdout);
        table.row([case.name].into_iter().chain(cells.lines()));
    }
    Ok(table)
}

/// Prints the cells of the case's row, one on each line.
pub fn child(name: &str) -> io::Result<()> {
    let case = CASES.iter().find(|case| case.name == name);
    let case = case.ok_or_else(|| io::Error::other(format!("no case named {name:?}")))?;
    runtime::set_auto_collect(Some(PERIOD));

    let _heap = case.fragmented.then(fragment_heap);
    let base = resident()?;
    let (buffers, _kept) = crate::ebb::fill(case.burst);
    let peak = resident()?;
    // The first calls on a fragmented heap are slow by themselves.
    worst_malloc_until(Instant::now() + PERIOD / 10);
    let start = Instant::now();
    buffers.into_iter().for_each(|buffer| BUFFERS.put(buffer));

    let (mut worst, mut returned, mut mostly_gone) = (Duration::ZERO, 0.0, None);
    let periods = if case.burst > 0 { 3 } else { PERIODS };
    for tenth in 1..=periods * 10 {
        (case.work)();
        worst = worst.max(worst_malloc_until(start + PERIOD * tenth / 10));
        if case.burst > 0 {
            returned = (peak - resident()?) / (peak - base) * 100.0;
            if returned >= 90.0 {
                mostly_gone.get_or_insert(start.elapsed().div_duration_f64(PERIOD));
            }
        }
    }

    let stats = runtime::stats();
    let millis = |time: Duration| figure(time.as_secs_f64() * 1e3);
    println!("{}", figure(stats.longest_pause.as_secs_f64() * 1e6));
    println!("{}\n{}", millis(worst), millis(stats.longest_trim));
    println!("{}", stats.trims);
    let returned = (case.burst > 0).then(|| format!("{returned:.1}%"));
    let after = mostly_gone.map(|periods| format!("{periods:.1} periods"));
    println!(
        "{}\n{}",
        returned.unwrap_or_default(),
        after.unwrap_or_default()
    );
    Ok(())
}

/// Leaves 400 MiB of 2 million small blocks, of which a random half is free.
fn fragment_heap() -> Vec<Option<Box<[u8; 200]>>> {
    let mut blocks: Vec<_> = (0..2_000_000).map(|_| Some(Box::new([1; 200]))).collect();
    let (mut random, mut live) = (0x2545_f491_4f6c_dd1d_u64, blocks.len());
    while live > blocks.len() / 2 {
        random ^= random << 13;
        random ^= random >> 7;
        random ^= random << 17;
        let index = (random % blocks.len() as u64) as usize;
        live -= usize::from(blocks[index].take().is_some());
    }
    black_box(blocks)
}

/// This thread built the heap, so it shares an arena with it. It takes more blocks than glibc caches
/// for a thread, so that it needs the arena's lock. Larger ones would tidy the free lists.
fn worst_malloc_until(end: Instant) -> Duration {
    let mut worst = Duration::ZERO;
    while Instant::now() < end {
        let before = Instant::now();
        drop(black_box([(); 16].map(|()| Box::new([0_u8; 64]))));
        worst = worst.max(before.elapsed());
        thread::sleep(Duration::from_micros(100));
    }
    worst
}
