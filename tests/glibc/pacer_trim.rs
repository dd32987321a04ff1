//! Resident memory falls after a large release under glibc's allocator, and only then is it trimmed.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

use crate::common;

use common::{isolated_with, wait_until};
use ebbpool::Pool;
use ebbpool::runtime::{
    collect, proc_pin, register_cleanup, set_auto_collect, set_trim, stats, stop_pacer,
};
use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, mem, thread};

const MIB: usize = 1 << 20;
const BUFFER: usize = 16 << 10;

static BUFFERS: Pool<Vec<u8>> = Pool::new(|| black_box(vec![1; BUFFER]));
static TRIMS: AtomicUsize = AtomicUsize::new(0);
/// The most bytes that one trim has returned, which is what other threads wait for.
static LARGEST_TRIM: AtomicUsize = AtomicUsize::new(0);
static WALKS: AtomicUsize = AtomicUsize::new(0);

/// Takes the place of the C library's function in this program, to count the calls.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(pad: usize) -> c_int {
    TRIMS.fetch_add(1, SeqCst);
    // This would hang if the world were stopped.
    thread::spawn(|| drop(proc_pin())).join().unwrap();
    // SAFETY: glibc's function has this type.
    let real =
        unsafe { mem::transmute::<Address, extern "C" fn(usize) -> c_int>(glibc(c"malloc_trim")) };
    let before = resident();
    let result = real(pad);
    LARGEST_TRIM.fetch_max(before.saturating_sub(resident()), SeqCst);
    result
}

/// Takes the place of glibc's function too. It is the one that walks the heap for statistics.
#[unsafe(no_mangle)]
extern "C" fn mallinfo2() -> libc::mallinfo2 {
    WALKS.fetch_add(1, SeqCst);
    // SAFETY: the fields are integers.
    unsafe { mem::zeroed() }
}

type Address = *mut c_void;

fn glibc(name: &CStr) -> Address {
    // SAFETY: the name is a C string.
    unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }
}

/// Runs `body` in its own process, unless a sanitizer has replaced the allocator.
pub fn with_glibc_malloc(body: impl FnOnce()) {
    with_glibc_malloc_and(&[], body);
}

fn with_glibc_malloc_and(vars: &[(&str, &str)], body: impl FnOnce()) -> Option<String> {
    let _block = black_box(vec![1_u8; BUFFER]);
    // SAFETY: the function takes nothing, and locks what it reads.
    let is_glibc = unsafe { libc::mallinfo() }.uordblks != 0;
    is_glibc.then(|| isolated_with(vars, body)).flatten()
}

fn trims() -> usize {
    TRIMS.load(SeqCst)
}

/// Returns once the pacer has completed `cycles` more, with their trims.
fn wait_for_cycles(cycles: u64, mut meanwhile: impl FnMut()) {
    let goal = stats().timer_cycles + cycles + 1;
    wait_until(|| {
        meanwhile();
        stats().timer_cycles >= goal
    });
}

/// Leaves 400 MiB of 2 million small blocks, of which a random half is free.
fn fragment_heap() -> Vec<Option<Box<[u8; 200]>>> {
    let mut blocks: Vec<_> = (0..2_000_000).map(|_| Some(Box::new([1; 200]))).collect();
    let (mut random, mut freed) = (1_u64, 0);
    while freed < blocks.len() / 2 {
        random = random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        let index = (random >> 33) as usize % blocks.len();
        freed += usize::from(blocks[index].take().is_some());
    }
    black_box(blocks)
}

pub fn resident() -> usize {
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
            assert!(resident() < before + 12 * MIB, "round {round}");
        }
    });
}

#[test]
fn the_collect_after_a_clear_returns_each_burst() {
    with_glibc_malloc(|| {
        let before = resident();
        let mut anchors = Vec::new();
        for round in 1..=5 {
            anchors.push(burst(64 * MIB));
            BUFFERS.clear();
            assert_eq!(trims(), round - 1);
            assert!(resident() > before + 60 * MIB);
            collect();
            assert!(resident() < before + 12 * MIB, "round {round}");
            assert_eq!(trims(), round);
        }
    });
}

