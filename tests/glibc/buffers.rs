//! What cutting a grown buffer back costs and returns under glibc's allocator.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::hint::black_box;
use std::mem;

use ebbpool::BufferPool;
use ebbpool::runtime::collect;

use crate::pacer_trim::{resident, with_glibc_malloc};

const MIB: usize = 1 << 20;

fn page_faults() -> libc::c_long {
    // SAFETY: the fields are integers.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: the call only writes `usage`.
    assert_eq!(unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) }, 0);
    usage.ru_minflt
}

fn fill(buffer: &mut Vec<u8>, length: usize) {
    while buffer.len() < length {
        buffer.extend_from_slice(&[1; 8192]);
    }
    black_box(buffer);
}

#[test]
#[cfg(target_pointer_width = "64")] // Elsewhere glibc maps each block over 512 KiB, with or without a pool.
fn regrowing_a_buffer_that_was_cut_back_does_not_fault_its_pages_in_again() {
    with_glibc_malloc(|| {
        // Each body grows to 4 MiB, which is more surplus than the pool may lend.
        let pool = BufferPool::new(6 * MIB);
        let faults_in = |bodies| {
            let before = page_faults();
            (0..bodies).for_each(|_| fill(&mut pool.lease(4096).unwrap(), 3 * MIB));
            page_faults() - before
        };
        let (first, _warm_up, later) = (faults_in(1), faults_in(5), faults_in(100));
        assert!(later <= 5 * first, "{first} faults, then {later}");
    });
}

#[test]
fn leases_that_are_always_out_give_back_what_they_grew_to() {
    with_glibc_malloc(|| {
        // After this, glibc takes the buffers from its heap, where a `free` alone returns nothing.
        drop(black_box(vec![1_u8; 4 * MIB]));
        let (pool, before) = (BufferPool::new(256 * MIB), resident());
        let lease = |length| {
            let mut lease = pool.lease(2048).unwrap();
            fill(&mut lease, length);
            lease
        };
        let mut leases = Vec::from_iter((0..200).map(|_| Some(lease(256 << 10))));
        let _anchor = lease(256 << 10);
        assert!(resident() > before + 45 * MIB);
        for _ in 0..3 {
            for held in &mut leases {
                *held = None;
                *held = Some(pool.lease(2048).unwrap());
            }
            collect();
        }
        assert!(leases.iter().flatten().all(|it| it.capacity() == 2048));
        assert!(resident() < before + 12 * MIB);
    });
}
