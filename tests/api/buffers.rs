//! `BufferPool`.

use crate::common;

use std::io::{self, Read, Write};
use std::sync::Arc;

use common::isolated;
use ebbpool::runtime::{collect, proc_pin};
use ebbpool::{BufferLease, BufferPool};

const MIB: usize = 1 << 20;

#[test]
fn a_buffer_is_empty_and_fits_its_request() {
    let pool = BufferPool::new(64 * MIB);
    for _ in 0..2 {
        for request in (0..22).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]) {
            let mut buffer = pool.lease(request).unwrap();
            assert!(buffer.is_empty());
            assert!((request..4 * request.max(64)).contains(&buffer.capacity()));
            buffer.write_all(&vec![0xAA; request + 100]).unwrap();
        }
    }
}

#[test]
fn a_buffer_that_grew_goes_to_its_new_class() {
    let _pin = proc_pin();
    let pool = BufferPool::new(64 * MIB);
    let mut buffer = pool.lease(100).unwrap();
    buffer.reserve(MIB);
    let address = buffer.as_ptr();
    drop(buffer);
    assert_eq!(pool.lease(100).unwrap().capacity(), 128);
    assert_eq!(pool.lease(MIB).unwrap().as_ptr(), address);
    assert_eq!(pool.stats().idle_bytes, MIB + 128);
}

#[test]
fn each_way_of_a_lease_to_grow_gives_the_old_buffer_back() {
    let ways: &[fn(&mut BufferLease<'_>)] = &[
        |it| it.reserve(3000),
        |it| it.extend_from_slice(&[1; 3000]),
        |it| it.write_all(&[1; 3000]).unwrap(),
        #[cfg(feature = "bytes")]
        |it| bytes::BufMut::put_slice(it, &[1; 3000]),
    ];
    let _pin = proc_pin();
    for grow in ways {
        let pool = BufferPool::new(MIB);
        let mut buffer = pool.lease(100).unwrap();
        grow(&mut buffer);
        assert_eq!((buffer.capacity(), pool.stats().idle_bytes), (4096, 128));
    }
}

#[test]
fn growth_is_kept_at_any_size_within_the_limit() {
    let _pin = proc_pin();
    for (size, kept) in [(MIB, 1), (16 * MIB, 1), (16 * MIB + 1, 0)] {
        let pool = BufferPool::new(16 * MIB);
        pool.lease(100).unwrap().reserve_exact(size);
        assert_eq!((pool.stats().idle, pool.stats().regrown), (kept, 1));
    }
}

#[test]
fn a_buffer_that_is_too_small_is_enlarged_and_counts_as_a_miss() {
    let _pin = proc_pin();
    // After many uses a buffer lies in the private slot or the window, where inlined gets look.
    for (uses, at_once) in [(1, 1), (1000, 1), (1000, 3)] {
        let pool = BufferPool::new(64 * MIB);
        let wave = |size| Vec::from_iter((0..at_once).map(|_| pool.lease(size).unwrap()));
        (0..uses).for_each(|_| drop(wave(5000)));
        let before = pool.stats();
        assert!(wave(8000).iter().all(|it| it.capacity() >= 8000));
        let after = pool.stats();
        assert_eq!((after.hits, after.misses), (before.hits, 2 * at_once));
        assert_eq!((after.idle, after.in_use), (before.idle, 0));
        drop(wave(5000));
        assert_eq!(pool.stats().misses, after.misses);
    }
}

#[test]
fn of_a_size_that_no_lease_asked_for_it_keeps_512_kib_or_one_buffer() {
    let _pin = proc_pin();
    for (size, kept) in [(16 << 10, 32), (MIB, 1)] {
        let pool = BufferPool::new(64 * MIB);
        (0..40).for_each(|_| pool.put(Vec::with_capacity(size)));
        assert_eq!(pool.stats().idle, kept, "{size} bytes");
    }
}

#[test]
fn small_requests_do_not_keep_huge_buffers_alive() {
    isolated(|| {
        let pool = BufferPool::new(1024 * MIB);
        drop(Vec::from_iter(
            (0..10).map(|_| pool.lease(64 * MIB).unwrap()),
        ));
        assert_eq!(pool.stats().idle_bytes, 640 * MIB);
        for _ in 0..2 {
            (0..1000).for_each(|_| drop(pool.lease(1024)));
            collect();
        }
        assert_eq!((pool.stats().idle_bytes, pool.stats().expiries), (1024, 10));
    });
}

#[test]
fn one_limit_covers_all_classes() {
    let _pin = proc_pin();
    let pool = BufferPool::new(4096 + 1024);
    drop([4096, 2048, 1024, 64].map(|size| pool.lease(size).unwrap()));
    let stats = pool.stats();
    assert_eq!((stats.idle, stats.idle_bytes, stats.refusals), (2, 5120, 2));
    assert_eq!(pool.lease(9000).unwrap().capacity(), 9000);
    pool.clear();
    assert_eq!((pool.stats().idle, pool.stats().idle_bytes), (0, 0));

    let off = BufferPool::new(0);
    drop(off.lease(64));
    assert_eq!((off.stats().idle, off.stats().misses), (0, 1));
}

#[test]
fn a_buffer_that_no_class_serves_does_not_crowd_out_the_rest() {
    let _pin = proc_pin();
    let pool = BufferPool::new(100 << 10);
    for _ in 0..10 {
        drop(pool.lease(100 << 10));
        drop(pool.lease(1 << 10));
    }
    assert_eq!((pool.stats().misses, pool.stats().idle_bytes), (11, 1024));
}

#[test]
fn an_absurd_size_is_a_clear_error() {
    let pool = BufferPool::new(usize::MAX);
    // A `Vec` refuses the first two. The allocator refuses the third, if addresses are that wide.
    let unavailable = usize::try_from(1_u64 << 62).ok();
    let too_large = [usize::MAX, usize::MAX / 2 + 1];
    for size in too_large.into_iter().chain(unavailable) {
        let error = pool.lease(size).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("cannot allocate a buffer of {size} bytes")
        );
        assert_eq!(io::Error::from(error).kind(), io::ErrorKind::OutOfMemory);
    }
}

