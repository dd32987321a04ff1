//! ebbpool's pools of boxed objects.

use std::mem::MaybeUninit;
use std::sync::mpsc;
use std::thread;

use ebbpool::{Lease, NoConstructor, Policy, Pool, runtime};
use ebbpool_bench::object::Object;

use super::throughput::{CAPACITY, Source, Store, construct};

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

pub struct Limited<const N: usize, const BY_BYTES: bool, const OBJECTS: usize = CAPACITY>(
    Pool<Object<N>>,
);

impl<const N: usize, const BY_BYTES: bool, const OBJECTS: usize> Source<N>
    for Limited<N, BY_BYTES, OBJECTS>
{
    type Held<'a> = Object<N>;

    fn create(_: usize) -> Self {
        let policy = if BY_BYTES {
            Policy::new().max_idle_bytes(OBJECTS * N, |_| N)
        } else {
            Policy::new().max_idle(OBJECTS)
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

/// A pool whose private slots all belong to idle threads.
pub struct Late<const N: usize>(&'static Pool<Object<N>>);

impl<const N: usize> Source<N> for Late<N> {
    type Held<'a> = Object<N>;

    fn create(_: usize) -> Self {
        let pool: &Pool<_> = Box::leak(Box::new(Source::<N>::create(1)));
        for _ in 0..runtime::embed::cores().max(8) {
            let (done, seated) = mpsc::channel();
            thread::spawn(move || {
                pool.put(Box::new_uninit());
                done.send(()).unwrap();
                loop {
                    thread::park();
                }
            });
            seated.recv().unwrap();
        }
        Self(pool)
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
