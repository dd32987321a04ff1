//! Pools on a program's own scheduler, with more and more of the trait's optional items.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize, compiler_fence};

use crossbeam_utils::CachePadded;
use ebbpool::runtime::{self, Barrier, embed};
use ebbpool_bench::object::Object;
use pool_core::{Pool, Registry, Scheduler};

use super::throughput::{Source, construct};

thread_local! {
    /// A worker's processor, from 1. Other threads take turns on processor 0.
    static PROCESSOR: Cell<usize> = const { Cell::new(0) };
}
static OUTSIDE: Mutex<()> = Mutex::new(());
static PINNED: [CachePadded<AtomicBool>; 8] =
    [const { CachePadded::new(AtomicBool::new(false)) }; 8];

/// Calls `f` with this thread's processor, which nobody else is using.
#[inline]
fn on_processor<R>(f: impl FnOnce(usize) -> R) -> R {
    let processor = PROCESSOR.get();
    let _turn = (processor == 0).then(|| OUTSIDE.lock().unwrap());
    f(processor)
}

#[inline(always)]
fn if_worker(f: impl FnOnce(usize)) {
    if let processor @ 1.. = PROCESSOR.get() {
        f(processor);
    }
}

/// Calls `f` as the trait's rule 4 says.
#[inline(always)]
fn flagged<S: Scheduler, R>(processor: usize, f: impl FnOnce(usize) -> R) -> R {
    let flag = &PINNED[processor];
    flag.store(true, Relaxed);
    S::light_barrier();
    let result = f(processor);
    // Pairs with `processor_is_pinned`.
    flag.store(false, Release);
    result
}

macro_rules! scheduler {
    ($(#[$doc:meta])* $name:ident { $($item:item)* }) => {
        $(#[$doc])*
        pub enum $name {}

        // SAFETY: each worker has an index of its own, `OUTSIDE` orders the pins of index 0, and nothing
        // rotates. Those that answer `processor_is_pinned` flag each pin, with barriers that pair.
        unsafe impl Scheduler for $name {
            fn registry() -> &'static Registry<Self> {
                static POOLS: Registry<$name> = Registry::new();
                &POOLS
            }

            $($item)*
        }
    };
}

macro_rules! watched_scheduler {
    ($(#[$doc:meta])* $name:ident { $($item:item)* }) => {
        scheduler!($(#[$doc])* $name {
            #[inline]
            unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
                on_processor(|processor| flagged::<Self, R>(processor, f))
            }

            #[inline(always)]
            unsafe fn try_pinned(f: impl FnOnce(usize)) {
                if_worker(#[inline(always)] |processor| flagged::<Self, ()>(processor, f));
            }

            #[inline]
            fn processor_is_pinned(processor: usize) -> Option<bool> {
                Some(PINNED[processor].load(Acquire))
            }

            $($item)*
        });
    };
}

scheduler!(
    /// Only the required items.
    Required {
        #[inline]
        unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
            on_processor(f)
        }
    }
);

scheduler!(
    /// With `try_pinned` too.
    Trying {
        #[inline]
        unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
            on_processor(f)
        }

        #[inline(always)]
        unsafe fn try_pinned(f: impl FnOnce(usize)) {
            if_worker(f);
        }
    }
);

watched_scheduler!(
    /// With `processor_is_pinned` too, on the default barriers.
    Fenced {}
);

watched_scheduler!(
    /// The same on `membarrier`, which it borrows from ebbpool's runtime.
    FenceFree {
        #[inline(always)]
        fn light_barrier() {
            compiler_fence(SeqCst);
        }

        fn heavy_barrier() -> bool {
            embed::heavy_barrier()
        }
    }
);

pub struct OnScheduler<S: Scheduler, const N: usize>(Pool<Object<N>, S>);

impl<S: Scheduler, const N: usize> Source<N> for OnScheduler<S, N> {
    type Held<'a> = Object<N>;

    fn create(_: usize) -> Self {
        // `FenceFree` relies on it.
        assert_eq!(runtime::stats().barrier, Barrier::Membarrier);
        Self(Pool::new(construct))
    }

    fn enter() {
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        if PROCESSOR.get() == 0 {
            PROCESSOR.set(NEXT.fetch_add(1, Relaxed));
        }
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
