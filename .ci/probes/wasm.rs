//! A user's program for WebAssembly. `wasm.js` runs each case in a fresh instance.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use std::{future, panic};

use ebbpool::runtime::{self, Runtime, block_on, collect, yield_now};
use ebbpool::{BufferPool, Policy, Pool};

#[link(wasm_import_module = "host")]
unsafe extern "C" {
    /// Writes the name of the case, of at most `capacity` bytes, and returns its length.
    fn case(name: *mut u8, capacity: usize) -> usize;
    /// Reports `finished`, or a panic's message.
    fn outcome(text: *const u8, length: usize);
}

fn report(text: &str) {
    // SAFETY: the host only reads these bytes.
    unsafe { outcome(text.as_ptr(), text.len()) };
}

fn main() {
    panic::set_hook(Box::new(|panic| report(&panic.to_string())));
    let mut name = [0; 32];
    // SAFETY: the host writes no more than the capacity.
    let length = unsafe { case(name.as_mut_ptr(), name.len()) };
    match &name[..length] {
        b"pool" => pool(),
        b"buffers" => buffers(),
        b"minimum" => minimum(),
        b"pacer" => pacer(),
        b"block_on" => futures(),
        b"block_on for ever" => block_on(future::pending()),
        b"spawn" => drop(runtime::spawn(async {})),
        b"set_workers" => runtime::set_workers(2).unwrap_or_else(|error| panic!("{error}")),
        b"runtime" => own_runtime().unwrap_or_else(|error| panic!("{error}")),
        _ => panic!("no such case"),
    }
    report("finished");
}

/// An idle object outlives one collect, and not two.
fn pool() {
    static POOL: Pool<Arc<()>> = Pool::new(Arc::default);
    let object = POOL.get();
    let live = || Arc::strong_count(&object) - 1;
    (0..1000).for_each(|_| POOL.put(Arc::clone(&object)));
    for _ in 0..5000 {
        let leases = [(); 10].map(|()| POOL.lease());
        assert!(leases.iter().all(|lease| Arc::ptr_eq(lease, &object)));
    }
    collect();
    assert_eq!(live(), 1000);
    assert_eq!(runtime::try_collect(Duration::from_secs(1)), Ok(()));
    assert_eq!((live(), runtime::stats().manual_cycles), (0, 2));
    POOL.put(Arc::clone(&object));
    POOL.clear();
    assert_eq!(live(), 0);
}

fn buffers() {
    const LIMIT: usize = 64 << 10;
    static BUFFERS: BufferPool = BufferPool::new(LIMIT);
    let address = BUFFERS.lease(4096).unwrap().as_ptr();
    assert_eq!(BUFFERS.lease(4096).unwrap().as_ptr(), address);
    // Each size overfills the pool, so the next must make room for itself.
    for size in [4096, 512, 16 << 10] {
        let hits = BUFFERS.stats().hits;
        for _ in 0..100 {
            drop([(); 200].map(|()| BUFFERS.lease(size).unwrap()));
            assert!((1..=LIMIT).contains(&BUFFERS.stats().idle_bytes));
        }
        assert!(BUFFERS.stats().hits > hits);
    }
    assert!(BUFFERS.lease(usize::MAX).is_err());
    collect();
    collect();
    assert_eq!(BUFFERS.stats().idle_bytes, 0);
}

fn minimum() {
    let pool = Pool::with_policy(|| 0, Policy::new().min_idle(3).max_idle(10));
    assert_eq!(pool.prefill(20), 10);
    (0..4).for_each(|_| collect());
    assert_eq!(pool.stats().idle, 3);
}

/// Code that sets the pacer up for other targets does no harm.
fn pacer() {
    runtime::set_auto_collect(Some(Duration::from_millis(1)));
    let pool = Pool::new(|| 0);
    pool.put(7);
    assert_eq!(runtime::auto_collect(), None);
    runtime::stop_pacer();
    assert_eq!(pool.get(), 7);
}

fn futures() {
    let pool = Pool::new(|| 0);
    let step = Rc::new(21);
    block_on(async {
        for _ in 0..2 {
            let mut sum = pool.lease();
            yield_now().await;
            *sum += *step;
        }
    });
    assert_eq!(pool.get(), 42);
}

fn own_runtime() -> Result<(), runtime::RuntimeError> {
    let runtime = Runtime::builder().build()?;
    runtime.set_workers(2)?;
    block_on(runtime.spawn(async {}));
    Ok(())
}
