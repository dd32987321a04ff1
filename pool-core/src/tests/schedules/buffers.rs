//! A [`BufferPool`] or a [`VecPool`], checked against the allocator.
//!
//! Nothing else in a run is allocated with the alignment of their elements, so the allocator knows what
//! they hold. No check depends on which buffer or capacity a pool chooses.

use std::cell::RefCell;
use std::fmt::Debug;
use std::ops::DerefMut;
use std::sync::Arc;

use super::random::{below, one_in, pick};
use super::threads::preempt;
use super::world::{self, World};
use super::{Subject, assert_counts_rise, heap};
use crate::{BufferPool, OwnedBufferLease, OwnedVecLease, Stats, VecPool};

/// The most leases that the threads hold together.
const MOST_HELD: usize = 24;

/// What the two kinds of pool have in common.
pub(super) trait Buffers: 'static {
    type Element: Copy + Debug + PartialEq;
    type Lease: DerefMut<Target = Vec<Self::Element>>;

    fn new(limit: usize) -> Self;
    fn element(stamp: u8) -> Self::Element;
    fn lease(pool: &Arc<Self>, capacity: usize) -> Self::Lease;
    fn reserve(lease: &mut Self::Lease, more: usize);
    fn detach_and_put(&self, lease: Self::Lease);
    fn clear(&self);
    fn stats(&self) -> Stats;
}

macro_rules! buffers {
    ($pool:ty, $lease:ty, $element:ty, $from_stamp:expr) => {
        impl Buffers for $pool {
            type Element = $element;
            type Lease = $lease;

            fn new(limit: usize) -> Self {
                Self::new(limit)
            }

            fn element(stamp: u8) -> $element {
                $from_stamp(stamp)
            }

            fn lease(pool: &Arc<Self>, capacity: usize) -> $lease {
                pool.lease_owned(capacity).expect("it is small")
            }

            fn reserve(lease: &mut $lease, more: usize) {
                lease.reserve(more);
            }

            fn detach_and_put(&self, lease: $lease) {
                self.put(<$lease>::detach(lease));
            }

            fn clear(&self) {
                self.clear();
            }

            fn stats(&self) -> Stats {
                self.stats()
            }
        }
    };
}

pub(super) type Bytes = BufferPool<World>;
/// The size of its elements divides that of no class.
pub(super) type Triples = VecPool<[u16; 3], World>;

buffers!(Bytes, OwnedBufferLease<World>, u8, |stamp| stamp);
buffers!(Triples, OwnedVecLease<[u16; 3], World>, [u16; 3], |stamp| [u16::from(stamp); 3]);

struct Checked<P: Buffers> {
    /// Each lease is filled with its stamp. Any thread may end any of them.
    held: RefCell<Vec<(P::Lease, u8)>>,
    pool: Arc<P>,
    limit: usize,
    /// The sizes that are asked for, in bytes.
    sizes: [usize; 3],
}

pub(super) fn subject<P: Buffers>() -> Box<dyn Subject> {
    let limit = pick(&[0, 64, 200, 512, 1024, 2048, 4096, 16_384]);
    Box::new(Checked {
        held: RefCell::default(),
        pool: Arc::new(P::new(limit)),
        limit,
        sizes: [(); 3].map(|()| pick(&[1, 64, 64, 100, 128, 256, 500, 1024, 4200, 6000])),
    })
}

impl<P: Buffers> Checked<P> {
    fn any_size(&self) -> usize {
        pick(&self.sizes) / size_of::<P::Element>()
    }

    fn lease(&self, capacity: usize) -> P::Lease {
        let lease = P::lease(&self.pool, capacity);
        assert!(lease.is_empty() && lease.capacity() >= capacity);
        lease
    }

    /// Returns whether there was a lease to end.
    fn end_a_lease(&self) -> bool {
        let Some((mut lease, stamp)) = self.held.borrow_mut().pop() else {
            return false;
        };
        match below(10) {
            0 => P::reserve(&mut lease, self.any_size()),
            1 => Vec::reserve(&mut lease, self.any_size()),
            2 if one_in(3) => lease.shrink_to(1),
            _ => {}
        }
        let is_intact = lease.iter().all(|&it| it == P::element(stamp));
        assert!(is_intact, "a leased buffer has changed");
        if one_in(10) {
            self.pool.detach_and_put(lease);
        }
        true
    }

    /// At rest, with no lease: the pool holds exactly what it says. Returns those bytes.
    fn cached(&self) -> usize {
        let (stats, usage) = (self.pool.stats(), heap::usage(align_of::<P::Element>()));
        let expected = Stats {
            idle: usage.blocks,
            idle_bytes: usage.bytes,
            in_use: 0,
            ..stats
        };
        assert_eq!(stats, expected, "the statistics are wrong");
        assert!(usage.bytes <= self.limit, "the limit is exceeded");
        usage.bytes
    }

    fn assert_has_all_credit(&self) {
        assert_eq!(self.cached(), 0, "buffers are left");
        let capacity = (self.limit / 16).max(64) / size_of::<P::Element>();
        let leases = [(); 20].map(|()| self.lease(capacity));
        let largest = leases.iter().map(|it| it.capacity()).max().unwrap_or(0);
        drop(leases);
        let room = self.limit - self.cached();
        assert!(room < largest * size_of::<P::Element>(), "credit is lost");
    }
}

impl<P: Buffers> Subject for Checked<P> {
    fn get(&self) {
        if self.held.borrow().len() >= MOST_HELD {
            self.end_a_lease();
        }
        let (mut lease, stamp) = (self.lease(self.any_size()), below(256) as u8);
        heap::assert_allocated(lease.as_ptr().addr());
        let is_shared = |other: &(P::Lease, u8)| other.0.as_ptr() == lease.as_ptr();
        assert!(!self.held.borrow().iter().any(is_shared), "leased twice");
        let len = lease.capacity().min(32);
        lease.resize(len, P::element(stamp));
        self.held.borrow_mut().push((lease, stamp));
        preempt();
    }

    fn put(&self) {
        if !self.end_a_lease() {
            self.get();
            self.end_a_lease();
        }
    }

    fn clear(&self) {
        self.pool.clear();
    }

    fn read_stats(&self) {
        assert_counts_rise(|| self.pool.stats());
    }

    fn check_at_rest(&self) {
        while self.end_a_lease() {}
        self.cached();
        match below(4) {
            0 => self.pool.clear(),
            1 => (0..2).for_each(|_| world::collect()),
            _ => return,
        }
        self.assert_has_all_credit();
    }
}
