//! Replays the recorded traces of Go's `sync.Pool`, on the runtime and on a hand-stepped scheduler.

use crate::common;

use common::stepped::Stepped;
use common::{Crew, isolated};
use ebbpool::{NoConstructor, Pool, runtime};

const TRACES: [(&str, &str); 4] = [
    ("procs-1", include_str!("../go-traces/procs-1.trace")),
    ("procs-2", include_str!("../go-traces/procs-2.trace")),
    ("procs-4", include_str!("../go-traces/procs-4.trace")),
    ("procs-8", include_str!("../go-traces/procs-8.trace")),
];

/// A fresh pool and its processors.
trait Subject {
    fn put(&self, processor: usize, values: Vec<u64>);
    fn get(&self, processor: usize, times: usize) -> Vec<Option<u64>>;
    fn collect(&self);
}

fn replay<S: Subject>(subject: impl Fn(usize) -> S) {
    for (name, trace) in TRACES {
        let mut lines = trace.lines().zip(1..);
        let processors = lines.next().unwrap().0.strip_prefix("procs ").unwrap();
        let subject = subject(processors.parse().unwrap());
        for (line, number) in lines {
            match line.split(' ').collect::<Vec<_>>().as_slice() {
                ["collect"] => subject.collect(),
                ["put", id, values @ ..] => {
                    let values = values.iter().map(|value| value.parse().unwrap());
                    subject.put(id.parse().unwrap(), values.collect());
                }
                ["get", id, values @ ..] => {
                    let go: Vec<_> = values.iter().map(|value| value.parse().ok()).collect();
                    let ours = subject.get(id.parse().unwrap(), go.len());
                    assert_eq!(ours, go, "{name}, line {number}");
                }
                _ => panic!("{name}, line {number}: unknown operation"),
            }
        }
    }
}

struct OnThreads {
    pool: Pool<u64, NoConstructor>,
    crew: Crew,
}

impl Subject for OnThreads {
    fn put(&self, processor: usize, values: Vec<u64>) {
        let put = || values.into_iter().for_each(|value| self.pool.put(value));
        self.crew.on(processor, put);
    }

    fn get(&self, processor: usize, times: usize) -> Vec<Option<u64>> {
        let get = || (0..times).map(|_| self.pool.try_get()).collect();
        self.crew.on(processor, get)
    }

    fn collect(&self) {
        runtime::collect();
    }
}

#[test]
fn on_the_runtime() {
    isolated(|| {
        replay(|processors| OnThreads {
            pool: Pool::without_constructor(),
            crew: Crew::new(processors),
        });
    });
}

struct ByHand {
    pool: pool_core::Pool<u64, Stepped, NoConstructor>,
    /// The distance between the ids of neighbouring processors.
    stride: usize,
}

impl Subject for ByHand {
    fn put(&self, processor: usize, values: Vec<u64>) {
        Stepped::switch_to(processor * self.stride);
        values.into_iter().for_each(|value| self.pool.put(value));
    }

    fn get(&self, processor: usize, times: usize) -> Vec<Option<u64>> {
        Stepped::switch_to(processor * self.stride);
        (0..times).map(|_| self.pool.try_get()).collect()
    }

    fn collect(&self) {
        Stepped::collect();
    }
}

#[test]
fn on_a_hand_stepped_scheduler() {
    isolated(|| {
        // The wider strides spread the processors over the segments of the shard table.
        for stride in [1, 21, 300] {
            replay(|_| ByHand {
                pool: pool_core::Pool::without_constructor(),
                stride,
            });
        }
    });
}
