//! Which buffers a pool keeps: its hit rate and its idle bytes under two loads.
//!
//! Each contender reads the same requests in a process of its own, and is judged by what its
//! allocator sees, never by its own counters. `go/keeping.go` does the same.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Write};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::{env, thread};

use anyhow::{Context, Result, bail};
use ebbpool::{BufferPool, Policy, Pool, runtime};
use ebbpool_bench::document::Table;
use ebbpool_bench::go::Go;
use ebbpool_bench::heap::{COUNTING, Counter, LIVE, allocated_by};
use ebbpool_bench::process::samples;
use zeropool::ZeroPool;

pub const CHILD_FLAG: &str = "--keeping";

const MIB: usize = 1 << 20;
const PIECE: [u8; 1024] = [0; 1024];

const POOL: &str = "ebbpool `Pool`";
const BUFFER_POOL: &str = "ebbpool `BufferPool`";
const GO: &str = "Go sync.Pool";
const ZEROPOOL: &str = "zeropool";

#[global_allocator]
static ALLOCATOR: Counter = Counter;

#[derive(Clone, Copy)]
struct Request {
    /// The capacity that the caller asks for.
    asked: usize,
    /// The bytes that it goes on to write.
    written: usize,
}

struct Load {
    name: &'static str,
    /// They take the requests in turn.
    threads: usize,
    /// The leases that a thread still holds after its turn. It gives back the oldest first.
    kept: usize,
    requests: Vec<Request>,
}

fn many_threads() -> Load {
    let request = Request {
        asked: 4 * MIB,
        written: PIECE.len(),
    };
    Load {
        name: "200 threads",
        threads: 200,
        kept: 0,
        requests: vec![request; 2000],
    }
}

/// What is written follows a Pareto distribution that starts at a quarter of what was asked for.
fn heavy_tail() -> Load {
    const SHAPE: f64 = 1.1;
    let mut random = fastrand::Rng::with_seed(1);
    let request = |_| {
        let asked = [1500, 4 << 10, 16 << 10][random.usize(..3)];
        let written = (asked / 4) as f64 / (1.0 - random.f64()).powf(1.0 / SHAPE);
        let written = (written as usize).min(16 * MIB);
        Request { asked, written }
    };
    Load {
        name: "Heavy tail",
        threads: 1,
        kept: 31,
        requests: (0..50_000).map(request).collect(),
    }
}

pub fn measure() -> Result<Table> {
    let (go, this) = (Go::build()?, env::current_exe()?);
    let input = this.with_file_name("keeping-requests");
    let mut table = Table::new([
        "Load",
        "Pool",
        "Hits",
        "Hits that did not grow",
        "Idle, MiB",
        "Idle after two collects, MiB",
    ]);
    for load in [many_threads(), heavy_tail()] {
        let line = |request: &Request| format!("{} {}\n", request.asked, request.written);
        fs::write(&input, load.requests.iter().map(line).collect::<String>())?;
        for who in [POOL, BUFFER_POOL, GO, ZEROPOOL] {
            let mut command = match (who, &go) {
                (GO, Some(go)) => Command::new(&go.program),
                (GO, None) => {
                    eprintln!("Go is not installed, so its row is left out.");
                    continue;
                }
                _ => Command::new(&this),
            };
            command.args([CHILD_FLAG, who]).stdin(File::open(&input)?);
            command.args([load.threads, load.kept].map(|number| number.to_string()));
            let values: Vec<f64> = samples(&mut command)?.iter().map(|it| it.1).collect();
            let [hits, free, idle, later] = values[..] else {
                bail!("{command:?} gave {values:?}");
            };
            let share = |count| format!("{:.1}%", count * 100.0 / load.requests.len() as f64);
            let size = |bytes: f64| format!("{:.1}", bytes.max(0.0) / MIB as f64);
            let names = [load.name, who].map(str::to_owned).into_iter();
            let figures = names.chain([hits, free].map(share));
            table.row(figures.chain([idle, later].map(size)));
        }
    }
    Ok(table)
}

