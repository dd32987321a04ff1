//! The traits that leases forward, and the calls that must still reach the object.

use ebbpool::{BufferPool, Pool};
use std::sync::Arc;

/// Runs `$body` on a lease and on an owned lease. `$lease(object)` makes one.
macro_rules! with_each_lease {
    (|$lease:ident| $body:block) => {{
        {
            let pool = Pool::without_constructor();
            let $lease = |object| pool.attach(object);
            $body
        }
        {
            let $lease = |object| {
                let object = std::sync::Mutex::new(Some(object));
                let constructor: Box<dyn Fn() -> _ + Send + Sync> =
                    Box::new(move || object.lock().unwrap().take().unwrap());
                Arc::new(Pool::new(constructor)).lease_owned()
            };
            $body
        }
    }};
}

/// The same for all four kinds of lease of a `Vec<u8>`.
macro_rules! with_each_byte_lease {
    (|$lease:ident| $body:block) => {{
        with_each_lease!(|$lease| $body);
        let pool = Arc::new(BufferPool::new(1 << 20));
        {
            let $lease = |bytes: Vec<u8>| filled(pool.lease(16).unwrap(), bytes);
            $body
        }
        {
            let $lease = |bytes: Vec<u8>| filled(pool.lease_owned(16).unwrap(), bytes);
            $body
        }
    }};
}

fn filled<L: std::ops::DerefMut<Target = Vec<u8>>>(mut lease: L, bytes: Vec<u8>) -> L {
    lease.extend(bytes);
    lease
}

/// Each of these compiles, and gives the same answer, when a lease has only `Deref` and `DerefMut`.
mod calls_reach_the_object {
    use super::*;
    use std::any::type_name_of_val;
    use std::cmp::Ordering::{Equal, Greater, Less};
    use std::fmt::Write as _;
    use std::hash::{DefaultHasher, Hash, Hasher};
    use std::io::{self, BufRead, BufReader, Read, Write};

    #[test]
    fn as_ref() {
        with_each_lease!(|lease| {
            let lease = lease(vec![1_u8]);
            let (vec, slice): (&Vec<u8>, &[u8]) = (lease.as_ref(), lease.as_ref());
            assert_eq!((vec.len(), slice), (1, &[1][..]));
        });
        with_each_lease!(|lease| {
            // The element's type is inferred from this call.
            let lease = lease(Vec::new());
            let slice: &[u32] = lease.as_ref();
            assert!(slice.is_empty());
        });
        with_each_lease!(|lease| { assert_eq!(lease(Some(1)).as_ref(), Some(&1)) });
        with_each_lease!(|lease| { assert_eq!(lease(Box::new(1)).as_ref(), &1) });
    }

    #[test]
    fn equality() {
        with_each_lease!(|lease| {
            let lease = lease(String::from("text"));
            assert!(lease.eq("text") && lease.eq(&"text") && lease.ne(&String::new()));
            let borrowed = &lease;
            assert!(borrowed.eq("text"));
        });
        with_each_lease!(|lease| {
            // With only one type to compare with, the other lease is dereferenced too.
            assert!(lease(Less).eq(&lease(Less)) && lease(Less).ne(&Greater));
        });
        with_each_byte_lease!(|lease| {
            let lease = lease(vec![1_u8]);
            assert!(lease.eq(&vec![1]) && lease.eq(&[1]) && lease.ne(&[2][..]));
        });
    }

    #[test]
    fn order() {
        with_each_byte_lease!(|lease| {
            let (one, two) = (lease(vec![1_u8]), vec![2]);
            assert_eq!((one.cmp(&two), one.partial_cmp(&two)), (Less, Some(Less)));
            let answers = [one.lt(&two), one.le(&two), one.gt(&two), one.ge(&two)];
            assert_eq!(answers, [true, true, false, false]);
            assert!(one.le(&vec![1]) && one.ge(&vec![1]));
            assert_eq!(one.cmp(&lease(vec![1])), Equal);
            assert_eq!(one.partial_cmp(&vec![0]), Some(Greater));
        });
    }

    #[test]
    fn the_bounds_of_a_number() {
        with_each_lease!(|lease| {
            let bounds = [lease(5_u32).max(3), lease(5).min(3), lease(5).clamp(0, 4)];
            assert_eq!(bounds, [5, 3, 4]);
        });
        with_each_lease!(|lease| {
            let lease = lease(5.0_f64);
            assert_eq!([lease.max(3.0), lease.clamp(0.0, 4.0)], [5.0, 4.0]);
        });
    }