#[test]
fn the_pacer_returns_what_a_dropped_pool_held() {
    with_glibc_malloc(|| {
        let before = resident();
        let mut anchors = Vec::new();
        for _ in 0..3 {
            stop_pacer();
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
        for mib in [4, 4, 64, 4, 0] {
            let before = trims();
            anchors.push(burst(mib * MIB));
            (0..10).for_each(|_| collect());
            assert_eq!(trims() > before, mib == 64, "after {mib} MiB");
        }
    });
}

#[test]
fn a_collect_that_expires_nothing_leaves_a_fragmented_heap_alone() {
    with_glibc_malloc(|| {
        let _heap = fragment_heap();
        register_cleanup(|_| ());
        let pool = Pool::new(|| vec![0_u8; 64]);
        for _ in 0..20 {
            drop(pool.lease());
            collect();
        }
        assert_eq!((trims(), WALKS.load(SeqCst)), (0, 0));
    });
}

#[test]
fn small_expiries_and_short_lived_pools_stop_trimming_a_fragmented_heap() {
    with_glibc_malloc(|| {
        let _heap = fragment_heap();
        let small = || Pool::new(|| vec![0_u8; 64]);
        let pool = small();
        let mut counts = Vec::new();
        for _ in 0..50 {
            (0..3).for_each(|_| pool.put(vec![0; 64]));
            (0..100).for_each(|_| _ = small().prefill(2));
            collect();
            counts.push(trims());
        }
        assert_eq!((counts[1], counts[49], WALKS.load(SeqCst)), (2, 2, 0));
    });
}

#[test]
fn a_pause_ends_at_four_times_the_objects_and_at_least_64_or_after_growth() {
    with_glibc_malloc(|| {
        let (_heap, pool) = (black_box(vec![1_u8; 32 * MIB]), Pool::new(|| 0_u8));
        let trims_for = |objects| {
            let before = trims();
            pool.prefill(objects);
            (0..2).for_each(|_| collect());
            trims() > before
        };
        // No trim returns anything, so each second one begins a pause.
        for (objects, too_few) in [(3, 63), (64, 255), (256, 256)] {
            let trimmed = [objects, objects, too_few].map(trims_for);
            assert_eq!(trimmed, [true, true, false], "{objects} objects");
        }
        let _some = black_box(vec![1_u8; 8 * MIB]);
        assert!(!trims_for(1));
        let _more = black_box(vec![1_u8; 12 * MIB]);
        assert!(trims_for(1));
    });
}

#[test]
fn a_gibibyte_is_returned_in_steps() {
    with_glibc_malloc(|| {
        let before = resident();
        let _anchors = burst(1024 * MIB);
        set_auto_collect(Some(Duration::from_millis(5)));
        wait_until(|| resident() < before + 16 * MIB);
        stop_pacer();
        // The steps grow where the kernel is slow, so this is far above their usual 32 MiB.
        assert!(LARGEST_TRIM.load(SeqCst) <= 256 * MIB);
        assert!(trims() < 100);
        assert_eq!(stats().trims, trims() as u64);
        assert!(stats().longest_trim > Duration::ZERO);
    });
}

#[test]
fn large_objects_are_returned_in_steps_beside_many_small_ones() {
    with_glibc_malloc(|| {
        let small = [(); 2].map(|()| Pool::new(|| 0_u64));
        // Pools expire in the order of their first puts, or in its reverse.
        small[0].prefill(20_000);
        let before = resident();
        let _anchors = burst(512 * MIB);
        small[1].prefill(20_000);
        (0..2).for_each(|_| collect());
        assert!(resident() < before + 16 * MIB);
        assert!(LARGEST_TRIM.load(SeqCst) <= 256 * MIB);
    });
}

#[test]
fn large_objects_are_returned_in_steps_after_empty_ones_of_the_same_pool() {
    with_glibc_malloc(|| {
        let before = resident();
        (0..3000).for_each(|_| BUFFERS.put(Vec::new()));
        let buffers = Vec::from_iter((0..512 * MIB / BUFFER).map(|_| black_box(vec![1; BUFFER])));
        let mut buffers = buffers.into_iter();
        let _anchor = buffers.next_back();
        buffers.for_each(|buffer| BUFFERS.put(buffer));
        (0..2).for_each(|_| collect());
        assert!(resident() < before + 16 * MIB);
        assert!(LARGEST_TRIM.load(SeqCst) <= 256 * MIB);
    });
}

#[test]
fn many_pools_that_free_little_do_not_each_get_a_trim() {
    with_glibc_malloc(|| {
        let _heap = black_box(vec![1_u8; 32 * MIB]);
        let pools = Vec::from_iter((0..500).map(|_| Pool::new(|| vec![0_u8; 64])));
        for _ in 0..10 {
            pools.iter().for_each(|pool| _ = pool.prefill(5));
            (0..2).for_each(|_| collect());
        }
        assert!((1..200).contains(&trims()), "{}", trims());
    });
}

#[test]
fn a_burst_on_a_fragmented_heap_is_returned_within_three_periods() {
    with_glibc_malloc(|| {
        let _heap = fragment_heap();
        // These teach the runtime that trims are slow, and return nothing.
        let small = Pool::new(|| 0);
        for _ in 0..5 {
            small.put(1);
            collect();
        }
        let before = resident();
        let _anchors = burst(512 * MIB);
        let peak = resident();
        set_auto_collect(Some(Duration::from_millis(5)));
        wait_for_cycles(2, || drop(small.lease()));
        assert!(peak - resident() >= (peak - before) / 10 * 9);
    });
}

/// Pools five buffers of 20 MiB from an arena, and returns a live block above them.
fn few_large_objects() -> Vec<u8> {
    // Freeing a mapped block makes glibc take smaller ones from its arenas.
    drop(black_box(vec![1_u8; 30 * MIB]));
    let mut buffers: Vec<_> = (0..6).map(|_| black_box(vec![1; 20 * MIB])).collect();
    let anchor = buffers.pop().unwrap();
    buffers.into_iter().for_each(|buffer| BUFFERS.put(buffer));
    anchor
}

#[test]
fn each_burst_of_a_few_large_objects_is_returned() {
    with_glibc_malloc(|| {
        let mut anchors = Vec::new();
        for round in 1..=5 {
            anchors.push(few_large_objects());
            let peak = resident();
            collect();
            collect();
            assert!(resident() < peak - 60 * MIB, "round {round}");
        }
    });
}

#[test]
#[cfg(target_pointer_width = "64")] // Elsewhere glibc maps each block over 512 KiB, and unmaps it at once.
fn a_trim_that_was_put_off_is_made_up_for_when_the_pools_are_empty() {
    with_glibc_malloc(|| {
        let _anchor = few_large_objects();
        let held: Vec<_> = (0..5).map(|_| BUFFERS.get()).collect();
        // These use up the tries that the growth has earned.
        for _ in 0..5 {
            BUFFERS.put(Vec::new());
            collect();
        }
        held.into_iter().for_each(|buffer| BUFFERS.put(buffer));
        let (peak, before) = (resident(), trims());
        (0..3).for_each(|_| collect());
        assert_eq!(trims(), before);

        set_auto_collect(Some(Duration::from_millis(5)));
        wait_until(|| trims() > before && resident() < peak - 60 * MIB);
    });
}

#[test]
fn what_a_hook_frees_in_its_deferred_work_is_returned() {
    static CACHE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

    with_glibc_malloc(|| {
        register_cleanup(|stopped| stopped.defer(|| CACHE.lock().unwrap().clear()));
        let before = resident();
        let buffer = || black_box(vec![1; BUFFER]);
        *CACHE.lock().unwrap() = (0..64 * MIB / BUFFER).map(|_| buffer()).collect();
        let _anchor = CACHE.lock().unwrap().pop();
        collect();
        assert!(resident() < before + 12 * MIB);
    });
}

#[test]
fn a_prefaulted_heap_stays_resident_with_trimming_off() {
    for (variable, setter, stays, reports) in [
        (" OFF ", None, true, 0),
        ("", Some(false), true, 0),
        ("off", Some(true), false, 0),
        ("never", None, false, 1),
    ] {
        let case = format!("{setter:?}");
        let stderr = with_glibc_malloc_and(&[("EBBPOOL_TRIM", variable), ("CASE", &case)], || {
            // SAFETY: the function only changes a setting, and no other thread is allocating.
            assert_eq!(unsafe { libc::mallopt(libc::M_TRIM_THRESHOLD, -1) }, 1);
            setter.into_iter().for_each(set_trim);
            let _anchors = burst(64 * MIB);
            let peak = resident();
            (0..3).for_each(|_| collect());
            assert_eq!((trims() == 0, resident() > peak - 8 * MIB), (stays, stays));
        });
        assert!(stderr.is_none_or(|stderr| stderr.lines().count() == reports));
    }
}
