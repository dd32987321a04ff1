//! Resident memory falls after a large release under glibc's allocator, and only then is it trimmed.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

mod common;

use common::{isolated, wait_until};
use ebbpool::Pool;
use ebbpool::runtime::{collect, proc_pin, set_auto_collect};
use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, mem, thread};

const MIB: usize = 1 << 20;
const BUFFER: usize = 16 << 10;

static BUFFERS: Pool<Vec<u8>> = Pool::new(|| black_box(vec![1; BUFFER]));
static TRIMS: AtomicUsize = AtomicUsize::new(0);
/// Freed by the next trim once it has done its work, as if by another thread.
static FREED_LATE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Takes the place of the C library's function in this program, to count the calls.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(pad: usize) -> c_int {
    TRIMS.fetch_add(1, SeqCst);
    // This would hang if the world were stopped.
    thread::spawn(|| drop(proc_pin())).join().unwrap();
    // SAFETY: glibc has a function of this name and type.
    let real = unsafe {
        let address = libc::dlsym(libc::RTLD_NEXT, c"malloc_trim".as_ptr());
        mem::transmute::<*mut c_void, extern "C" fn(usize) -> c_int>(address)
    };
    let result = real(pad);
    FREED_LATE.lock().unwrap().clear();
    result
}

/// Runs `body` in its own process, unless a sanitizer has replaced the allocator.
fn with_glibc_malloc(body: impl FnOnce()) {
    let _block = black_box(vec![1_u8; BUFFER]);
    // SAFETY: the function takes nothing, and locks what it reads.
    if unsafe { libc::mallinfo() }.uordblks != 0 {
        isolated(body);
    }
}

fn resident() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    let kib: usize = line
        .unwrap()
        .trim_matches([' ', '\t', 'k', 'B'])
        .parse()
        .unwrap();
    kib << 10
}

/// Pools `bytes` of touched buffers. Returns live blocks from among them, which keep `free` from
/// shrinking the heap by itself.
fn burst(bytes: usize) -> Vec<Vec<u8>> {
    let mut buffers: Vec<_> = (0..bytes / BUFFER).map(|_| BUFFERS.get()).collect();
    let mut anchors = Vec::new();
    while let Some(buffer) = buffers.pop() {
        if anchors.is_empty() || buffers.len() % 512 == 0 {
            anchors.push(buffer);
        } else {
            BUFFERS.put(buffer);
        }
    }
    anchors
}

#[test]
fn manual_collects_return_each_burst() {
    with_glibc_malloc(|| {
        let before = resident();
        let mut anchors = Vec::new();
        for round in 1..=2 {
            anchors.push(burst(128 * MIB));
            collect();
            assert!(resident() > before + 120 * MIB);
            collect();
            assert!(resident() < before + 12 * MIB);
            assert_eq!(TRIMS.load(SeqCst), round);
        }
    });
}

/// Later bursts refill the blocks that were trimmed, so the free total ends where it began.
#[test]
fn the_collect_after_a_clear_returns_each_burst() {
    with_glibc_malloc(|| {
        let before = resident();
        let mut anchors = Vec::new();
        for round in 1..=3 {
            anchors.push(burst(64 * MIB));
            BUFFERS.clear();
            assert!(resident() > before + 60 * MIB);
            collect();
            assert!(resident() < before + 12 * MIB, "round {round}");
            assert_eq!(TRIMS.load(SeqCst), round);
        }
    });
}

#[test]
fn the_pacer_returns_what_a_dropped_pool_held() {
    with_glibc_malloc(|| {
        let before = resident();
        let mut anchors = Vec::new();
        for _ in 0..3 {
            set_auto_collect(None);
            // This waits for the end of the last round's trim.
            collect();
            let pool = Pool::new(|| BUFFERS.get());
            pool.prefill(64 * MIB / BUFFER);
            anchors.push(pool.get());
            anchors.push(pool.get());
            drop(pool);
            set_auto_collect(Some(Duration::from_millis(5)));
            wait_until(|| resident() < before + 12 * MIB);
        }
    });
}

#[test]
fn the_pacer_returns_memory_from_every_arena() {
    with_glibc_malloc(|| {
        let before = resident();
        let all_started = std::sync::Barrier::new(4);
        let in_own_arena = || {
            let buffers: Vec<_> = (0..40 * MIB / BUFFER).map(|_| BUFFERS.get()).collect();
            let anchor = BUFFERS.get();
            all_started.wait();
            buffers.into_iter().for_each(|buffer| BUFFERS.put(buffer));
            anchor
        };
        let _anchors = thread::scope(|scope| {
            let threads = [(); 4].map(|()| scope.spawn(in_own_arena));
            threads.map(|thread| thread.join().unwrap())
        });
        assert!(resident() > before + 150 * MIB);
        set_auto_collect(Some(Duration::from_millis(5)));
        wait_until(|| resident() < before + 16 * MIB);
    });
}

#[test]
fn what_is_freed_during_a_trim_counts_towards_the_next() {
    with_glibc_malloc(|| {
        let before = resident();
        *FREED_LATE.lock().unwrap() = (0..32 * MIB / BUFFER).map(|_| BUFFERS.get()).collect();
        let _anchors = burst(32 * MIB);
        (0..3).for_each(|_| collect());
        assert!(resident() < before + 12 * MIB);
    });
}

/// The manual's remedy for the one case that a trim cannot reach.
#[test]
fn a_fixed_threshold_returns_the_tops_of_other_threads_arenas() {
    with_glibc_malloc(|| {
        // Freeing a large block raises glibc's threshold to twice its size.
        drop(black_box(vec![1_u8; 30 * MIB]));
        // SAFETY: the function only changes a setting, and no other thread is allocating.
        assert_eq!(unsafe { libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20) }, 1);
        let before = resident();
        let mut buffers = Vec::with_capacity(32 * MIB / BUFFER);
        thread::scope(|scope| {
            scope.spawn(|| buffers.resize_with(buffers.capacity(), || black_box(vec![1; BUFFER])));
        });
        buffers.into_iter().for_each(|buffer| BUFFERS.put(buffer));
        assert!(resident() > before + 30 * MIB);
        collect();
        collect();
        assert!(resident() < before + 12 * MIB);
    });
}

#[test]
fn small_releases_and_idle_collects_do_not_trim() {
    with_glibc_malloc(|| {
        let mut anchors = Vec::new();
        for (bytes, trims) in [(4, 0), (4, 0), (64, 1), (4, 1), (0, 1)] {
            anchors.push(burst(bytes * MIB));
            (0..10).for_each(|_| collect());
            assert_eq!(TRIMS.load(SeqCst), trims, "after {bytes} MiB");
        }
    });
}
