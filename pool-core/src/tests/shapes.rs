//! Each test breaks a promise about shapes, which a debug build must notice in time.

use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::base::dyn_scheduler::DynScheduler;
use crate::cache::{Cache, Reach, Wanted, inlined};
use crate::queue::object::{Object, Place};
use crate::queue::shape::Shape;
use crate::store::common::{Common, Options, Settings};
use crate::store::handle::Handle;
use crate::tests::{NUMBER, object};
use crate::{Registry, Scheduler};

/// It has a number's size, so that a missing check does no harm here, but not its alignment.
type Bytes = [u8; size_of::<usize>()];
const BYTES: &Shape = Shape::of::<Bytes>();

enum PerThread {}

thread_local!(static PROCESSOR: usize = {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    NEXT.fetch_add(1, Relaxed)
});

// SAFETY: each thread has a processor of its own, and nothing rotates.
unsafe impl Scheduler for PerThread {
    fn registry() -> &'static Registry<Self> {
        static POOLS: Registry<PerThread> = Registry::new();
        &POOLS
    }

    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
        f(PROCESSOR.with(|id| *id))
    }
}

/// A store of numbers, which the inlined steps can find.
fn numbers(handle: &Handle) -> Cache<'_> {
    let settings = Settings {
        scheduler: DynScheduler::of::<PerThread>(),
        shape: NUMBER,
        options: Options::NONE,
    };
    let cache = Cache::open(handle, || Common::new(&settings, 1));
    // SAFETY: the store holds numbers, on this scheduler.
    let put = || unsafe { cache.put::<PerThread>(&mut Some(object(&mut 0)), 1, Reach::Owner) };
    // SAFETY: as above.
    while !unsafe {
        inlined::get::<PerThread, usize>(handle, || NUMBER, &mut MaybeUninit::uninit(), 1)
    } {
        put();
    }
    cache
}

#[test]
#[should_panic = "a place of the wrong shape"]
fn a_place() {
    let mut out = MaybeUninit::<Bytes>::uninit();
    // SAFETY: it is never used.
    let _ = unsafe { Place::new(&mut out, NUMBER) };
}

#[test]
#[should_panic = "a step of the wrong shape"]
fn an_inlined_get() {
    let (handle, mut out) = (Handle::new(), MaybeUninit::<Bytes>::uninit());
    numbers(&handle);
    // SAFETY: see `Bytes`.
    let _ = unsafe { inlined::get::<PerThread, _>(&handle, || BYTES, &mut out, 1) };
}

#[test]
#[should_panic = "a step of the wrong shape"]
fn a_cold_get() {
    let (handle, mut out) = (Handle::new(), MaybeUninit::<Bytes>::uninit());
    let (least, miss) = (1, None);
    // SAFETY: see `Bytes`.
    let _ = unsafe {
        numbers(&handle).get::<PerThread>(Place::new(&mut out, BYTES), Wanted { least, miss })
    };
}

#[test]
#[should_panic = "a step of the wrong shape"]
fn a_cold_put() {
    let (handle, mut value) = (Handle::new(), 0_usize);
    // SAFETY: see `Bytes`.
    unsafe {
        let value = Object::new(NonNull::from(&mut value).cast(), BYTES);
        numbers(&handle).put::<PerThread>(&mut Some(value), 1, Reach::Owner);
    }
}
