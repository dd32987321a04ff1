//! The published pools with boxed objects, each used as its own documentation shows.

use std::mem::MaybeUninit;

use ebbpool_bench::object::Object;
use lockfree_object_pool::{
    LinearObjectPool, LinearReusable, SpinLockObjectPool, SpinLockReusable,
};
use poolshark::global::GPooled;
use poolshark::local::LPooled;
use poolshark::{Discriminant, IsoPoolable, Poolable, location_id};
use regex_automata::util::pool as regex;
use zeropool::{BufUninit, ZeroPool};

use super::throughput::{BURST, CAPACITY, Source, Store, construct};

pub type ObjectPool<const N: usize> = object_pool::Pool<Object<N>>;

impl<const N: usize> Source<N> for ObjectPool<N> {
    type Held<'a> = object_pool::Reusable<'a, Object<N>>;

    fn create(_: usize) -> Self {
        Self::new(0, construct)
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.pull(construct)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }
}

impl Store<u64> for object_pool::Pool<u64> {
    #[inline(always)]
    fn put(&self, value: u64) {
        self.attach(value);
    }

    #[inline(always)]
    fn try_get(&self) -> Option<u64> {
        self.try_pull().map(|guard| guard.detach().1)
    }
}

pub type Linear<const N: usize> = LinearObjectPool<Object<N>>;

impl<const N: usize> Source<N> for Linear<N> {
    type Held<'a> = LinearReusable<'a, Object<N>>;

    fn create(_: usize) -> Self {
        Self::new(construct, |_| ())
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.pull()
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }
}

pub type SpinLock<const N: usize> = SpinLockObjectPool<Object<N>>;

impl<const N: usize> Source<N> for SpinLock<N> {
    type Held<'a> = SpinLockReusable<'a, Object<N>>;

    fn create(_: usize) -> Self {
        Self::new(construct, |_| ())
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.pull()
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }
}

pub struct Constructor;

impl<const N: usize> opool::PoolAllocator<Object<N>> for Constructor {
    #[inline]
    fn allocate(&self) -> Object<N> {
        construct()
    }
}

pub type Opool<const N: usize> = opool::Pool<Constructor, Object<N>>;

impl<const N: usize> Source<N> for Opool<N> {
    type Held<'a> = opool::RefGuard<'a, Constructor, Object<N>>;

    fn create(_: usize) -> Self {
        Self::new(CAPACITY, Constructor)
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        opool::Pool::get(self)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }
}

pub type Regex<const N: usize> = regex::Pool<Object<N>>;

impl<const N: usize> Source<N> for Regex<N> {
    type Held<'a> = regex::PoolGuard<'a, Object<N>, fn() -> Object<N>>;

    fn create(_: usize) -> Self {
        Self::new(construct)
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        regex::Pool::get(self)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }

    #[inline(always)]
    fn put<'a>(&'a self, held: Self::Held<'a>) {
        // Unlike the guard's destructor, this is sure to be inlined.
        regex::PoolGuard::put(held);
    }
}

/// A value for swimmer. Its guard leaves uninitialised bytes in place of the value that it returns,
/// which is undefined for a bare `Box` or `Vec`, and traps for the first. The layout is the same.
pub struct Swimming<T>(MaybeUninit<T>);

impl<T> Swimming<T> {
    /// The value is never dropped.
    pub fn holding(value: T) -> Self {
        Self(MaybeUninit::new(value))
    }

    #[inline(always)]
    pub fn value(&mut self) -> &mut T {
        // SAFETY: `holding` initialised it, and swimmer never hands out what it leaves behind.
        unsafe { self.0.assume_init_mut() }
    }
}

impl<const N: usize> swimmer::Recyclable for Swimming<Object<N>> {
    fn new() -> Self {
        Self::holding(construct())
    }

    #[inline]
    fn recycle(&mut self) {}
}

pub type Swimmer<const N: usize> = swimmer::Pool<Swimming<Object<N>>>;

impl<const N: usize> Source<N> for Swimmer<N> {
    type Held<'a> = swimmer::Recycled<'a, Swimming<Object<N>>>;

    fn create(_: usize) -> Self {
        Self::new()
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        swimmer::Pool::get(self)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held.value()
    }
}

/// An object for poolshark, which asks it to implement two traits.
pub struct Boxed(Object<64>);

impl Poolable for Boxed {
    fn empty() -> Self {
        Self(construct())
    }

    #[inline]
    fn reset(&mut self) {}

    #[inline]
    fn capacity(&self) -> usize {
        1
    }
}

// SAFETY: no other type has the id of this place in the source.
unsafe impl IsoPoolable for Boxed {
    const DISCRIMINANT: Option<Discriminant> = Discriminant::new(location_id!());
}

pub struct SharkLocal;

impl Source<64> for SharkLocal {
    type Held<'a> = LPooled<Boxed>;

    fn create(_: usize) -> Self {
        Self
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        LPooled::take()
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; 64]> {
        &mut held.0
    }
}

pub type SharkGlobal = poolshark::global::Pool<Boxed>;

impl Source<64> for SharkGlobal {
    type Held<'a> = GPooled<Boxed>;

    fn create(_: usize) -> Self {
        Self::new(CAPACITY, 1)
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.take()
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; 64]> {
        &mut held.0
    }
}

impl<const N: usize> Source<N> for ZeroPool {
    type Held<'a> = BufUninit<'a>;

    fn create(_: usize) -> Self {
        // By default it keeps too few buffers for a burst or a hand-off.
        Self::new()
            .tls_cache_size(BURST)
            .max_buffers_per_class(CAPACITY)
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.alloc_uninit(N)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        // SAFETY: `get` asked for `N` bytes, which `held` owns and is borrowed exclusively for.
        unsafe { &mut *held.as_uninit_mut().as_mut_ptr().cast() }
    }
}
