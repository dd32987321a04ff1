//! Measures how memory comes back, and writes the figures of docs/memory.md and docs/buffers.md.

mod ebb;
mod keeping;
mod stall;
mod wrapper;

use ebbpool::{BufferPool, runtime};
use ebbpool_bench::document::{self, Table, whole};
use ebbpool_bench::machine;
use std::process::ExitCode;
use std::{env, io};

const MEMORY: &str = "docs/memory.md";
const BUFFERS: &str = "docs/buffers.md";

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let result = match &arguments[..] {
        [] => measure_all(),
        [flag, name] if flag == ebb::CHILD_FLAG => ebb::child(name),
        [flag, name] if flag == stall::CHILD_FLAG => stall::child(name),
        [flag, name, pool] if flag == keeping::CHILD_FLAG => {
            keeping::child(name, pool == "pool");
            Ok(())
        }
        [word] if word == "keeping" => publish_keeping(),
        _ => Err(io::Error::other(
            "give no argument, or `keeping` to rewrite only that table",
        )),
    };
    if let Err(error) = &result {
        eprintln!("memory: {error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

fn measure_all() -> io::Result<()> {
    if cfg!(debug_assertions) {
        return Err(io::Error::other("build with --release"));
    }
    runtime::set_auto_collect(None);
    let (ebb, plot) = ebb::measure()?;
    document::write_file("docs/memory.svg", &plot)?;
    publish(MEMORY, "ebb", &ebb.to_string())?;
    publish(MEMORY, "stall", &stall::measure()?.to_string())?;
    publish(BUFFERS, "buffers", &large_then_small()?.to_string())?;
    publish(MEMORY, "wrapper", &wrapper::measure().to_string())?;
    publish_keeping()?;
    publish(
        MEMORY,
        "machine",
        &format!("Measured on {}.", machine::describe()),
    )
}

fn publish_keeping() -> io::Result<()> {
    let table = keeping::measure().map_err(|error| io::Error::other(format!("{error:#}")))?;
    publish(BUFFERS, "keeping", &table.to_string())
}

fn publish(page: &str, section: &str, body: &str) -> io::Result<()> {
    println!("{body}");
    document::write_section(page, section, body)
}

/// Ten 64 MiB requests at once, then 1 KiB requests before and after each of two collects.
fn large_then_small() -> io::Result<Table> {
    let pool = BufferPool::new(1 << 30);
    let request = |size| {
        let mut buffer = pool.lease(size).map_err(io::Error::other)?;
        buffer.resize(size, 1);
        io::Result::Ok(buffer)
    };
    let before = ebb::resident()?;
    let large: io::Result<Vec<_>> = (0..10).map(|_| request(64 << 20)).collect();
    drop(large?);

    let mut table = Table::new(["Collects", "Idle in the pool, KiB", "Resident, KiB"]);
    for collects in 0..=2 {
        if collects > 0 {
            runtime::collect();
        }
        (0..100_000).try_for_each(|_| request(1 << 10).map(drop))?;
        let sizes = [
            pool.stats().idle_bytes as f64,
            (ebb::resident()? - before).max(0.0),
        ];
        let [idle, resident] = sizes.map(|bytes| whole(bytes / 1024.0));
        table.row([collects.to_string(), idle, resident]);
    }
    Ok(table)
}
