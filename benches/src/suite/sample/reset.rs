//! The reset lease: a function that is not inlined takes an empty buffer from a `static` pool,
//! appends a byte, and gives it back to be cleared.

use std::alloc::System;
use std::cell::RefCell;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ebbpool::{BufferPool, Policy, Pool, VecPool};
use ebbpool_bench::heap::allocated_by;
use ebbpool_bench::object::{escape, touch};
use lockfree_object_pool::{LinearObjectPool, SpinLockObjectPool};
use mimalloc::MiMalloc;
use poolshark::local::LPooled;
use regex_automata::util::pool as regex;
use zeropool::ZeroPool;

use super::allocators::{Allocator, Global};
use super::baselines::{MutexVec, with_list};
use super::peers::Swimming;
use super::race::time_calls;
use super::throughput::{CAPACITY, Source, Store};
use crate::case::Contender;

/// The capacity of a buffer.
pub const BUFFER: usize = 1500;
/// Bounds for the pools that take them. Neither is reached.
const LARGEST: usize = 64 << 10;
const IDLE_BYTES: usize = 64 << 20;

pub fn run(who: Contender, threads: usize, budget: Duration) {
    let serve = match who {
        Contender::Ebbpool => ebbpool,
        Contender::Filtered => filtered,
        Contender::Buffers => buffer_pool,
        Contender::Vectors => vec_pool,
        Contender::Owned => owned,
        Contender::ObjectPool => object_pool,
        Contender::Linear => linear,
        Contender::SpinLock => spin_lock,
        Contender::Opool => opool,
        Contender::Regex => regex,
        Contender::Swimmer => swimmer,
        Contender::SharkLocal => {
            // By default it drops a buffer of this size.
            poolshark::local::set_size::<Vec<u8>>(CAPACITY, LARGEST);
            shark_local
        }
        Contender::SharkGlobal => shark_global,
        Contender::Zeropool => zeropool,
        Contender::MutexVec => mutex_vec,
        Contender::ThreadLocal => thread_local,
        Contender::Malloc => allocator::<System>,
        Contender::Mimalloc => allocator::<MiMalloc>,
        _ => panic!("{who:?} lends no buffers"),
    };
    time_calls(threads, budget, serve);
    // A pool whose settings made it drop each buffer would only have timed the allocator.
    serve();
    assert_eq!(allocated_by(serve), 0, "the pool does not keep its buffer");
}

fn new_buffer() -> Vec<u8> {
    Vec::with_capacity(BUFFER)
}

#[inline(always)]
fn write(buffer: &mut Vec<u8>) {
    buffer.push(1);
    escape(buffer.as_mut_ptr());
}

#[inline(never)]
fn ebbpool() {
    static POOL: Pool<Vec<u8>> = Pool::with_policy(new_buffer, Policy::new().reset(Vec::clear));
    write(&mut POOL.lease());
}

#[inline(never)]
fn filtered() {
    static POOL: Pool<Vec<u8>> = Pool::with_policy(
        new_buffer,
        Policy::new()
            .reset(Vec::clear)
            .filter(|buffer| buffer.capacity() <= LARGEST)
            .max_idle_bytes(IDLE_BYTES, Vec::capacity),
    );
    write(&mut POOL.lease());
}

#[inline(never)]
fn buffer_pool() {
    static POOL: BufferPool = BufferPool::new(IDLE_BYTES);
    write(&mut POOL.lease(BUFFER).unwrap());
}

#[inline(never)]
fn vec_pool() {
    static POOL: VecPool<(i64, f64)> = VecPool::new(IDLE_BYTES);
    let mut samples = POOL.lease(BUFFER / size_of::<(i64, f64)>()).unwrap();
    samples.push((1, 1.0));
    escape(samples.as_mut_ptr().cast());
}

#[inline(never)]
fn owned() {
    static POOL: LazyLock<Arc<Pool<Vec<u8>>>> = LazyLock::new(|| {
        Arc::new(Pool::with_policy(
            new_buffer,
            Policy::new().reset(Vec::clear),
        ))
    });
    write(&mut POOL.lease_owned());
}

