//! One hyper server on each executor, loaded over loopback by the main thread.

mod client;
mod service;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use super::record;
use crate::case::{Case, Contender, Workload};
use service::Host;

/// How long a job computes between two yields.
const JOB_STEP: Duration = Duration::from_millis(2);

pub fn run(who: Contender, case: Case, budget: Duration) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address: SocketAddr = listener.local_addr().unwrap();
    let host = Host::start(who, case.threads);
    host.serve(listener, case.workload);
    // A request takes a thousand times as long as a lease.
    let span = budget * 15;
    if case.workload != Workload::Echo {
        return record("ns", client::cpu_per_request(address, case, span));
    }
    for _ in 0..case.threads {
        host.spawn(async move {
            loop {
                let start = Instant::now();
                while start.elapsed() < JOB_STEP {}
                host.yield_now().await;
            }
        });
    }
    record("ns", client::median_wait(address, span));
}
