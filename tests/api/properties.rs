//! Random operations, checked against a plain sequential model of the pool and its policies.

use crate::common;

use std::collections::VecDeque;
use std::mem;

use common::stepped::Stepped;
use common::{Census, Tracked, isolated};
use ebbpool::Policy;
use pool_core::{NoConstructor, Pool};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// Some have a private slot, and the rest are guests. No run is long enough to make one busy.
const PROCESSORS: usize = 12;
const PRIVATE_SLOTS: usize = 8;
const REFUSED_SIZE: usize = 7;

#[derive(Clone, Debug)]
enum Op {
    Put {
        on: usize,
        sizes: Vec<usize>,
    },
    Get {
        on: usize,
        times: usize,
    },
    /// Enough puts and gets for the processor to open its window.
    Spin {
        on: usize,
    },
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
    min_idle: usize,
    /// Whether a builder makes the pool, from closures.
    built: bool,
}

impl Options {
    fn allows_private(self) -> bool {
        self.min_idle == 0 && self.limit.is_none()
    }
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
    /// The processors that have a shard.
    seated: Vec<usize>,
    guests: VecDeque<Item>,
    exhausted: bool,
}

impl Generation {
    fn items(&self) -> impl Iterator<Item = &Item> {
        self.private
            .iter()
            .flatten()
            .chain(self.shared.iter().flatten())
            .chain(&self.guests)
    }

    fn steal(&mut self, from: usize) -> Option<Item> {
        let tail = |step: usize| self.shared[(from + step) % PROCESSORS].pop_front();
        (0..PROCESSORS)
            .find_map(tail)
            .or_else(|| self.guests.pop_front())
    }
}

#[derive(Default)]
struct Model {
    primary: Generation,
    victim: Generation,
    reserve: VecDeque<Item>,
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
        let never_fits = match options.limit {
            None => false,
            Some(Limit::Objects(limit)) => limit == 0,
            Some(Limit::Bytes(limit)) => item.size.max(1) > limit,
        };
        let seated = &mut self.primary.seated;
        if !(filtered || never_fits || seated.contains(&on)) && seated.len() < PRIVATE_SLOTS {
            seated.push(on);
        }
        if filtered || full {
            self.stats.refusals += 1;
        } else if !seated.contains(&on) {
            self.primary.guests.push_back(item);
        } else if self.primary.private[on].is_none() && options.allows_private() {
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
        let is_guest = !self.primary.seated.contains(&on);
        let near = is_guest.then(|| self.primary.guests.pop_front()).flatten();
        if let Some(item) = near.or_else(|| self.primary.steal(on + 1)) {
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
        let kept = self.reserve.pop_front();
        self.stats.victim_hits += u64::from(kept.is_some());
        self.stats.misses += u64::from(kept.is_none());
        kept
    }

    fn collect(&mut self, min_idle: usize) {
        if min_idle == usize::MAX {
            return;
        }
        while self.reserve.len() + self.primary.items().count() < min_idle {
            let Some(item) = self.victim.steal(0) else {
                break;
            };
            self.reserve.push_back(item);
        }
        self.stats.expiries += self.victim.items().count() as u64;
        self.victim = mem::take(&mut self.primary);
    }

    fn items(&self) -> impl Iterator<Item = &Item> {
        (self.primary.items().chain(self.victim.items())).chain(&self.reserve)
    }

    fn idle(&self) -> usize {
        self.items().count()
    }

    fn bytes(&self) -> usize {
        self.items().map(|item| item.size.max(1)).sum()
    }
}

type Object = (Tracked, usize);

/// Gives a policy or a builder the options.
macro_rules! configure {
    ($it:expr, $options:expr) => {{
        let mut it = $it.min_idle($options.min_idle);
        if $options.reset {
            it = it.reset(|it| it.1 /= 2);
        }
        if $options.filter {
            it = it.filter(|it| it.1 != REFUSED_SIZE);
        }
        match $options.limit {
            None => it,
            Some(Limit::Objects(limit)) => it.max_idle(limit),
            Some(Limit::Bytes(limit)) => it.max_idle_bytes(limit, |it| it.1),
        }
    }};
}

type Subject = Pool<Object, Stepped, NoConstructor>;

fn pool(options: Options) -> Subject {
    if options.built {
        configure!(Subject::builder_without_constructor(), options).build()
    } else {
        Pool::with_policy(NoConstructor, configure!(Policy::<Object>::new(), options))
    }
}

/// A pool beside its model.
struct Pair {
    pool: Subject,
    model: Model,
    census: Census,
    options: Options,
    stride: usize,
    /// Each processor's gets and puts since the primary generation began.
    used: [usize; PROCESSORS],
}

impl Pair {
    fn put(&mut self, on: usize, size: usize) {
        self.switch_to(on);
        // A minimum leaves the order open, so its objects are all alike.
        let size = if self.options.min_idle > 0 { 4 } else { size };
        let object = self.census.make();
        let id = object.id;
        self.model.put(on, Item { id, size }, self.options);
        self.pool.put((object, size));
    }

