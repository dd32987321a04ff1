//! The `http_server` example, over a real loopback socket.

#[path = "../../examples/http_server/server.rs"]
mod server;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use async_io::Async;
use ebbpool::runtime::{self, Runtime};
use ebbpool::{Policy, Pool};

use crate::common::{PATIENCE, isolated};

const GREETING: &str = "Hello from ebbpool\n";

/// Serves on a free port until the runtime is dropped.
fn start(workers: usize, patience: Duration) -> (Runtime, SocketAddr) {
    let listener = Async::<TcpListener>::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = listener.get_ref().local_addr().unwrap();
    let runtime = crate::on_async_io(workers);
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

fn named(name: &'static str, leases: usize) -> Pool<String> {
    let pool: Pool<String> = Pool::with_policy(String::new, Policy::new().name(name));
    (0..leases).for_each(|_| drop(pool.lease()));
    pool
}

/// The lines of `metric`, less its name, without those of the server's own pool.
fn samples<'a>(text: &'a str, metric: &str) -> Vec<&'a str> {
    let lines = text.split('\n').filter_map(|it| it.strip_prefix(metric));
    lines.filter(|it| !it.contains("http_buffers")).collect()
}

#[test]
fn the_metrics_are_in_prometheus_text_format() {
    isolated(|| {
        let (_runtime, address) = start(1, PATIENCE);
        let _pool = named("lines", 3);
        let mut client = Client::connect(address);
        let text = client.get("/metrics");
        assert!(text.ends_with('\n'));

        // Each metric is one group: its help, its type, and a line for each name.
        let lines: Vec<&str> = text.lines().collect();
        let groups = lines.chunks(4).map(|group| {
            let (metric, kind) = group[1]
                .strip_prefix("# TYPE ")
                .unwrap()
                .split_once(' ')
                .unwrap();
            assert!(group[0].starts_with(&format!("# HELP {metric} ")));
            let value = |line: &str, pool: &str| -> u64 {
                let series = format!("{metric}{{pool=\"{pool}\"}} ");
                line.strip_prefix(&series).unwrap().parse().unwrap()
            };
            value(group[2], "http_buffers");
            (metric, kind, value(group[3], "lines"))
        });
        let expected = [
            ("ebbpool_hits_total", "counter", 2),
            ("ebbpool_misses_total", "counter", 1),
            ("ebbpool_steals_total", "counter", 0),
            ("ebbpool_victim_hits_total", "counter", 0),
            ("ebbpool_refusals_total", "counter", 0),
            ("ebbpool_expiries_total", "counter", 0),
            ("ebbpool_idle_objects", "gauge", 1),
            ("ebbpool_idle_bytes", "gauge", 0),
            ("ebbpool_in_use_objects", "gauge", 0),
        ];
        assert_eq!(groups.collect::<Vec<_>>(), expected);

        client.send("HEAD /metrics HTTP/1.0\r\n\r\n");
        let mut head = String::new();
        client.0.read_to_string(&mut head).unwrap();
        assert!(head.contains("\r\nContent-Type: text/plain; version=0.0.4"));
    });
}

#[test]
fn a_pools_name_is_escaped_in_the_metrics() {
    isolated(|| {
        let (_runtime, address) = start(1, PATIENCE);
        let _pools = ["a\"} 9\nb", r"c\n", "d\t\u{e9}'"].map(|name| named(name, 1));
        let text = Client::connect(address).get("/metrics");
        let expected = [
            r#"{pool="a\"} 9\nb"} 1"#,
            r#"{pool="c\\n"} 1"#,
            "{pool=\"d\t\u{e9}'\"} 1",
        ];
        assert_eq!(samples(&text, "ebbpool_misses_total"), expected);
    });
}

#[test]
fn live_pools_that_share_a_name_are_one_series() {
    isolated(|| {
        let (_runtime, address) = start(1, PATIENCE);
        let (first, other, _second) = (named("twin", 3), named("other", 2), named("twin", 6));
        let mut client = Client::connect(address);
        assert_eq!(
            samples(&client.get("/metrics"), "ebbpool_hits_total"),
            [r#"{pool="other"} 1"#, r#"{pool="twin"} 7"#]
        );
        drop((first, other));
        assert_eq!(
            samples(&client.get("/metrics"), "ebbpool_hits_total"),
            [r#"{pool="twin"} 5"#]
        );
    });
}
