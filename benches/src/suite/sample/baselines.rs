//! The designs that Go left behind, and two references that share nothing.

use std::cell::{RefCell, UnsafeCell};
use std::mem::{self, MaybeUninit};
use std::sync::Mutex;
use std::thread::LocalKey;

use crossbeam_utils::CachePadded;
use ebbpool::runtime::{self, Stopped};
use ebbpool_bench::object::Object;

use super::throughput::{Source, Store, construct};

/// One list behind one lock.
pub struct MutexVec<T>(Mutex<Vec<T>>);

impl<T> MutexVec<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }
}

impl<T: Send> Store<T> for MutexVec<T> {
    #[inline(always)]
    fn put(&self, value: T) {
        self.0.lock().unwrap().push(value);
    }

    #[inline(always)]
    fn try_get(&self) -> Option<T> {
        self.0.lock().unwrap().pop()
    }
}

impl<const N: usize> Source<N> for MutexVec<Object<N>> {
    type Held<'a> = Object<N>;

    fn create(_: usize) -> Self {
        Self::new()
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.try_get().unwrap_or_else(construct)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }

    #[inline(always)]
    fn put<'a>(&'a self, held: Self::Held<'a>) {
        Store::put(self, held);
    }
}

/// Go 1.12's design on ebbpool's runtime: a private slot and a locked list per processor.
pub struct Go112<T>(Box<[CachePadded<Shard<T>>]>);

struct Shard<T> {
    /// Reached only under a pin of the shard's processor, or while the world is stopped.
    private: UnsafeCell<Option<T>>,
    shared: MutexVec<T>,
}

// SAFETY: one thread at a time reaches `private`, and `shared` has a lock.
unsafe impl<T: Send> Sync for Shard<T> {}

impl<T: Send> Go112<T> {
    /// Panics on use by a processor whose index is not below `processors`.
    pub fn new(processors: usize) -> Self {
        let shard = |_| {
            CachePadded::new(Shard {
                private: UnsafeCell::new(None),
                shared: MutexVec::new(),
            })
        };
        Self((0..processors).map(shard).collect())
    }

    /// Empties every slot into `sink`, one at a time, as Go 1.12 did in each pause.
    pub fn clear(&self, _: &Stopped, mut sink: impl FnMut(T)) {
        for shard in &self.0 {
            // SAFETY: the world is stopped, so no processor is pinned.
            let private = unsafe { (*shard.private.get()).take() };
            private.into_iter().for_each(&mut sink);
            let shared = mem::take(&mut *shard.shared.0.lock().unwrap());
            shared.into_iter().for_each(&mut sink);
        }
    }

    /// Swaps `value` with the caller's private slot, and also returns the caller's index.
    #[inline(always)]
    fn swap_private(&self, value: Option<T>) -> (Option<T>, usize) {
        let pin = runtime::proc_pin();
        // SAFETY: the pin gives this thread sole use of its processor's slot.
        let old = unsafe { self.0[pin.id()].private.get().replace(value) };
        (old, pin.id())
    }
}

impl<T: Send> Store<T> for Go112<T> {
    #[inline(always)]
    fn put(&self, value: T) {
        if let (Some(displaced), own) = self.swap_private(Some(value)) {
            self.0[own].shared.put(displaced);
        }
    }

    #[inline(always)]
    fn try_get(&self) -> Option<T> {
        let (private, own) = self.swap_private(None);
        private
            .or_else(|| self.0[own].shared.try_get())
            .or_else(|| {
                let mut others = self.0[own + 1..].iter().chain(&self.0[..own]);
                others.find_map(|shard| shard.shared.try_get())
            })
    }
}

impl<const N: usize> Source<N> for Go112<Object<N>> {
    type Held<'a> = Object<N>;

    fn create(threads: usize) -> Self {
        Self::new(threads)
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        self.try_get().unwrap_or_else(construct)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; N]> {
        held
    }

    #[inline(always)]
    fn put<'a>(&'a self, held: Self::Held<'a>) {
        Store::put(self, held);
    }
}

/// A list per thread.
pub struct ThreadLocal;

thread_local! {
    static OBJECTS: RefCell<Vec<Object<64>>> = const { RefCell::new(Vec::new()) };
    static INTEGERS: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

/// `LocalKey::with_borrow_mut`, in a form that inlines.
#[inline(always)]
pub fn with_list<T, R>(
    list: &'static LocalKey<RefCell<Vec<T>>>,
    work: impl FnOnce(&mut Vec<T>) -> R,
) -> R {
    list.try_with(|list| work(&mut list.borrow_mut())).unwrap()
}

impl Source<64> for ThreadLocal {
    type Held<'a> = Object<64>;

    fn create(_: usize) -> Self {
        Self
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        with_list(&OBJECTS, Vec::pop).unwrap_or_else(construct)
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; 64]> {
        held
    }

    #[inline(always)]
    fn put<'a>(&'a self, held: Self::Held<'a>) {
        with_list(&OBJECTS, |objects| objects.push(held));
    }
}

impl Store<u64> for ThreadLocal {
    #[inline(always)]
    fn put(&self, value: u64) {
        with_list(&INTEGERS, |integers| integers.push(value));
    }

    #[inline(always)]
    fn try_get(&self) -> Option<u64> {
        with_list(&INTEGERS, Vec::pop)
    }
}

/// Sends a word in place of an object, to show what the hand-off's channel costs alone.
pub struct NoPool;

impl Source<8> for NoPool {
    type Held<'a> = MaybeUninit<[u8; 8]>;

    fn create(_: usize) -> Self {
        Self
    }

    #[inline(always)]
    fn get(&self) -> Self::Held<'_> {
        MaybeUninit::new([0; 8])
    }

    #[inline(always)]
    fn bytes<'h>(held: &'h mut Self::Held<'_>) -> &'h mut MaybeUninit<[u8; 8]> {
        held
    }
}
