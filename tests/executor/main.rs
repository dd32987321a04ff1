//! The bundled executor, through its public interface.

#![cfg(feature = "executor")]

#[path = "../common/mod.rs"]
mod common;

#[cfg(target_os = "linux")]
mod affinity;
mod fairness;
#[cfg(target_os = "linux")]
mod fork;
mod handle;
mod http;
mod large;
mod memory;
mod scheduling;
mod settings;
mod shutdown;
mod tasks;
mod worker_loop;

use std::future::poll_fn;
use std::sync::mpsc;
use std::task::{Poll, Waker};

use ebbpool::runtime::Runtime;

fn with_workers(count: usize) -> Runtime {
    Runtime::builder().workers(count).build().unwrap()
}

/// A runtime whose idle workers wait for sockets and timers themselves.
fn on_async_io(workers: usize) -> Runtime {
    let builder = Runtime::builder().workers(workers);
    builder
        .run_workers_with(async_io::block_on)
        .build()
        .unwrap()
}

/// Waits for a message, and fails rather than hangs.
#[track_caller]
fn receive<T>(receiver: &mpsc::Receiver<T>) -> T {
    receiver.recv_timeout(common::PATIENCE).unwrap()
}

/// Never finishes, and sends its waker on each poll.
async fn export_waker(wakers: mpsc::Sender<Waker>) {
    poll_fn(|cx| {
        wakers.send(cx.waker().clone()).unwrap();
        Poll::Pending
    })
    .await
}

/// Calls its closure when dropped.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// The `/proc` directories of this process's threads whose names start with `prefix`.
#[cfg(target_os = "linux")]
fn threads_named(prefix: &str) -> Vec<std::path::PathBuf> {
    let threads = std::fs::read_dir("/proc/self/task").unwrap();
    let name = |thread: &std::path::Path| std::fs::read_to_string(thread.join("comm"));
    (threads.map(|entry| entry.unwrap().path()))
        .filter(|thread| name(thread).is_ok_and(|name| name.starts_with(prefix)))
        .collect()
}

/// A field of a thread's `status` file.
#[cfg(target_os = "linux")]
fn status(thread: &std::path::Path, field: &str) -> String {
    let text = std::fs::read_to_string(thread.join("status")).unwrap();
    let value = (text.lines()).find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    value.unwrap().trim().to_owned()
}
