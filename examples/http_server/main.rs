//! An HTTP/1.1 server on loopback: the bundled executor, sockets and timers from `async-io`, file
//! reads on `blocking`, and pooled buffers.
//!
//! ```text
//! cargo run --release --example http_server -- [PORT]
//! ```
//!
//! The port is 8080 by default, and 0 picks a free one. `/` greets, `/stats` gives the pool's and
//! the runtime's statistics as JSON, and `/metrics` gives those of every named pool in Prometheus's
//! text format. It runs until it is interrupted.

mod server;

use std::env;
use std::net::{Ipv4Addr, TcpListener};
use std::process::ExitCode;
use std::time::Duration;

use async_io::Async;
use ebbpool::runtime::Runtime;

const USAGE: &str = "usage: http_server [PORT], with a port from 0 (any free one) to 65535";

fn main() -> ExitCode {
    let Err(message) = run();
    eprintln!("http_server: {message}");
    ExitCode::FAILURE
}

fn run() -> Result<std::convert::Infallible, String> {
    let port: u16 = match &env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [] => 8080,
        [port] => port.to_string_lossy().parse().map_err(|_| USAGE)?,
        _ => return Err(USAGE.to_owned()),
    };
    let cannot_listen = |error| format!("cannot listen on 127.0.0.1:{port}: {error}");
    let listener =
        Async::<TcpListener>::bind((Ipv4Addr::LOCALHOST, port)).map_err(cannot_listen)?;
    let address = listener.get_ref().local_addr().map_err(cannot_listen)?;
    // An idle worker waits for sockets and timers itself, so no other thread has to wake it.
    let builder = Runtime::builder().run_workers_with(async_io::block_on);
    let runtime = builder.build().map_err(|error| error.to_string())?;
    println!("listening on http://{address}/");
    runtime.block_on(server::serve(listener, Duration::from_secs(30)))
}
