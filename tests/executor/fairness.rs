//! Who gets a turn beside long jobs and floods. These tests count steps, never time.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use async_io::Async;
use ebbpool::runtime::{Runtime, block_on, spawn, yield_now};
use futures_lite::{AsyncReadExt, AsyncWriteExt};

use crate::common::{isolated, wait_until};
use crate::{export_waker, on_async_io, receive, with_workers};

/// Runs `test` on runtimes of several sizes, with and without `run_workers_with`.
fn on_each_runtime(test: impl Fn(Runtime)) {
    for workers in [2, 4, 16] {
        test(with_workers(workers));
        test(on_async_io(workers));
    }
}

/// Counts its steps for ever. A step holds its worker by sleeping, so that a busy machine slows all
/// workers alike.
async fn job(steps: Arc<AtomicUsize>, step: Duration) {
    loop {
        thread::sleep(step);
        steps.fetch_add(1, SeqCst);
        yield_now().await;
    }
}

#[test]
fn a_task_that_arrives_during_a_poll_goes_before_the_next_poll_of_that_task() {
    let runtime = with_workers(1);
    let ((log, entries), (go, gate)) = (mpsc::channel(), mpsc::channel());
    let job_log = log.clone();
    runtime.spawn(async move {
        for _ in 0..2 {
            job_log.send("job").unwrap();
            gate.recv().ok();
            yield_now().await;
        }
    });
    assert_eq!(receive(&entries), "job");
    runtime.spawn(async move { log.send("arrival") });
    go.send(()).unwrap();
    drop(go);
    assert_eq!(Vec::from_iter(entries), ["arrival", "job"]);
}

#[test]
fn a_task_that_arrives_beside_a_chain_of_spawns_waits_only_for_the_next_link() {
    fn add_link(links: Arc<AtomicUsize>) {
        spawn(async move {
            links.fetch_add(1, SeqCst);
            add_link(links);
        });
    }

    let (runtime, links) = (with_workers(1), Arc::<AtomicUsize>::default());
    let handle = runtime.handle();
    let start = async move {
        let seen = Arc::clone(&links);
        // From another thread, so that it goes to the global queue.
        let arrival = thread::spawn(move || handle.spawn(async move { seen.load(SeqCst) }));
        add_link(links);
        arrival.join().unwrap().await
    };
    assert_eq!(block_on(runtime.spawn(start)), 1);
}

#[test]
fn a_woken_task_waits_behind_those_that_were_queued() {
    let runtime = with_workers(1);
    let (wakers, polls) = mpsc::channel();
    runtime.spawn(export_waker(wakers));
    let waker = receive(&polls);
    let queued = runtime.spawn(async move {
        let queued = spawn(async move { polls.try_recv().map(drop).map_err(|_| polls) });
        waker.wake();
        queued.await
    });
    receive(&block_on(queued).expect_err("the woken task ran first"));
}

#[test]
fn an_echo_beside_long_jobs_waits_at_most_two_of_their_steps() {
    let test = |runtime: Runtime| {
        let steps = Arc::new(AtomicUsize::new(0));
        for _ in 0..runtime.workers() {
            runtime.spawn(job(Arc::clone(&steps), Duration::from_millis(10)));
        }
        let listener = Async::<TcpListener>::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let mut client = TcpStream::connect(listener.get_ref().local_addr().unwrap()).unwrap();
        runtime.spawn(async move {
            let ((mut socket, _), mut byte) = (listener.accept().await?, [0]);
            while socket.read(&mut byte).await? == 1 {
                socket.write_all(&byte).await?;
            }
            std::io::Result::Ok(())
        });
        let mut waits = [(); 21].map(|()| {
            let before = steps.load(SeqCst);
            client.write_all(&[1]).unwrap();
            client.read_exact(&mut [0]).unwrap();
            steps.load(SeqCst) - before
        });
        waits.sort_unstable();
        assert!(waits[10] <= 2 * runtime.workers(), "{runtime:?}: {waits:?}");
    };
    isolated(|| on_each_runtime(test));
}

#[test]
fn equal_jobs_advance_within_a_factor_of_two() {
    on_each_runtime(|runtime| {
        let counters: [Arc<AtomicUsize>; 20] = Default::default();
        let start = |steps: &Arc<_>| job(Arc::clone(steps), Duration::from_micros(50));
        runtime.spawn(start(&counters[0]));
        wait_until(|| counters[0].load(SeqCst) > 0);
        let others = Vec::from_iter(counters[1..].iter().map(start));
        runtime.spawn(async { others.into_iter().for_each(|job| drop(spawn(job))) });
        // Uneven workers would keep the ratio for ever, while the first job's lead fades.
        wait_until(|| {
            let steps = counters.each_ref().map(|steps| steps.load(SeqCst));
            let (least, most) = (steps.iter().min().unwrap(), steps.iter().max().unwrap());
            *least > 500 && *most < 2 * least
        });
    });
}

#[test]
fn a_flood_from_another_thread_does_not_starve_a_workers_own_task() {
    const FLOOD: usize = 200_000;
    static DONE: AtomicUsize = AtomicUsize::new(0);

    let runtime = with_workers(1);
    let ((started, start), (go, gate)) = (mpsc::channel(), mpsc::channel());
    let own = runtime.spawn(async move {
        started.send(()).unwrap();
        receive(&gate);
        let (mut seen, mut longest_wait) = (0, 0);
        while seen < FLOOD {
            yield_now().await;
            longest_wait = longest_wait.max(DONE.load(SeqCst) - seen);
            seen = DONE.load(SeqCst);
        }
        longest_wait
    });
    receive(&start);
    for _ in 0..FLOOD {
        runtime.spawn(async { DONE.fetch_add(1, SeqCst) });
    }
    go.send(()).unwrap();
    let longest_wait = block_on(own);
    assert!(longest_wait <= 512, "it waited for {longest_wait} tasks");
}
