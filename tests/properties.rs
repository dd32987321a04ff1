//! Random operations, checked against a plain sequential model of the pool and its policies.

mod common;

use std::collections::VecDeque;
use std::mem;

use common::stepped::Stepped;
use common::{Census, Tracked};
use ebbpool::Policy;
use pool_core::{NoConstructor, Pool};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const PROCESSORS: usize = 4;
const REFUSED_SIZE: usize = 7;

#[derive(Clone, Debug)]
enum Op {
    Put { on: usize, sizes: Vec<usize> },
    Get { on: usize, times: usize },
    Collect,
    Clear,
}

#[derive(Clone, Copy, Debug)]
enum Limit {
    Objects(usize),
    Bytes(usize),
}

#[derive(Clone, Copy, Debug)]
struct Options {
    reset: bool,
    filter: bool,
    limit: Option<Limit>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Item {
    id: usize,
    size: usize,
}

#[derive(Default)]
struct Generation {
    private: [Option<Item>; PROCESSORS],
    shared: [VecDeque<Item>; PROCESSORS],
    exhausted: bool,
}

impl Generation {
    fn items(&self) -> impl Iterator<Item = &Item> {
        self.private
            .iter()
            .flatten()
            .chain(self.shared.iter().flatten())
    }

    fn steal(&mut self, from: usize) -> Option<Item> {
        (0..PROCESSORS).find_map(|step| self.shared[(from + step) % PROCESSORS].pop_front())
    }
}

#[derive(Default)]
struct Model {
    primary: Generation,
    victim: Generation,
    stats: ebbpool::Stats,
}

impl Model {
    fn put(&mut self, on: usize, mut item: Item, options: Options) {
        let filtered = options.filter && item.size == REFUSED_SIZE;
        item.size /= if options.reset { 2 } else { 1 };
        let full = match options.limit {
            None => false,
            Some(Limit::Objects(limit)) => self.idle() >= limit,
            Some(Limit::Bytes(limit)) => self.bytes() + item.size.max(1) > limit,
        };
        if filtered || full {
            self.stats.refusals += 1;
        } else if self.primary.private[on].is_none() {
            self.primary.private[on] = Some(item);
        } else {
            self.primary.shared[on].push_back(item);
        }
    }

    fn get(&mut self, on: usize) -> Option<Item> {
        let own = self.primary.private[on].take();
        if let Some(item) = own.or_else(|| self.primary.shared[on].pop_back()) {
            return Some(item);
        }
        if let Some(item) = self.primary.steal(on + 1) {
            self.stats.steals += 1;
            return Some(item);
        }
        if !self.victim.exhausted {
            let own = self.victim.private[on].take();
            if let Some(item) = own.or_else(|| self.victim.steal(on)) {
                self.stats.victim_hits += 1;
                return Some(item);
            }
        }
        self.victim.exhausted = true;
        self.stats.misses += 1;
        None
    }

    fn collect(&mut self) {
        self.stats.expiries += self.victim.items().count() as u64;
        self.victim = mem::take(&mut self.primary);
    }

    fn idle(&self) -> usize {
        self.primary.items().chain(self.victim.items()).count()
    }

    fn bytes(&self) -> usize {
        let items = self.primary.items().chain(self.victim.items());
        items.map(|item| item.size.max(1)).sum()
    }
}

type Object = (Tracked, usize);

fn policy(options: Options) -> Policy<Object> {
    let mut policy = Policy::<Object>::new();
    if options.reset {
        policy = policy.reset(|it| it.1 /= 2);
    }
    if options.filter {
        policy = policy.filter(|it| it.1 != REFUSED_SIZE);
    }
    match options.limit {
        None => policy,
        Some(Limit::Objects(limit)) => policy.max_idle(limit),
        Some(Limit::Bytes(limit)) => policy.max_idle_bytes(limit, |it| it.1),
    }
}

fn check(options: Options, stride: usize, ops: Vec<Op>) {
    let (census, mut model) = (Census::default(), Model::default());
    let pool = Pool::<Object, Stepped, _>::with_policy(NoConstructor, policy(options));
    for op in ops {
        match op {
            Op::Put { on, sizes } => {
                Stepped::switch_to(on * stride);
                for size in sizes {
                    let object = census.make();
                    model.put(
                        on,
                        Item {
                            id: object.id,
                            size,
                        },
                        options,
                    );
                    pool.put((object, size));
                }
            }
            Op::Get { on, times } => {
                Stepped::switch_to(on * stride);
                for _ in 0..times {
                    let ours = pool.try_get().map(|(it, size)| Item { id: it.id, size });
                    assert_eq!(ours, model.get(on));
                }
            }
            Op::Collect => {
                model.collect();
                Stepped::collect();
            }
            Op::Clear => {
                (model.primary, model.victim) = Default::default();
                pool.clear();
            }
        }
        model.stats.idle = model.idle();
        if let Some(Limit::Bytes(_)) = options.limit {
            model.stats.idle_bytes = model.bytes();
        }
        assert_eq!((pool.stats(), census.live()), (model.stats, model.idle()));
    }
    drop(pool);
    assert_eq!(census.live(), 0);
}

fn options() -> impl Strategy<Value = Options> {
    let limit = prop_oneof![
        Just(None),
        (0..60_usize).prop_map(|limit| Some(Limit::Objects(limit))),
        (0..300_usize).prop_map(|limit| Some(Limit::Bytes(limit))),
    ];
    (any::<bool>(), any::<bool>(), limit).prop_map(|(reset, filter, limit)| Options {
        reset,
        filter,
        limit,
    })
}

fn op() -> impl Strategy<Value = Op> {
    let sizes = prop::collection::vec(0..20_usize, 1..30);
    prop_oneof![
        10 => (0..PROCESSORS, sizes).prop_map(|(on, sizes)| Op::Put { on, sizes }),
        10 => (0..PROCESSORS, 1..30_usize).prop_map(|(on, times)| Op::Get { on, times }),
        3 => Just(Op::Collect),
        1 => Just(Op::Clear),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 500,
        rng_seed: RngSeed::Fixed(0xEBB),
        failure_persistence: None,
        ..Config::default()
    })]

    // Under 64 operations, so that each one that needs to can reclaim room at once.
    #[test]
    fn the_pool_matches_the_model(
        options in options(),
        stride in prop::sample::select(vec![1, 40]),
        ops in prop::collection::vec(op(), 0..60),
    ) {
        check(options, stride, ops);
    }
}
