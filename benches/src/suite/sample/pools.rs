//! ebbpool and the published pools, each used as its own documentation shows.

use std::mem::MaybeUninit;

use ebbpool::{Lease, NoConstructor, Policy, Pool};
use ebbpool_bench::object::Object;
use lockfree_object_pool::{
    LinearObjectPool, LinearReusable, SpinLockObjectPool, SpinLockReusable,
};
use regex_automata::util::pool as regex;

use super::throughput::{IN_FLIGHT, Source, Store, construct};

/// The bound of each pool that has one. No workload reaches it.
const CAPACITY: usize = 2 * IN_FLIGHT;

impl<const N: usize> Source<N> for Pool<Object<N>> {
    type Held<'a> = Object<N>;

    fn create(_: usize) -> Self {
        Pool::new(construct)
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        Pool::get(self)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }

    #[inline(always)]
    fn put<'a>(&'a self, held: Self::Held<'a>) {
        Pool::put(self, held);
    }
}

impl Store<u64> for Pool<u64, NoConstructor> {
    #[inline(always)]
    fn put(&self, value: u64) {
        Pool::put(self, value);
    }

    #[inline(always)]
    fn try_get(&self) -> Option<u64> {
        Pool::try_get(self)
    }
}

pub struct Leased<const N: usize>(Pool<Object<N>>);

impl<const N: usize> Source<N> for Leased<N> {
    type Held<'a> = Lease<'a, Object<N>>;

    fn create(_: usize) -> Self {
        Self(Pool::new(construct))
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.0.lease()
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }
}

pub struct Limited<const N: usize, const BY_BYTES: bool>(Pool<Object<N>>);

impl<const N: usize, const BY_BYTES: bool> Source<N> for Limited<N, BY_BYTES> {
    type Held<'a> = Object<N>;

    fn create(_: usize) -> Self {
        let policy = if BY_BYTES {
            Policy::new().max_idle_bytes(CAPACITY * N, |_| N)
        } else {
            Policy::new().max_idle(CAPACITY)
        };
        Self(Pool::with_policy(construct, policy))
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.0.get()
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }

    #[inline(always)]
    fn put<'a>(&'a self, held: Self::Held<'a>) {
        self.0.put(held);
    }
}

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
