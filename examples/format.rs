//! The pattern of Go's `fmt`: format into a pooled buffer, and keep only buffers of a usual size.
//!
//! Run it with `cargo run --example format`.

use std::fmt::{self, Write as _};
use std::io::{self, Write};

use ebbpool::{Policy, Pool};

/// Without the filter, one huge message would be kept alive by every small one that reused it.
static LINES: Pool<String> = Pool::with_policy(
    String::new,
    Policy::new()
        .reset(String::clear)
        .filter(|line| line.capacity() <= 64 << 10),
);

/// Writes a whole line at once, with no allocation in the steady state.
fn log(out: &mut impl Write, message: fmt::Arguments<'_>) -> io::Result<()> {
    let mut line = LINES.lease();
    writeln!(line, "{message}").map_err(io::Error::other)?;
    out.write_all(line.as_bytes())
}

fn main() -> io::Result<()> {
    for request in 0..10_000 {
        log(&mut io::sink(), format_args!("request {request} served"))?;
    }
    log(&mut io::sink(), format_args!("{}", "x".repeat(1 << 20)))?;

    let stats = LINES.stats();
    let (made, refused) = (stats.misses, stats.refusals);
    log(
        &mut io::stdout(),
        format_args!("buffers made: {made}; refused as too large: {refused}"),
    )
}

#[test]
fn lines_are_whole_and_a_huge_buffer_is_not_kept() {
    let mut out = Vec::new();
    log(&mut out, format_args!("a{}", 1)).unwrap();
    log(&mut out, format_args!("b")).unwrap();
    assert_eq!(out, b"a1\nb\n");
    main().unwrap();
    assert_eq!(LINES.stats().refusals, 1);
    assert!(LINES.lease().capacity() <= 64 << 10);
}
