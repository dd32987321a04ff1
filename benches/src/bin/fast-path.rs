//! The loops whose executed instructions `.ci/fast-path` examines.
//!
//! `fast-path LOOP PAIRS` warms the loop up, then makes `PAIRS` gets and puts inside `measured`,
//! and prints the barrier in use.

use std::hint::black_box;
use std::process::ExitCode;
use std::sync::mpsc;
use std::thread;

use ebbpool::{BufferPool, Policy, Pool, runtime};
use ebbpool_bench::object::{Object, escape, opaque, touch};

const BURST: usize = 100;
const SLEEPERS: usize = 1000;

static PLAIN: Pool<Object<64>> = Pool::new(Box::new_uninit);
static LIMITED: Pool<Object<64>> = Pool::with_policy(Box::new_uninit, Policy::new().max_idle(1024));

#[inline(always)]
fn single_on(pool: &Pool<Object<64>>, pairs: usize) {
    for _ in 0..pairs {
        let mut object = pool.get();
        touch(&mut object);
        pool.put(object);
        opaque();
    }
}

fn single(pairs: usize) {
    single_on(&PLAIN, pairs);
}

/// With no private slot, as on a busy thread beyond the first few.
fn chained(pairs: usize) {
    static POOL: Pool<Object<64>> = Pool::with_policy(Box::new_uninit, Policy::new().min_idle(1));
    single_on(&POOL, pairs);
}

fn limited(pairs: usize) {
    single_on(&LIMITED, pairs);
}

/// With the smallest limit that gives a shard an allowance.
fn tight(pairs: usize) {
    static POOL: Pool<Object<64>> = Pool::with_policy(Box::new_uninit, Policy::new().max_idle(8));
    single_on(&POOL, pairs);
}

fn lease(pairs: usize) {
    for _ in 0..pairs {
        touch(&mut PLAIN.lease());
        opaque();
    }
}

#[inline(always)]
fn burst_on(pool: &Pool<Object<64>>, pairs: usize) {
    let mut held = Vec::with_capacity(BURST);
    for _ in 0..pairs / BURST {
        held.extend((0..BURST).map(|_| {
            let mut object = pool.get();
            touch(&mut object);
            object
        }));
        for object in held.drain(..) {
            pool.put(object);
            opaque();
        }
    }
}

fn burst(pairs: usize) {
    burst_on(&PLAIN, pairs);
}

/// A burst under a limit by bytes.
fn weighed(pairs: usize) {
    const POLICY: Policy<Object<64>> =
        Policy::new().max_idle_bytes(1 << 20, |it| size_of_val(&**it));
    static POOL: Pool<Object<64>> = Pool::with_policy(Box::new_uninit, POLICY);
    burst_on(&POOL, pairs);
}

const RESET: Policy<Vec<u8>> = Policy::new().reset(Vec::clear);

#[inline(always)]
fn write(buffer: &mut Vec<u8>) {
    buffer.push(1);
    escape(buffer.as_mut_ptr());
}

/// A lease that is too large for registers, and has no policy.
#[inline(never)]
fn string() {
    static POOL: Pool<String> = Pool::new(String::new);
    let mut text = POOL.lease();
    text.clear();
    text.push('a');
    escape(text.as_mut_ptr());
}

#[inline(never)]
fn reset() {
    static POOL: Pool<Vec<u8>> = Pool::with_policy(Vec::new, RESET);
    write(&mut POOL.lease());
}

#[inline(never)]
fn filtered() {
    const POLICY: Policy<Vec<u8>> =
        (RESET.filter(|it| it.capacity() <= 64 << 10)).max_idle_bytes(64 << 20, Vec::capacity);
    static POOL: Pool<Vec<u8>> = Pool::with_policy(Vec::new, POLICY);
    write(&mut POOL.lease());
}

#[inline(never)]
fn buffer() {
    static POOL: BufferPool = BufferPool::new(64 << 20);
    write(&mut POOL.lease(1500).unwrap());
}

/// Half of the sleepers leave an object in it.
static FULL: Pool<u64> = Pool::with_policy(|| 0, Policy::new().max_idle(SLEEPERS / 2));
static GROWING: BufferPool = BufferPool::new(64 << 20);

/// A put to a full pool.
fn refused(pairs: usize) {
    (0..pairs).for_each(|_| FULL.put(0));
}

/// A lease that is served with a buffer which grew through `&mut Vec`.
fn grown(pairs: usize) {
    (0..pairs).for_each(|_| GROWING.lease(1500).unwrap().reserve_exact(5000));
}

/// Starts threads that have each been busy with `work`, and then sleep for good.
fn add_sleepers(work: fn()) {
    for _ in 0..SLEEPERS {
        let (done, is_done) = mpsc::channel();
        let sleeper = move || {
            work();
            done.send(()).unwrap();
            loop {
                thread::park();
            }
        };
        thread::Builder::new()
            .stack_size(128 << 10)
            .spawn(sleeper)
            .unwrap();
        is_done.recv().unwrap();
    }
}

/// Callgrind counts only inside the function of this name.
#[unsafe(no_mangle)]
#[inline(never)]
fn measured(work: fn(usize), pairs: usize) {
    work(pairs);
    // Prevents a tail call.
    opaque();
}

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1);
    let name = arguments.next();
    let work: Option<fn(usize)> = match name.as_deref() {
        Some("single") => Some(single),
        Some("lease") => Some(lease),
        Some("chained") => Some(chained),
        Some("limited") => Some(limited),
        Some("tight") => Some(tight),
        Some("burst") => Some(burst),
        Some("weighed") => Some(weighed),
        Some("string") => Some(|pairs| (0..pairs).for_each(|_| string())),
        Some("reset") => Some(|pairs| (0..pairs).for_each(|_| reset())),
        Some("filtered") => Some(|pairs| (0..pairs).for_each(|_| filtered())),
        Some("buffer") => Some(|pairs| (0..pairs).for_each(|_| buffer())),
        Some("refused") => Some(refused),
        Some("grown") => Some(grown),
        _ => None,
    };
    let pairs = arguments.next().and_then(|text| text.parse().ok());
    let (Some(work), Some(pairs)) = (black_box(work), pairs) else {
        eprintln!("usage: fast-path LOOP PAIRS, with a loop that .ci/fast-path names");
        return ExitCode::FAILURE;
    };
    // Reading it settles the barrier.
    println!("{:?}", runtime::stats().barrier);
    runtime::set_auto_collect(None);
    match name.as_deref() {
        Some("refused") => add_sleepers(|| {
            (0..1000).for_each(|_| drop(FULL.lease()));
            FULL.put(0);
        }),
        Some("grown") => add_sleepers(|| grown(1000)),
        _ => {}
    }
    work(10 * BURST);
    measured(work, pairs);
    ExitCode::SUCCESS
}