/// Serves the requests on standard input, and prints the figures of one row.
pub fn child(who: &str, threads: &str, kept: &str) -> Result<()> {
    let parse = |line: &str| {
        let (asked, written) = line.split_once(' ')?;
        let (asked, written) = (asked.parse().ok()?, written.parse().ok()?);
        Some(Request { asked, written })
    };
    let input = io::read_to_string(io::stdin())?;
    let requests: Option<_> = input.lines().map(parse).collect();
    let load = Load {
        name: "",
        threads: threads.parse()?,
        kept: kept.parse()?,
        requests: requests.context("each line must hold two sizes")?,
    };
    runtime::set_auto_collect(None);
    match who {
        POOL => {
            let pool = Pool::<Vec<u8>>::with_policy(Vec::new, Policy::new().reset(Vec::clear));
            let lease = |asked| {
                let mut buffer = pool.lease();
                buffer.reserve(asked);
                buffer
            };
            run(&load, lease, |buffer, size| fill(&mut **buffer, 0, size));
        }
        BUFFER_POOL => {
            let pool = BufferPool::new(64 * MIB);
            let lease = |asked| pool.lease(asked).unwrap();
            run(&load, lease, |buffer, size| fill(buffer, 0, size));
        }
        ZEROPOOL => {
            let pool = ZeroPool::new();
            // Its buffer comes with the length that was asked for, and a write appends to that.
            let write = |buffer: &mut zeropool::Buf<'_>, size| fill(buffer, buffer.len(), size);
            run(&load, |asked| pool.alloc(asked), write);
        }
        _ => bail!("no pool is named {who:?}"),
    }
    Ok(())
}

/// Appends pieces to a buffer of `length` bytes until it has `size`.
fn fill(buffer: &mut impl Write, length: usize, size: usize) {
    for at in (length..size).step_by(PIECE.len()) {
        let piece = &PIECE[..PIECE.len().min(size - at)];
        buffer.write_all(piece).unwrap();
    }
}

/// What one request allocated, in bytes.
#[derive(Default)]
struct Cost {
    leasing: usize,
    writing: usize,
}

fn run<B>(load: &Load, lease: impl Fn(usize) -> B + Sync, write: impl Fn(&mut B, usize) + Sync) {
    // `None` tells a thread to give back all that it holds.
    let serve = |held: &mut VecDeque<B>, request: Option<Request>| {
        let Some(Request { asked, written }) = request else {
            held.clear();
            return Cost::default();
        };
        let leasing = allocated_by(|| held.push_back(lease(asked)));
        let writing = allocated_by(|| write(held.back_mut().unwrap(), written));
        held.drain(..held.len().saturating_sub(load.kept));
        Cost { leasing, writing }
    };
    thread::scope(|scope| {
        let (done, costs) = mpsc::sync_channel(1);
        let spawn = |_| {
            let ((turn, turns), done) = (mpsc::sync_channel(1), done.clone());
            scope.spawn(move || {
                let mut held = VecDeque::with_capacity(load.kept + 1);
                for request in turns {
                    done.send(serve(&mut held, request)).unwrap();
                }
            });
            turn
        };
        let threads: Vec<_> = (0..load.threads).map(spawn).collect();
        let ask = |thread: usize, request| {
            threads[thread % load.threads].send(request).unwrap();
            costs.recv().unwrap()
        };
        let give_back = || (0..load.threads).for_each(|thread| _ = ask(thread, None));

        give_back();
        COUNTING.store(true, Relaxed);
        let (mut hits, mut free) = (0, 0);
        for (turn, &request) in load.requests.iter().enumerate() {
            let cost = ask(turn, Some(request));
            // A pool may allocate a little for itself on a hit.
            let hit = cost.leasing < request.asked;
            hits += usize::from(hit);
            free += usize::from(hit && cost.writing == 0);
        }
        give_back();
        // The first collect drops nothing that is pooled. Go needs it to free its garbage.
        let [idle, later] = [(); 2].map(|()| {
            runtime::collect();
            LIVE.load(Relaxed)
        });
        println!("hits {hits}\nfree {free}\nidle {idle}\nlater {later}");
    });
}
