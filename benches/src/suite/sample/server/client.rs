//! The load, which runs on the calling thread alone.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ebbpool_bench::clock;
use ebbpool_bench::rounds::median;
use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::{http1, http2};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::case::{Case, Workload};

/// The requests that each HTTP/2 connection has in flight.
const STREAMS: usize = 16;

static ANSWERED: AtomicUsize = AtomicUsize::new(0);

/// The nanoseconds of CPU that the other threads take for each request, with `case.size` connections.
pub fn cpu_per_request(address: SocketAddr, case: Case, span: Duration) -> f64 {
    block_on(async {
        for _ in 0..case.size {
            match case.workload {
                Workload::Http2 => load_by_http2(address).await,
                _ => load_by_http1(address).await,
            }
        }
        let read = || {
            let cpu =
                clock::process_cpu().as_nanos() as f64 - clock::thread_cpu().as_nanos() as f64;
            (cpu, ANSWERED.load(Relaxed))
        };
        sleep(span / 4).await;
        let (cpu, answered) = read();
        while ANSWERED.load(Relaxed) == answered {
            sleep(span).await;
        }
        (read().0 - cpu) / (read().1 - answered) as f64
    })
}

/// The median nanoseconds that a request waits for its answer, if requests are few.
pub fn median_wait(address: SocketAddr, span: Duration) -> f64 {
    block_on(async {
        let (mut sender, start, mut waits) = (by_http1(address).await, Instant::now(), Vec::new());
        while waits.is_empty() || start.elapsed() < span {
            // The pause varies, so that requests fall anywhere in a job's step.
            std::thread::sleep(Duration::from_micros(fastrand::u64(1000..3000)));
            sender.ready().await.unwrap();
            let sent = Instant::now();
            finish(sender.send_request(request())).await;
            waits.push(sent.elapsed().as_nanos() as f64);
        }
        median(&waits)
    })
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    // Its drop would close the connections under the tasks that use them.
    Box::leak(Box::new(builder.enable_all().build().unwrap())).block_on(future)
}

async fn connect(address: SocketAddr) -> TokioIo<TcpStream> {
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    TokioIo::new(socket)
}

async fn by_http1(address: SocketAddr) -> http1::SendRequest<Empty<Bytes>> {
    let (sender, connection) = http1::handshake(connect(address).await).await.unwrap();
    tokio::spawn(connection);
    sender
}

async fn load_by_http1(address: SocketAddr) {
    let mut sender = by_http1(address).await;
    tokio::spawn(async move {
        loop {
            sender.ready().await.unwrap();
            finish(sender.send_request(request())).await;
        }
    });
}

async fn load_by_http2(address: SocketAddr) {
    let handshake = http2::handshake(TokioExecutor::new(), connect(address).await);
    let (sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    for mut sender in vec![sender; STREAMS] {
        tokio::spawn(async move {
            loop {
                sender.ready().await.unwrap();
                finish(sender.send_request(request())).await;
            }
        });
    }
}

fn request() -> Request<Empty<Bytes>> {
    Request::get("http://localhost/")
        .body(Empty::new())
        .unwrap()
}

async fn finish(response: impl Future<Output = hyper::Result<Response<Incoming>>>) {
    let body = response.await.unwrap().collect().await.unwrap();
    assert_eq!(body.to_bytes().len(), 512);
    ANSWERED.fetch_add(1, Relaxed);
}
