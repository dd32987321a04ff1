//! The `http_server` example, over a real loopback socket.

#![cfg(feature = "executor")]

mod common;
#[path = "../examples/http_server/server.rs"]
mod server;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use async_io::Async;
use common::{PATIENCE, isolated};
use ebbpool::runtime::{self, Runtime};

const GREETING: &str = "Hello from ebbpool\n";

/// Serves on a free port until the runtime is dropped.
fn start(workers: usize, patience: Duration) -> (Runtime, SocketAddr) {
    let listener = Async::<TcpListener>::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = listener.get_ref().local_addr().unwrap();
    let runtime = Runtime::builder().workers(workers).build().unwrap();
    runtime.spawn(server::serve(listener, patience));
    (runtime, address)
}

struct Client(BufReader<TcpStream>);

impl Client {
    fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        Self(BufReader::new(socket))
    }

    fn send(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    /// Reads up to the blank line, and returns the status and the length of the body.
    fn head(&mut self) -> (u16, usize) {
        let lines = self.0.by_ref().lines().map(Result::unwrap);
        let lines: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let status = &lines[0].strip_prefix("HTTP/1.1 ").unwrap()[..3];
        let length = lines
            .iter()
            .find_map(|line| line.strip_prefix("Content-Length: "));
        (status.parse().unwrap(), length.unwrap().parse().unwrap())
    }

    fn response(&mut self) -> (u16, String) {
        let (status, length) = self.head();
        let mut body = vec![0; length];
        self.0.read_exact(&mut body).unwrap();
        (status, String::from_utf8(body).unwrap())
    }

    fn get(&mut self, path: &str) -> String {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
        let (status, body) = self.response();
        assert_eq!(status, 200);
        body
    }

    fn statistic(&mut self, name: &str) -> u64 {
        let json = self.get("/stats");
        let (_, rest) = json.split_once(&format!("\"{name}\": ")).unwrap();
        rest.split(',').next().unwrap().parse().unwrap()
    }

    fn is_closed(&mut self) -> bool {
        self.0.fill_buf().unwrap().is_empty()
    }
}

#[test]
fn many_clients_are_served_at_once() {
    let (_runtime, address) = start(2, PATIENCE);
    let clients: Vec<_> = (0..16).map(|_| Client::connect(address)).collect();
    thread::scope(|scope| {
        for mut client in clients {
            scope.spawn(move || (0..100).for_each(|_| assert_eq!(client.get("/"), GREETING)));
        }
    });
}

#[test]
fn requests_may_be_split_or_pipelined() {
    let (_runtime, address) = start(2, PATIENCE);
    let mut client = Client::connect(address);
    client.send("GET /missing HTTP/1.1\r\n\r\nHEAD / HTTP/1.1\r\n\r\nGET /?a=1 HT");
    assert_eq!(client.response().0, 404);
    assert_eq!(client.head(), (200, GREETING.len()));
    client.send("TP/1.1\r\nConnection: TE, Close\r\n\r\n");
    assert_eq!(client.response(), (200, GREETING.to_owned()));
    assert!(client.is_closed());
}

#[test]
fn requests_that_end_the_connection_get_their_answer_first() {
    let (_runtime, address) = start(2, PATIENCE);
    let oversized = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(20_000));
    for (request, status) in [
        ("GET / HTTP/1.0\r\n\r\n", 200),
        ("not http\r\n\r\n", 400),
        ("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
        (&oversized, 431),
    ] {
        let mut client = Client::connect(address);
        client.send(request);
        assert_eq!(client.response().0, status);
        assert!(client.is_closed());
    }
    assert_eq!(Client::connect(address).get("/"), GREETING);
}

#[test]
fn a_silent_client_is_disconnected() {
    let (_runtime, address) = start(1, Duration::from_millis(20));
    assert!(Client::connect(address).is_closed());
}

#[test]
fn dropping_the_runtime_closes_its_connections() {
    let (runtime, address) = start(2, PATIENCE);
    let mut client = Client::connect(address);
    assert_eq!(client.get("/"), GREETING);
    drop(runtime);
    assert!(client.is_closed());
}

#[test]
fn the_statistics_show_reuse_and_release() {
    isolated(|| {
        let (runtime, address) = start(1, PATIENCE);
        let mut client = Client::connect(address);
        client.get("/");
        client.get("/stats");
        let misses = client.statistic("misses");
        assert!(misses > 0);
        for _ in 0..500 {
            client.get("/");
        }
        assert_eq!(client.statistic("misses"), misses);

        // On the only worker, so that the last response's buffers are back in the pool.
        runtime.block_on(runtime.spawn(async { (runtime::collect(), runtime::collect()) }));
        assert_eq!(client.statistic("manual_cycles"), 2);
        assert!(client.statistic("expiries") > 0);
    });
}
