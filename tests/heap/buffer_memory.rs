//! The memory that buffer pools hand out, keep and erase, as the allocator sees it.

use crate::common;

use std::alloc::{GlobalAlloc, Layout};
use std::collections::VecDeque;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use common::heap::Counting;
use common::isolated;
use ebbpool::runtime::collect;
use ebbpool::{BufferLease, BufferPool};

const MIB: usize = 1 << 20;
const SECRET: u8 = 0xA7;

static WATCHED: AtomicUsize = AtomicUsize::new(0);
/// The bytes of the watched block that were still [`SECRET`] when it was freed.
static LEFT: AtomicUsize = AtomicUsize::new(usize::MAX);
static ZEROED: AtomicUsize = AtomicUsize::new(0);
/// The next allocation of this size fails.
static REFUSED: AtomicUsize = AtomicUsize::new(0);

struct Watching;

#[global_allocator]
static HEAP: Watching = Watching;

// SAFETY: it forwards to another allocator.
unsafe impl GlobalAlloc for Watching {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if REFUSED
            .compare_exchange(layout.size(), 0, SeqCst, SeqCst)
            .is_ok()
        {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promise.
        unsafe { Counting.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ZEROED.fetch_add(layout.size(), SeqCst);
        // SAFETY: the caller's promise.
        unsafe { Counting.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if WATCHED
            .compare_exchange(block.addr(), 0, SeqCst, SeqCst)
            .is_ok()
        {
            // SAFETY: the test filled the whole block.
            let bytes = unsafe { std::slice::from_raw_parts(block, layout.size()) };
            LEFT.store(bytes.iter().filter(|&&it| it == SECRET).count(), SeqCst);
        }
        // SAFETY: the caller's promise.
        unsafe { Counting.dealloc(block, layout) }
    }
}

/// Through the lease's own methods, and through `&mut Vec`.
const WAYS_TO_GROW: [fn(&mut BufferLease<'_>); 2] =
    [|it| it.reserve(MIB), |it| it.reserve_exact(MIB)];

#[test]
fn leases_that_stay_small_do_not_get_what_others_grew() {
    isolated(|| {
        // Growth through `&mut Vec` may add half the limit to what the classes hold.
        for (grow, most) in WAYS_TO_GROW
            .into_iter()
            .zip([12 * MIB, 500 * 4096 + 32 * MIB])
        {
            let (pool, mut staying) = (BufferPool::new(64 * MIB), VecDeque::new());
            for _ in 0..5000 {
                grow(&mut pool.lease(4096).unwrap());
                staying.push_back(pool.lease(4096).unwrap());
                staying.back_mut().unwrap().extend_from_slice(b"hello");
                staying.drain(..staying.len().saturating_sub(500));
                assert!(staying.iter().map(|it| it.capacity()).sum::<usize>() <= most);
            }
        }
    });
}

#[test]
fn detached_leases_do_not_carry_off_what_others_grew() {
    isolated(|| {
        for grow in WAYS_TO_GROW {
            let (pool, mut kept) = (BufferPool::new(64 * MIB), Vec::new());
            for n in 0..4000 {
                let mut lease = pool.lease(1024).unwrap();
                if n % 20 == 0 {
                    grow(&mut lease);
                } else {
                    kept.push(BufferLease::detach(lease));
                }
            }
            assert!(kept.iter().map(Vec::capacity).sum::<usize>() < 14 * MIB);
        }
    });
}

#[test]
fn a_heavy_tail_seldom_allocates() {
    isolated(|| {
        let (pool, mut held) = (BufferPool::new(64 * MIB), VecDeque::with_capacity(32));
        let mut seed = 1_u64;
        let mut random = || {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (seed >> 11) as f64 / (1_u64 << 53) as f64
        };
        let mut allocations_in_20_000 = || {
            let before = Counting::allocations();
            for _ in 0..20_000 {
                let asked = [1500, 4 << 10, 16 << 10][(3.0 * random()) as usize];
                let written = (asked / 4) as f64 / (1.0 - random()).powf(1.0 / 1.1);
                let mut lease = pool.lease(asked).unwrap();
                while lease.len() < (written as usize).min(4 * MIB) {
                    lease.write_all(&[0; 1024]).unwrap();
                }
                held.push_back(lease);
                held.drain(..held.len().saturating_sub(31));
            }
            Counting::allocations() - before
        };
        allocations_in_20_000();
        assert!(allocations_in_20_000() < 400);
        drop(held);
        assert!(pool.stats().idle_bytes < 48 * MIB);
    });
}

#[test]
fn a_new_zeroed_lease_leaves_the_zeroing_to_the_allocator() {
    isolated(|| {
        let (pool, before) = (BufferPool::new(64 * MIB), ZEROED.load(SeqCst));
        let lease = pool.lease_zeroed(MIB).unwrap();
        assert_eq!(ZEROED.load(SeqCst) - before, MIB);
        assert!(lease.len() == MIB && lease.iter().all(|&it| it == 0));

        // So does one whose class has only a smaller buffer.
        pool.lease(3 * MIB).unwrap().resize(3 * MIB, SECRET);
        let lease = pool.lease_zeroed(4 * MIB).unwrap();
        assert_eq!(ZEROED.load(SeqCst) - before, 5 * MIB);
        assert!(*lease == vec![0; 4 * MIB] && pool.stats().in_use == 2);
    });
}

#[test]
fn a_wiping_pool_erases_what_it_keeps_refuses_or_swaps() {
    let ends: [fn(&BufferPool, BufferLease<'_>); 4] = [
        |_, lease| drop(lease),
        |_, lease| BufferLease::discard(lease),
        |_, mut lease| lease.reserve(1 << 16),
        |pool, lease| pool.put(BufferLease::detach(lease)),
    ];
    isolated(|| {
        for (limit, end) in [0, MIB]
            .into_iter()
            .flat_map(|it| ends.map(|end| (it, end)))
        {
            let pools = [
                (BufferPool::new(limit).wiping(), false),
                (BufferPool::new(limit), true),
            ];
            for (pool, shows) in pools {
                let mut lease = pool.lease(1001).unwrap();
                let capacity = lease.capacity();
                lease.resize(capacity, SECRET);
                lease.truncate(10);
                WATCHED.store(lease.as_ptr().addr(), SeqCst);
                end(&pool, lease);
                drop(pool);
                assert_eq!(
                    LEFT.swap(usize::MAX, SeqCst),
                    if shows { capacity } else { 0 }
                );
            }
        }
    });
}

#[test]
fn a_wiping_pool_erases_what_detach_cuts_back() {
    isolated(|| {
        let pool = BufferPool::new(MIB).wiping();
        pool.lease(64).unwrap().reserve_exact(5000);
        let mut lease = pool.lease(64).unwrap();
        lease.resize(5000, SECRET);
        lease.truncate(10);
        WATCHED.store(lease.as_ptr().addr(), SeqCst);
        let kept = BufferLease::detach(lease);
        assert_eq!((kept.capacity(), &kept[..]), (64, &[SECRET; 10][..]));
        drop(pool);
        assert_eq!(LEFT.load(SeqCst), 0);
    });
}

#[test]
fn a_grown_buffer_that_was_on_lease_during_a_collect_is_cut_back_and_wiped() {
    isolated(|| {
        let pool = BufferPool::new(8 * MIB).wiping();
        let lease = || pool.lease(2048).unwrap();
        lease().reserve_exact(MIB);
        // Without a collect, it stays as it is.
        drop(lease());
        let mut busy = lease();
        assert_eq!(busy.capacity(), MIB);
        busy.resize(MIB, SECRET);
        WATCHED.store(busy.as_ptr().addr(), SeqCst);
        collect();
        drop(busy);
        let stats = pool.stats();
        assert_eq!(
            (stats.idle_bytes, stats.in_use, stats.refusals),
            (2048, 0, 0)
        );
        assert_eq!(LEFT.load(SeqCst), 0);

        // One that grows after the collect is kept again.
        lease().reserve_exact(MIB);
        drop(lease());
        assert_eq!(lease().capacity(), MIB);
    });
}

#[test]
fn a_grown_buffer_whose_replacement_cannot_be_allocated_counts_as_refused() {
    isolated(|| {
        let pool = BufferPool::new(MIB);
        pool.lease(2048).unwrap().reserve_exact(MIB);
        REFUSED.store(2048, SeqCst);
        assert_eq!(pool.lease(2048).unwrap_err().requested, 2048);
        let stats = pool.stats();
        assert_eq!((stats.idle, stats.in_use, stats.refusals), (0, 0, 1));
    });
}

#[test]
fn a_buffer_that_cannot_be_enlarged_is_an_error_and_stays_cached() {
    isolated(|| {
        let pool = BufferPool::new(MIB);
        drop(pool.lease(5000));
        REFUSED.store(8192, SeqCst);
        assert_eq!(pool.lease(8000).unwrap_err().requested, 8000);
        assert_eq!((pool.stats().idle_bytes, pool.stats().in_use), (5120, 0));
    });
}

#[test]
fn a_wiping_pool_erases_what_it_swaps_after_a_failed_allocation() {
    isolated(|| {
        let pool = BufferPool::new(0).wiping();
        let mut lease = pool.lease(1000).unwrap();
        lease.resize(1000, SECRET);
        WATCHED.store(lease.as_ptr().addr(), SeqCst);
        REFUSED.store(5000, SeqCst);
        lease.reserve(4000);
        assert_eq!((REFUSED.load(SeqCst), LEFT.load(SeqCst)), (0, 0));
        assert_eq!(*lease, [SECRET; 1000]);
    });
}
