//! The executors' workloads, and the single workload inside a task.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use ebbpool::{Pool, runtime};
use ebbpool_bench::object::Object;
use futures_lite::future;

use super::race::Race;
use super::throughput::{construct, single};
use crate::case::{Case, Contender, Workload};

/// Yields per task, and round trips per pair, in one step.
const REPEATS: usize = 100;

pub trait Task: Future<Output = ()> + Send + 'static {}

impl<F: Future<Output = ()> + Send + 'static> Task for F {}

pub trait Executor: Sync + 'static {
    /// Starts an executor that lasts as long as the process.
    fn start(workers: usize) -> &'static Self;
    /// Spawns `task` at once, and returns a future that joins it.
    fn launch(&'static self, task: impl Task) -> impl Task;
    fn wait(&self, task: impl Future<Output = ()>);
    fn yield_now() -> impl Task;
}

impl Executor for runtime::Runtime {
    fn start(workers: usize) -> &'static Self {
        Box::leak(Box::new(Self::builder().workers(workers).build().unwrap()))
    }

    fn launch(&'static self, task: impl Task) -> impl Task {
        self.spawn(task)
    }

    fn wait(&self, task: impl Future<Output = ()>) {
        self.block_on(task);
    }

    fn yield_now() -> impl Task {
        runtime::yield_now()
    }
}

impl Executor for tokio::runtime::Runtime {
    fn start(workers: usize) -> &'static Self {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        Box::leak(Box::new(builder.worker_threads(workers).build().unwrap()))
    }

    fn launch(&'static self, task: impl Task) -> impl Task {
        let handle = self.spawn(task);
        async { handle.await.unwrap() }
    }

    fn wait(&self, task: impl Future<Output = ()>) {
        self.block_on(task);
    }

    fn yield_now() -> impl Task {
        tokio::task::yield_now()
    }
}

impl Executor for async_executor::Executor<'static> {
    fn start(workers: usize) -> &'static Self {
        let executor: &Self = Box::leak(Box::default());
        for _ in 0..workers {
            thread::spawn(|| future::block_on(executor.run(future::pending::<()>())));
        }
        executor
    }

    fn launch(&'static self, task: impl Task) -> impl Task {
        self.spawn(task)
    }

    fn wait(&self, task: impl Future<Output = ()>) {
        future::block_on(task);
    }

    fn yield_now() -> impl Task {
        future::yield_now()
    }
}

pub fn run(who: Contender, case: Case, budget: Duration) {
    match who {
        Contender::Ebbpool => run_on::<runtime::Runtime>(case, budget),
        Contender::Tokio => run_on::<tokio::runtime::Runtime>(case, budget),
        Contender::AsyncExecutor => run_on::<async_executor::Executor<'static>>(case, budget),
        _ => panic!("{who:?} is not an executor"),
    }
}

fn run_on<E: Executor>(case: Case, budget: Duration) {
    let (executor, count) = (E::start(case.threads), case.size);
    let race = Race::new(1, budget);
    let spawn = move |steps| async move {
        for _ in 0..steps {
            join_many(executor, count, || async {}).await;
        }
    };
    race.run(0, |steps| match case.workload {
        Workload::SpawnOutside => executor.wait(spawn(steps)),
        Workload::Spawn => executor.wait(executor.launch(spawn(steps))),
        Workload::Yield => {
            let task = move || yield_often::<E>(steps * REPEATS);
            executor.wait(executor.launch(join_many(executor, count, task)));
        }
        Workload::PingPong => {
            let task = move || ping(executor, steps * REPEATS);
            executor.wait(executor.launch(join_many(executor, count, task)));
        }
        other => panic!("{other:?} does not use an executor"),
    });
    let spawns = matches!(case.workload, Workload::Spawn | Workload::SpawnOutside);
    race.record(if spawns { count } else { count * REPEATS });
}

async fn join_many<T: Task>(executor: &'static impl Executor, count: usize, task: impl Fn() -> T) {
    let handles: Vec<_> = (0..count).map(|_| executor.launch(task())).collect();
    for handle in handles {
        handle.await;
    }
}

async fn yield_often<E: Executor>(times: usize) {
    for _ in 0..times {
        E::yield_now().await;
    }
}

async fn ping(executor: &'static impl Executor, round_trips: usize) {
    let (ping, pinged) = async_channel::bounded(1);
    let (pong, ponged) = async_channel::bounded(1);
    let partner = executor.launch(async move {
        while let Ok(ball) = pinged.recv().await {
            pong.send(ball).await.unwrap();
        }
    });
    for ball in 0..round_trips {
        ping.send(ball).await.unwrap();
        assert_eq!(ponged.recv().await, Ok(ball));
    }
    drop(ping);
    partner.await;
}

/// The single workload, with one task on each worker in place of each thread.
pub fn single_in_tasks<E: Executor, const N: usize>(case: Case, budget: Duration) {
    let executor = E::start(case.threads);
    let pool = Arc::new(CachePadded::new(Pool::<Object<N>>::new(construct)));
    let race = Arc::new(Race::new(case.threads, budget));
    let launch = |lane| {
        let (pool, race) = (Arc::clone(&pool), Arc::clone(&race));
        executor.launch(async move { race.run(lane, |steps| single(&**pool, steps)) })
    };
    let tasks: Vec<_> = (0..case.threads).map(launch).collect();
    tasks.into_iter().for_each(|task| executor.wait(task));
    race.record(1);
}
