//! Pools' statistics in Prometheus's text format.

use std::io::{self, Write};

use ebbpool::Stats;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A metric's name, its help, and how to read it. A name that ends in `_total` is a counter's.
type Metric = (&'static str, &'static str, fn(&Stats) -> u64);

#[rustfmt::skip]
const METRICS: [Metric; 9] = [
    ("hits_total", "Gets served with a cached object.", |it| it.hits),
    ("misses_total", "Gets that found no cached object.", |it| it.misses),
    ("steals_total", "Hits on another processor's objects.", |it| it.steals),
    ("victim_hits_total", "Hits on objects idle since before the last collect.", |it| it.victim_hits),
    ("refusals_total", "Objects turned away or evicted.", |it| it.refusals),
    ("expiries_total", "Objects that collects dropped.", |it| it.expiries),
    ("idle_objects", "Objects cached now.", |it| it.idle as u64),
    ("idle_bytes", "Their size, in a pool with a byte limit.", |it| it.idle_bytes as u64),
    ("in_use_objects", "Objects handed out and not yet returned.", |it| it.in_use as u64),
];

/// Writes the statistics of every named pool in the process, those of libraries included.
///
/// The format forbids two lines with the same metric and labels, so pools that share a name are added
/// up. If one of them is dropped the sum falls, which Prometheus takes for a counter's reset.
pub fn write(text: &mut impl Write) -> io::Result<()> {
    let pools = ebbpool::named_pools(); // in order of name
    for (metric, help, read) in METRICS {
        let counts = metric.ends_with("_total");
        let kind = if counts { "counter" } else { "gauge" };
        writeln!(text, "# HELP ebbpool_{metric} {help}")?;
        writeln!(text, "# TYPE ebbpool_{metric} {kind}")?;
        for namesakes in pools.chunk_by(|a, b| a.0 == b.0) {
            let name = escape(namesakes[0].0);
            let sum: u64 = namesakes.iter().map(|(_, stats)| read(stats)).sum();
            writeln!(text, "ebbpool_{metric}{{pool=\"{name}\"}} {sum}")?;
        }
    }
    Ok(())
}

/// A label's value has these three escapes, and any other is an error.
fn escape(name: &str) -> String {
    (name.replace('\\', r"\\").replace('"', r#"\""#)).replace('\n', r"\n")
}
