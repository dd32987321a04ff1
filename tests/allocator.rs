//! A global allocator is user code too: it may use the very pool that calls it.

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use common::{isolated, on_threads, while_repeating};
use ebbpool::Pool;
use ebbpool::runtime::collect;

static MADE: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicUsize = AtomicUsize::new(0);
static TOKENS: Pool<Token> = Pool::new(|| Token(MADE.fetch_add(1, SeqCst)));

struct Token(#[expect(dead_code, reason = "it gives the object a size")] usize);

impl Drop for Token {
    fn drop(&mut self) {
        DROPPED.fetch_add(1, SeqCst);
    }
}

thread_local!(static REENTER: Cell<bool> = const { Cell::new(false) });

struct Reentrant;

impl Reentrant {
    fn use_pool() {
        if REENTER.replace(false) {
            drop([(); 12].map(|()| TOKENS.lease()));
            REENTER.set(true);
        }
    }
}

// SAFETY: it forwards to the system allocator.
unsafe impl GlobalAlloc for Reentrant {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        Self::use_pool();
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        Self::use_pool();
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static HEAP: Reentrant = Reentrant;

#[test]
fn an_allocator_may_use_the_pool_that_calls_it() {
    isolated(|| {
        drop(TOKENS.lease());
        let work = |_| {
            REENTER.set(true);
            for round in 0..300 {
                drop(Vec::from_iter((0..round).map(|_| TOKENS.lease())));
                if round % 10 == 0 {
                    collect();
                }
            }
            REENTER.set(false);
        };
        while_repeating(1, collect, || on_threads(3, work));
        TOKENS.clear();
        assert_eq!(DROPPED.load(SeqCst), MADE.load(SeqCst));
    });
}
