//! The answers under "When you need something else" in docs/recipes.md.

use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use bytes::Bytes;
use ebbpool::{Lease, NoConstructor, Policy, Pool, runtime};
use futures_lite::future::{block_on, yield_now};
use tokio::sync::Semaphore;

use crate::common::{heap::Counting, isolated, panic_message};

#[test]
fn a_semaphore_caps_the_objects_in_use() {
    isolated(|| {
        static POOL: Pool<String> = Pool::new(String::new);
        static PERMITS: Semaphore = Semaphore::const_new(3);
        static HELD: AtomicUsize = AtomicUsize::new(0);

        let user = || async {
            for _ in 0..200 {
                let _permit = PERMITS.acquire().await.unwrap();
                let _lease = POOL.lease();
                assert!(HELD.fetch_add(1, SeqCst) < 3);
                yield_now().await;
                HELD.fetch_sub(1, SeqCst);
            }
        };
        // The permits do not cap the objects that exist: a thread may keep an idle one to itself.
        let crew = crate::common::Crew::new(4);
        (0..4).for_each(|index| crew.on(index, || block_on(user())));
        assert_eq!(POOL.stats().idle, 4);

        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let tokio = builder.worker_threads(4).build().unwrap();
        for task in Vec::from_iter((0..50).map(|_| tokio.spawn(user()))) {
            tokio.block_on(task).unwrap();
        }
        assert_eq!(POOL.stats().in_use, 0);
    });
}

#[test]
fn a_filter_drops_what_a_panic_left_half_changed() {
    isolated(|| {
        static POOL: Pool<Vec<u8>> =
            Pool::with_policy(Vec::new, Policy::new().filter(|_| !thread::panicking()));

        POOL.lease().push(1);
        panic_message(|| {
            let mut lease = POOL.lease();
            assert_eq!(*lease, [1]);
            lease.push(2);
            panic!("halfway");
        });
        assert!(POOL.lease().is_empty());
        assert_eq!(POOL.stats().refusals, 1);
    });
}

#[test]
fn a_filter_on_a_version_drops_leases_from_before_a_change_of_settings() {
    isolated(|| {
        struct Codec {
            version: usize,
        }
        static VERSION: AtomicUsize = AtomicUsize::new(0);
        static POOL: Pool<Codec> = Pool::with_policy(
            || Codec {
                version: VERSION.load(SeqCst),
            },
            Policy::new().filter(|it| it.version == VERSION.load(SeqCst)),
        );

        let out = POOL.lease();
        POOL.prefill(2);
        VERSION.fetch_add(1, SeqCst);
        POOL.clear();
        drop(out);
        assert_eq!((POOL.stats().idle, POOL.lease().version), (0, 1));
    });
}

#[test]
fn a_wrapper_lets_bytes_own_a_lease_of_a_string() {
    isolated(|| {
        static POOL: Pool<String> = Pool::new(|| String::from("ebb"));
        struct Text(Lease<'static, String>);

        impl AsRef<[u8]> for Text {
            fn as_ref(&self) -> &[u8] {
                self.0.as_bytes()
            }
        }

        let bytes = Bytes::from_owner(Text(POOL.lease()));
        assert_eq!((&bytes[..], POOL.stats().idle), (&b"ebb"[..], 0));
        drop(bytes);
        assert_eq!(POOL.stats().idle, 1);
    });
}

#[test]
fn only_a_pool_that_never_ages_stays_free_of_allocations() {
    isolated(|| {
        let allocations = |policy| {
            let pool = Pool::with_policy(|| vec![0_u8; 64], policy);
            let burst = || drop([(); 20].map(|()| pool.lease()));
            (0..1000).for_each(|_| burst());
            let round = |_| {
                runtime::collect();
                let before = Counting::allocations();
                (0..100).for_each(|_| burst());
                Counting::allocations() - before
            };
            Vec::from_iter((0..10).map(round))
        };
        assert!(!allocations(Policy::new()).contains(&0));
        assert_eq!(allocations(Policy::new().min_idle(usize::MAX)), [0; 10]);
    });
}

#[test]
fn an_object_from_an_async_constructor_is_missing_from_in_use() {
    isolated(|| {
        let pool: Pool<String, NoConstructor> = Pool::without_constructor();
        let make = || async {
            yield_now().await;
            String::from("made")
        };
        let lease = || async {
            match pool.try_lease() {
                Some(lease) => lease,
                None => pool.attach(make().await),
            }
        };
        drop([(); 3].map(|()| block_on(lease())));
        let _held = [(); 3].map(|()| block_on(lease()));
        let stats = pool.stats();
        assert_eq!((stats.misses, stats.hits, stats.in_use), (3, 3, 0));
    });
}

#[test]
fn an_emptied_vector_of_borrows_keeps_its_allocation() {
    isolated(|| {
        static WORDS: Pool<Vec<&'static str>> = Pool::new(Vec::new);

        fn count_words(text: &str) -> usize {
            let mut words: Vec<&str> = WORDS.get();
            words.extend(text.split_whitespace());
            let count = words.len();
            words.clear();
            WORDS.put(words.into_iter().map(|_| "").collect());
            count
        }

        let text = String::from("ebb and flow");
        (0..10).for_each(|_| assert_eq!(count_words(&text), 3));
        let before = Counting::allocations();
        assert_eq!(count_words(&text), 3);
        assert_eq!(Counting::allocations(), before);
    });
}

#[test]
fn a_generic_function_takes_its_pool_as_an_argument() {
    fn reuses<T: Send + 'static>(pool: &Pool<Vec<T>>, item: T) -> bool {
        let mut scratch = pool.lease();
        scratch.push(item);
        scratch.len() > 1
    }

    isolated(|| {
        let pool = Pool::new(Vec::new as fn() -> _);
        assert_eq!([reuses(&pool, 'a'), reuses(&pool, 'b')], [false, true]);
    });
}

#[test]
fn a_task_that_is_not_send_may_hold_a_lease() {
    isolated(|| {
        static POOL: Pool<String> = Pool::new(String::new);

        let task = || async {
            let (local, mut lease) = (Rc::new('a'), POOL.lease());
            yield_now().await;
            lease.push(*local);
        };
        let tokio = tokio::runtime::Builder::new_current_thread().build();
        let tasks = tokio::task::LocalSet::new();
        let spawned = tasks.spawn_local(task());
        tasks.block_on(&tokio.unwrap(), spawned).unwrap();
        assert_eq!(*POOL.lease(), "a");
    });
}