    #[test]
    fn hash() {
        with_each_byte_lease!(|lease| {
            let (mut leased, mut plain) = (DefaultHasher::new(), DefaultHasher::new());
            lease(vec![1_u8]).hash(&mut leased);
            vec![1_u8].hash(&mut plain);
            assert_eq!(leased.finish(), plain.finish());
        });
    }

    #[test]
    fn iterators() {
        with_each_lease!(|lease| {
            let mut range = lease(0..6);
            assert!(range.by_ref().take(2).eq(0..2));
            assert_eq!(range.by_ref().take(2).cmp(2..4), Equal);
            assert_eq!(range.by_ref().max(), Some(5));
        });

        #[derive(Clone, Copy)]
        struct Nothing;
        impl Iterator for Nothing {
            type Item = u8;
            fn next(&mut self) -> Option<u8> {
                None
            }
        }
        with_each_lease!(|lease| {
            let lease = lease(Nothing);
            assert!(lease.eq([0; 0]) && lease.cmp([1]) == Less && lease.max().is_none());
        });
    }

    #[test]
    fn by_ref() {
        with_each_lease!(|lease| {
            let mut reader = lease(BufReader::new(&b"a\nb"[..]));
            assert_eq!(reader.by_ref().lines().count(), 2);
        });
        with_each_lease!(|lease| {
            let mut writer = lease(Vec::new());
            writer.by_ref().write_all(b"a").unwrap();
            let vec: &mut Vec<u8> = writer.by_ref();
            assert_eq!(vec, b"a");
        });
    }

    #[test]
    fn bytes_take_and_chain() {
        with_each_lease!(|lease| {
            let slice = &b"abc"[..];
            let mut bytes: io::Bytes<&[u8]> = lease(slice).bytes();
            assert_eq!(bytes.next().unwrap().unwrap(), b'a');
            let taken: io::Take<&[u8]> = lease(slice).take(2);
            assert_eq!(io::read_to_string(taken).unwrap(), "ab");
            let chained: io::Chain<&[u8], _> = lease(slice).chain(slice);
            assert_eq!(io::read_to_string(chained).unwrap(), "abcabc");
        });
        with_each_byte_lease!(|lease| {
            let lease = lease(b"abc".to_vec());
            assert_eq!(io::read_to_string(lease.take(2)).unwrap(), "ab");
            assert_eq!(lease.bytes().count(), 3);
        });
        with_each_lease!(|lease| {
            assert_eq!(lease(String::from("a")).bytes().max(), Some(b'a'))
        });
        with_each_lease!(|lease| { assert_eq!(lease(Some(1)).take(), Some(1)) });
    }

    #[test]
    fn write_with_both_traits_in_scope() {
        with_each_lease!(|lease| {
            let mut text = lease(String::new());
            let result: std::fmt::Result = write!(text, "{}", 1);
            assert!(result.is_ok() && *text == "1");
        });
        with_each_byte_lease!(|lease| {
            let mut bytes = lease(Vec::new());
            let result: io::Result<()> = write!(bytes, "{}", 1);
            assert!(result.is_ok() && *bytes == b"1");
        });
    }

    #[test]
    fn methods_that_only_share_a_name_with_a_trait() {
        struct Plain;
        macro_rules! check {
            ($($name:ident)*) => {
                #[allow(clippy::should_implement_trait)]
                impl Plain {
                    $(fn $name(&self) -> &'static str { stringify!($name) })*
                }
                with_each_lease!(|lease| {
                    let lease = lease(Plain);
                    $(assert_eq!(lease.$name(), stringify!($name));)*
                });
            };
        }
        check!(eq ne cmp partial_cmp lt le gt ge max min clamp hash as_ref);
        check!(read write flush write_str by_ref bytes take chain);

        with_each_lease!(|lease| {
            let lock = lease(std::sync::RwLock::new(1));
            *lock.write().unwrap() += 1;
            assert!(type_name_of_val(&lock.read()).contains("RwLockReadGuard"));
        });
    }

    /// No trait is in scope here.
    mod beside_a_trait {
        use super::{Arc, Pool};
        use std::io;

        #[derive(Hash)]
        struct Both;

        impl Both {
            fn write(&mut self, a: u8, b: u8) -> u8 {
                a + b
            }

            fn hash(&self) -> u8 {
                7
            }
        }

        impl io::Write for Both {
            fn write(&mut self, _: &[u8]) -> io::Result<usize> {
                unreachable!()
            }

            fn flush(&mut self) -> io::Result<()> {
                unreachable!()
            }
        }

        #[test]
        fn inherent_methods() {
            with_each_lease!(|lease| {
                assert_eq!((lease(Both).write(1, 2), lease(Both).hash()), (3, 7));
            });
        }
    }
}

mod forwarded {
    use super::*;
    use std::collections::{BTreeSet, HashSet, VecDeque};
    use std::hash::{BuildHasher, RandomState};
    use std::{fmt, io};