#[test]
fn a_lease_backs_bytes_until_the_last_clone_goes() {
    static POOL: BufferPool = BufferPool::new(MIB);
    let _pin = proc_pin();
    let mut buffer = POOL.lease(64).unwrap();
    write!(buffer, "hello, {}", 42).unwrap();
    let number = bytes::Bytes::from_owner(buffer).slice(7..);
    assert_eq!((&number[..], POOL.stats().idle), (&b"42"[..], 0));
    drop(number);
    assert_eq!(POOL.stats().idle, 1);

    let pool = Arc::new(BufferPool::new(MIB));
    drop(bytes::Bytes::from_owner(pool.lease_owned(64).unwrap()));
    assert_eq!(pool.stats().idle, 1);
}

#[test]
fn a_detached_buffer_stays_out() {
    let pool = BufferPool::new(MIB);
    assert_eq!(BufferLease::detach(pool.lease(64).unwrap()).capacity(), 64);
    assert_eq!((pool.stats().idle, pool.stats().refusals), (0, 0));
}

#[test]
fn a_detached_buffer_can_go_back() {
    let _pin = proc_pin();
    let pool = BufferPool::new(MIB);
    let mut buffer = BufferLease::detach(pool.lease(4096).unwrap());
    buffer.extend_from_slice(b"secret");
    let address = buffer.as_ptr();
    pool.put(buffer);
    let again = pool.lease(4096).unwrap();
    assert_eq!((again.as_ptr(), again.len()), (address, 0));

    [0, 10, 2 * MIB]
        .into_iter()
        .for_each(|size| pool.put(Vec::with_capacity(size)));
    assert_eq!((pool.stats().idle, pool.stats().refusals), (0, 2));
}

#[test]
fn a_zeroed_lease_can_be_read_into_and_shows_nothing_old() {
    let _pin = proc_pin();
    let pool = BufferPool::new(MIB);
    let mut buffer = pool.lease_zeroed(1500).unwrap();
    assert_eq!((&b"ping"[..]).read(&mut buffer).unwrap(), 4);
    drop(buffer);
    assert_eq!(*pool.lease_zeroed(1400).unwrap(), [0; 1400]);
    assert_eq!(pool.stats().hits, 1);
    assert!(pool.lease_zeroed(usize::MAX).is_err());
}
