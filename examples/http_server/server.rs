//! Accepts connections, and answers each in a task of its own.

#[path = "metrics.rs"]
mod metrics;

use std::fs;
use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use async_io::{Async, Timer};
use ebbpool::{BufferPool, runtime};
use futures_lite::{AsyncReadExt, AsyncWriteExt, FutureExt};

/// The longest request line and headers, in bytes.
const MAX_HEAD: usize = 8 << 10;

static BUFFERS: BufferPool = BufferPool::with_name(16 << 20, "http_buffers");

type Socket = Async<TcpStream>;

/// Serves for ever. A client has `patience` to send each request and take its response.
pub async fn serve(listener: Async<TcpListener>, patience: Duration) -> ! {
    loop {
        match listener.accept().await {
            // An I/O error ends that connection alone, so the task's result is not wanted.
            Ok((socket, _)) => drop(runtime::spawn(converse(socket, patience))),
            Err(error) => {
                // Most likely out of descriptors: let some connections end.
                eprintln!("http_server: cannot accept: {error}");
                Timer::after(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(mut socket: Socket, patience: Duration) -> io::Result<()> {
    socket.get_ref().set_nodelay(true)?;
    // Held across awaits, so it may go back to the pool on another worker.
    let mut buffer = BUFFERS.lease_zeroed(MAX_HEAD)?;
    let mut input = Input {
        buffer: &mut buffer,
        filled: 0,
    };
    while within(patience, exchange(&mut socket, &mut input)).await? {
        // A client that always has a request ready would otherwise keep this worker.
        runtime::yield_now().await;
    }
    // Closing with input unread would reset the connection, and could lose the last response.
    socket.get_ref().shutdown(Shutdown::Write)?;
    within(patience, async {
        while socket.read(input.buffer).await? > 0 {
            runtime::yield_now().await;
        }
        Ok(())
    })
    .await
}

/// Answers one request. Returns whether the connection stays open.
async fn exchange(socket: &mut Socket, input: &mut Input<'_>) -> io::Result<bool> {
    let Some(request) = input.next_request(socket).await? else {
        return Ok(false);
    };
    let mut body = BUFFERS.lease(512)?;
    let (status, content_type) = match request.route {
        Route::Greeting => {
            writeln!(body, "Hello from ebbpool")?;
            ("200 OK", "text/plain")
        }
        Route::Stats => {
            let resident = blocking::unblock(resident_bytes).await;
            write_stats(&mut body, resident)?;
            ("200 OK", "application/json")
        }
        Route::Metrics => {
            metrics::write(&mut body)?;
            ("200 OK", metrics::CONTENT_TYPE)
        }
        Route::Error(status) => {
            writeln!(body, "{status}")?;
            (status, "text/plain")
        }
    };

    let mut response = BUFFERS.lease(256 + body.len())?;
    write!(response, "HTTP/1.1 {status}\r\nAllow: GET, HEAD\r\n")?;
    write!(response, "Content-Type: {content_type}\r\n")?;
    write!(response, "Content-Length: {}\r\n", body.len())?;
    if !request.keep_alive {
        write!(response, "Connection: close\r\n")?;
    }
    write!(response, "\r\n")?;
    if request.wants_body {
        response.extend_from_slice(&body);
    }
    socket.write_all(&response).await?;
    Ok(request.keep_alive)
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    work.or(async {
        Timer::after(limit).await;
        Err(io::ErrorKind::TimedOut.into())
    })
    .await
}

enum Route {
    Greeting,
    Stats,
    Metrics,
    Error(&'static str),
}

struct Request {
    route: Route,
    wants_body: bool,
    keep_alive: bool,
}

impl Request {
    fn new(head: &httparse::Request<'_, '_>) -> Self {
        let path = head.path.and_then(|target| target.split('?').next());
        let route = match (head.method, path) {
            (Some("GET" | "HEAD"), Some("/")) => Route::Greeting,
            (Some("GET" | "HEAD"), Some("/stats")) => Route::Stats,
            (Some("GET" | "HEAD"), Some("/metrics")) => Route::Metrics,
            (Some("GET" | "HEAD"), _) => Route::Error("404 Not Found"),
            _ => Route::Error("405 Method Not Allowed"),
        };
        Self {
            route,
            wants_body: head.method != Some("HEAD"),
            keep_alive: head.version == Some(1) && !head.headers.iter().any(ends_connection),
        }
    }

    fn unreadable(status: &'static str) -> Self {
        Self {
            route: Route::Error(status),
            wants_body: true,
            keep_alive: false,
        }
    }
}

/// Bodies are never read, so a request that has one is the connection's last.
fn ends_connection(header: &httparse::Header<'_>) -> bool {
    let is = |name: &str| header.name.eq_ignore_ascii_case(name);
    let mut tokens = header.value.split(|&byte| byte == b',');
    is("transfer-encoding")
        || is("content-length") && header.value != b"0"
        || is("connection") && tokens.any(|it| it.trim_ascii().eq_ignore_ascii_case(b"close"))
}

/// What has been received and not yet parsed: the first `filled` bytes of `buffer`.
struct Input<'a> {
    buffer: &'a mut [u8],
    filled: usize,
}

impl Input<'_> {
    /// `None` once the client has finished sending.
    async fn next_request(&mut self, socket: &mut Socket) -> io::Result<Option<Request>> {
        loop {
            if let Some(request) = self.parse() {
                return Ok(Some(request));
            }
            match socket.read(&mut self.buffer[self.filled..]).await? {
                0 => return Ok(None),
                received => self.filled += received,
            }
        }
    }

    /// Takes the first request out of the buffer. `None` if more bytes are needed.
    fn parse(&mut self) -> Option<Request> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Request::new(&mut headers);
        match head.parse(&self.buffer[..self.filled]) {
            Ok(httparse::Status::Complete(length)) => {
                let request = Request::new(&head);
                self.buffer.copy_within(length..self.filled, 0);
                self.filled -= length;
                Some(request)
            }
            Ok(httparse::Status::Partial) if self.filled < self.buffer.len() => None,
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                Some(Request::unreadable("431 Request Header Fields Too Large"))
            }
            Err(_) => Some(Request::unreadable("400 Bad Request")),
        }
    }
}

/// Reads a file, so it must stay off the workers. `None` where there is no `/proc`.
fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let field = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: u64 = field.trim().strip_suffix(" kB")?.parse().ok()?;
    Some(kibibytes * 1024)
}

fn write_stats(json: &mut Vec<u8>, resident: Option<u64>) -> io::Result<()> {
    let (pool, world) = (BUFFERS.stats(), runtime::stats());
    let resident = resident.map_or("null".to_owned(), |bytes| bytes.to_string());
    let fields: [(&str, &dyn std::fmt::Display); 16] = [
        ("hits", &pool.hits),
        ("misses", &pool.misses),
        ("steals", &pool.steals),
        ("victim_hits", &pool.victim_hits),
        ("refusals", &pool.refusals),
        ("expiries", &pool.expiries),
        ("idle", &pool.idle),
        ("idle_bytes", &pool.idle_bytes),
        ("manual_cycles", &world.manual_cycles),
        ("timer_cycles", &world.timer_cycles),
        ("heap_cycles", &world.heap_cycles),
        ("pressure_cycles", &world.pressure_cycles),
        ("last_pause_ns", &world.last_pause.as_nanos()),
        ("longest_pause_ns", &world.longest_pause.as_nanos()),
        ("processors", &world.processors),
        ("resident_bytes", &resident),
    ];
    writeln!(json, "{{")?;
    for (name, value) in fields {
        writeln!(json, "  \"{name}\": {value},")?;
    }
    writeln!(json, "  \"barrier\": \"{:?}\"\n}}", world.barrier)
}