    #[test]
    fn a_lease_takes_json_and_backs_bytes() {
        static POOL: Pool<Vec<u8>> = Pool::new(Vec::new);
        serde_json::to_writer(&mut POOL.lease(), &[1]).unwrap();

        let mut lease = POOL.attach(Vec::new());
        serde_json::to_writer(&mut lease, &[1, 2]).unwrap();
        let address = lease.as_ptr();
        let bytes = bytes::Bytes::from_owner(lease);
        assert_eq!((&*bytes, bytes.as_ptr()), (&b"[1,2]"[..], address));
    }

    #[test]
    fn readers_and_writers() {
        with_each_lease!(|lease| {
            let (mut from, mut to) = (lease(VecDeque::from(*b"abc")), lease(VecDeque::new()));
            assert_eq!(io::copy(&mut from, &mut to).unwrap(), 3);
            assert!(from.is_empty());
            assert_eq!(io::read_to_string(to).unwrap(), "abc");
        });
        with_each_lease!(|lease| {
            let mut text = lease(String::new());
            fmt::write(&mut text, format_args!("{}{}", 'a', String::from("b"))).unwrap();
            assert_eq!(*text, "ab");
        });
    }

    #[test]
    fn an_objects_own_versions_of_provided_methods_are_used() {
        struct Whole(usize);
        impl io::Write for Whole {
            fn write(&mut self, _: &[u8]) -> io::Result<usize> {
                unreachable!()
            }

            fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
                self.0 += bytes.len();
                Ok(())
            }

            fn flush(&mut self) -> io::Result<()> {
                Err(io::ErrorKind::BrokenPipe.into())
            }
        }
        with_each_lease!(|lease| {
            let mut lease = lease(Whole(0));
            io::Write::write_all(&mut lease, b"abc").unwrap();
            assert!(lease.0 == 3 && io::Write::flush(&mut lease).is_err());
        });
    }

    #[test]
    #[allow(clippy::mutable_key_type, reason = "the pool is no part of the key")]
    fn comparisons_and_hashes() {
        with_each_byte_lease!(|lease| {
            let leases = || [2_u8, 1, 2].map(|byte| lease(vec![byte]));
            let [two, one, other] = leases();
            assert!(two == other && one != two && one < two && two >= other);
            let sorted = BTreeSet::from(leases());
            assert!(sorted.iter().map(|lease| lease[0]).eq([1, 2]));
            assert_eq!(HashSet::from(leases()).len(), 2);
            let state = RandomState::new();
            assert_eq!(state.hash_one(&one), state.hash_one(vec![1_u8]));
        });
        with_each_lease!(|lease| {
            let (a, b) = (lease(f64::NAN), lease(f64::NAN));
            assert!(a != b && PartialOrd::partial_cmp(&a, &b).is_none());
        });
    }

    #[cfg(feature = "bytes")]
    #[test]
    fn tokio_reads_into_a_lease() {
        use bytes::{BufMut, BytesMut};
        use futures_lite::future::block_on;
        use tokio::io::AsyncReadExt;

        fn append(buffer: &mut impl BufMut) {
            assert_eq!(block_on((&b"bc"[..]).read_buf(buffer)).unwrap(), 2);
            buffer.put(&b"d"[..]);
            buffer.put_u8(b'e');
            buffer.put_bytes(b'f', 2);
        }
        with_each_byte_lease!(|lease| {
            let mut lease = lease(b"a".to_vec());
            append(&mut lease);
            assert_eq!(*lease, b"abcdeff");
        });
        with_each_lease!(|lease| {
            let mut lease = lease(BytesMut::new());
            append(&mut lease);
            assert_eq!(*lease, "bcdeff");
        });
    }
}