    fn get(&mut self, on: usize) {
        self.switch_to(on);
        let ours = self
            .pool
            .try_get()
            .map(|(it, size)| Item { id: it.id, size });
        let expected = self.model.get(on);
        assert_eq!(ours.is_some(), expected.is_some());
        assert!(ours == expected || self.options.min_idle > 0);
        self.model.stats.hits += u64::from(ours.is_some());
    }

    /// The model counts a limit exactly, as a shard does until it has earned an allowance.
    fn switch_to(&mut self, on: usize) {
        if self.options.limit.is_some() && self.used[on] == 63 {
            self.clear();
        }
        self.used[on] += 1;
        Stepped::switch_to(on * self.stride);
    }

    fn clear(&mut self) {
        let model = &mut self.model;
        (model.primary, model.victim, model.reserve, self.used) = Default::default();
        self.pool.clear();
    }

    fn apply(&mut self, op: Op) {
        match op {
            Op::Put { on, sizes } => sizes.into_iter().for_each(|size| self.put(on, size)),
            Op::Get { on, times } => (0..times).for_each(|_| self.get(on)),
            Op::Spin { on }
                if self.options.allows_private() && self.model.primary.seated.contains(&on) =>
            {
                for _ in 0..70 {
                    (0..5).for_each(|_| self.put(on, 1));
                    (0..5).for_each(|_| self.get(on));
                }
            }
            Op::Spin { .. } => {}
            Op::Collect => {
                self.model.collect(self.options.min_idle);
                Stepped::collect();
                if self.options.min_idle != usize::MAX {
                    self.used = Default::default();
                }
            }
            Op::Clear => self.clear(),
        }
    }
}

fn check(options: Options, stride: usize, ops: Vec<Op>) {
    let mut pair = Pair {
        pool: pool(options),
        model: Model::default(),
        census: Census::default(),
        options,
        stride,
        used: Default::default(),
    };
    for op in ops {
        pair.apply(op);
        let (ours, mut expected) = (pair.pool.stats(), pair.model.stats);
        expected.idle = pair.model.idle();
        if let Some(Limit::Bytes(_)) = options.limit {
            expected.idle_bytes = pair.model.bytes();
        }
        if options.min_idle > 0 {
            expected.steals = ours.steals;
        }
        assert_eq!((ours, pair.census.live()), (expected, expected.idle));
    }
    drop(pair.pool);
    assert_eq!(pair.census.live(), 0);
}

fn options() -> impl Strategy<Value = Options> {
    let limit = prop_oneof![
        Just(None),
        (0..130_usize).prop_map(|limit| Some(Limit::Objects(limit))),
        (0..900_usize).prop_map(|limit| Some(Limit::Bytes(limit))),
    ];
    let min_idle = prop_oneof![4 => Just(0), 3 => 1..40_usize, 1 => Just(usize::MAX)];
    (any::<[bool; 3]>(), limit, min_idle).prop_map(|([reset, filter, built], limit, min_idle)| {
        Options {
            reset,
            filter,
            limit,
            min_idle,
            built,
        }
    })
}

fn op() -> impl Strategy<Value = Op> {
    let sizes = prop::collection::vec(0..20_usize, 1..30);
    prop_oneof![
        14 => (0..PROCESSORS, sizes).prop_map(|(on, sizes)| Op::Put { on, sizes }),
        10 => (0..PROCESSORS, 1..30_usize).prop_map(|(on, times)| Op::Get { on, times }),
        1 => (0..PROCESSORS).prop_map(|on| Op::Spin { on }),
        2 => Just(Op::Collect),
        1 => Just(Op::Clear),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 1000,
        rng_seed: RngSeed::Fixed(0xEBB),
        failure_persistence: None,
        ..Config::default()
    })]

    fn check_random_cases(
        options in options(),
        stride in prop::sample::select(vec![1, 40]),
        watches_pins in any::<bool>(),
        ops in prop::collection::vec(op(), 0..60),
    ) {
        Stepped::watch_pins(watches_pins);
        check(options, stride, ops);
    }
}

#[test]
fn the_pool_matches_the_model() {
    isolated(check_random_cases);
}
