//! Single, pair, burst, hand-off and starvation, each written once for all contenders.

use std::mem::MaybeUninit;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use ebbpool_bench::object::{Object, opaque, touch};

use super::race::{on_threads, spin_until};
use super::record;
use crate::case::{Case, Workload};

pub const BURST: usize = 100;
const STARVED_PUTS: usize = 67;
const BATCH: usize = 128;
const BATCHES: usize = 4;
/// The most objects that the hand-off's channel holds.
pub const IN_FLIGHT: usize = BATCH * BATCHES;
/// The bound of each pool that has one. No workload reaches it.
pub const CAPACITY: usize = 2 * IN_FLIGHT;

/// A source of objects of `N` bytes.
pub trait Source<const N: usize>: Sync + 'static {
    /// An object, or the contender's guard around one.
    type Held<'a>: Send;

    fn create(threads: usize) -> Self;
    /// Each thread calls it before it takes objects.
    fn enter() {}
    fn get(&self) -> Self::Held<'_>;
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]>;

    #[inline(always)]
    fn put<'a>(&'a self, held: Self::Held<'a>) {
        drop(held);
    }
}

/// A pool that takes values it did not make, and may have none to give.
pub trait Store<T>: Sync {
    fn put(&self, value: T);
    fn try_get(&self) -> Option<T>;
}

static CONSTRUCTIONS: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));

/// The constructor of every pool.
pub fn construct<const N: usize>() -> Object<N> {
    // No locked instruction: the count is read only of workloads in which one thread constructs.
    CONSTRUCTIONS.store(constructions() + 1, Ordering::Relaxed);
    Box::new_uninit()
}

pub fn constructions() -> usize {
    CONSTRUCTIONS.load(Ordering::Relaxed)
}

pub fn run<S: Source<N>, const N: usize>(case: Case, budget: Duration) {
    let source: &S = &CachePadded::new(S::create(case.threads));
    let race = |operations, work: fn(&S, usize)| {
        on_threads(case.threads, budget, operations, |_, steps| {
            S::enter();
            work(source, steps);
        });
    };
    match case.workload {
        Workload::Single => race(1, single),
        Workload::Pair => race(2, pair),
        Workload::Burst => race(BURST, burst),
        Workload::HandOff => hand_off(source, budget),
        other => panic!("{other:?} does not use a source of objects"),
    }
    // Some pools construct in batches, and threads that contend may construct any number.
    let reused = case.threads > 1 || constructions() <= 2 * BURST;
    assert!(reused, "the pool does not keep its objects");
}

#[inline(always)]
fn get<S: Source<N>, const N: usize>(source: &S) -> S::Held<'_> {
    let mut held = source.get();
    touch(S::bytes(&mut held));
    held
}

#[inline(always)]
fn put<'a, S: Source<N>, const N: usize>(source: &'a S, held: S::Held<'a>) {
    source.put(held);
    opaque();
}

#[inline(never)]
pub fn single<S: Source<N>, const N: usize>(source: &S, steps: usize) {
    for _ in 0..steps {
        put(source, get(source));
    }
}

#[inline(never)]
fn pair<S: Source<N>, const N: usize>(source: &S, steps: usize) {
    for _ in 0..steps {
        let (first, second) = (get(source), get(source));
        put(source, first);
        put(source, second);
    }
}

#[inline(never)]
fn burst<S: Source<N>, const N: usize>(source: &S, steps: usize) {
    let mut held = Vec::with_capacity(BURST);
    for _ in 0..steps {
        fill(source, &mut held, BURST);
        empty(source, &mut held);
    }
}

#[inline(always)]
pub fn fill<'a, S: Source<N>, const N: usize>(
    source: &'a S,
    held: &mut Vec<S::Held<'a>>,
    count: usize,
) {
    held.extend((0..count).map(|_| get(source)));
}

#[inline(always)]
pub fn empty<'a, S: Source<N>, const N: usize>(source: &'a S, held: &mut Vec<S::Held<'a>>) {
    for object in held.drain(..) {
        put(source, object);
    }
}

/// One slot of the hand-off's channel. `full` says whose turn it is, so the lock is never contended.
struct Batch<T> {
    full: CachePadded<AtomicBool>,
    objects: CachePadded<Mutex<Vec<T>>>,
}

fn hand_off<S: Source<N>, const N: usize>(source: &S, budget: Duration) {
    let channel: [_; BATCHES] = std::array::from_fn(|_| Batch {
        full: CachePadded::default(),
        objects: CachePadded::new(Mutex::new(Vec::with_capacity(BATCH))),
    });
    on_threads(2, budget, IN_FLIGHT, |lane, steps| {
        let gets = lane == 0;
        for batch in (0..steps).flat_map(|_| &channel) {
            spin_until(|| batch.full.load(Ordering::SeqCst) != gets);
            let mut objects = batch.objects.lock().unwrap();
            if gets {
                fill(source, &mut objects, BATCH);
            } else {
                empty(source, &mut objects);
            }
            drop(objects);
            batch.full.store(gets, Ordering::SeqCst);
        }
    });
    record("constructions", constructions() as f64);
}

pub fn starvation<S: Store<u64>>(store: S, threads: usize, budget: Duration) {
    let store: &S = &CachePadded::new(store);
    let (put, got) = (AtomicUsize::new(0), AtomicUsize::new(0));
    on_threads(threads, budget, 1, |_, steps| {
        got.fetch_add(starve(store, steps) as usize, Ordering::Relaxed);
        put.fetch_add(steps * STARVED_PUTS, Ordering::Relaxed);
    });
    assert_eq!(
        got.into_inner(),
        put.into_inner(),
        "every integer comes back"
    );
}

#[inline(never)]
fn starve(store: &impl Store<u64>, steps: usize) -> u64 {
    let mut sum = 0;
    for _ in 0..steps {
        for _ in 0..STARVED_PUTS {
            store.put(1);
            opaque();
        }
        for _ in 0..BURST {
            sum += store.try_get().unwrap_or(0);
            opaque();
        }
    }
    sum
}