#[inline(never)]
fn object_pool() {
    static POOL: LazyLock<object_pool::Pool<Vec<u8>>> =
        LazyLock::new(|| object_pool::Pool::new(0, new_buffer));
    let mut buffer = POOL.pull(new_buffer);
    buffer.clear();
    write(&mut buffer);
}

#[inline(never)]
fn linear() {
    static POOL: LazyLock<LinearObjectPool<Vec<u8>>> =
        LazyLock::new(|| LinearObjectPool::new(new_buffer, Vec::clear));
    write(&mut POOL.pull());
}

#[inline(never)]
fn spin_lock() {
    static POOL: LazyLock<SpinLockObjectPool<Vec<u8>>> =
        LazyLock::new(|| SpinLockObjectPool::new(new_buffer, Vec::clear));
    write(&mut POOL.pull());
}

struct Clearing;

impl opool::PoolAllocator<Vec<u8>> for Clearing {
    #[inline]
    fn allocate(&self) -> Vec<u8> {
        new_buffer()
    }

    #[inline]
    fn reset(&self, buffer: &mut Vec<u8>) {
        buffer.clear();
    }
}

#[inline(never)]
fn opool() {
    static POOL: LazyLock<opool::Pool<Clearing, Vec<u8>>> =
        LazyLock::new(|| opool::Pool::new(CAPACITY, Clearing));
    write(&mut POOL.get());
}

#[inline(never)]
fn regex() {
    static POOL: LazyLock<regex::Pool<Vec<u8>>> = LazyLock::new(|| regex::Pool::new(new_buffer));
    let mut buffer = POOL.get();
    write(&mut buffer);
    buffer.clear();
    // Unlike the guard's destructor, this is sure to be inlined.
    regex::PoolGuard::put(buffer);
}

impl swimmer::Recyclable for Swimming<Vec<u8>> {
    fn new() -> Self {
        Self::holding(new_buffer())
    }

    #[inline]
    fn recycle(&mut self) {
        self.value().clear();
    }
}

#[inline(never)]
fn swimmer() {
    static POOL: LazyLock<swimmer::Pool<Swimming<Vec<u8>>>> = LazyLock::new(swimmer::Pool::new);
    write(POOL.get().value());
}

#[inline(never)]
fn shark_local() {
    let mut buffer = LPooled::<Vec<u8>>::take();
    // poolshark takes no constructor.
    buffer.reserve(BUFFER);
    write(&mut buffer);
}

#[inline(never)]
fn shark_global() {
    static POOL: LazyLock<poolshark::global::Pool<Vec<u8>>> =
        LazyLock::new(|| poolshark::global::Pool::new(CAPACITY, LARGEST));
    let mut buffer = POOL.take();
    buffer.reserve(BUFFER);
    write(&mut buffer);
}

#[inline(never)]
fn zeropool() {
    static POOL: LazyLock<ZeroPool> = LazyLock::new(ZeroPool::new);
    // `alloc` would also zero the bytes, which nobody else does.
    escape(POOL.alloc_uninit(BUFFER).as_uninit_mut()[0].write(1));
}

#[inline(never)]
fn mutex_vec() {
    static POOL: MutexVec<Vec<u8>> = MutexVec::new();
    let mut buffer = POOL.try_get().unwrap_or_else(new_buffer);
    write(&mut buffer);
    buffer.clear();
    Store::put(&POOL, buffer);
}

#[inline(never)]
fn thread_local() {
    thread_local! {
        static LIST: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
    }
    let mut buffer = with_list(&LIST, Vec::pop).unwrap_or_else(new_buffer);
    write(&mut buffer);
    buffer.clear();
    with_list(&LIST, |list| list.push(buffer));
}

/// What `Vec::with_capacity`, a push and the drop compile to where `A` is the global allocator.
#[inline(never)]
fn allocator<A: Global>() {
    let source = <Allocator<A, false> as Source<BUFFER>>::create(1);
    let mut buffer = Source::<BUFFER>::get(&source);
    touch::<BUFFER>(Allocator::<A, false>::bytes(&mut buffer));
}
