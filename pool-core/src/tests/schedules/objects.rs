//! Objects of several layouts, and a book for each layout that says where its objects are.

use std::cell::RefCell;
use std::ptr;

use super::threads::{self, THREADS, preempt};
use super::world::{self, Call};

pub(super) trait Object: Send + 'static {
    /// The index of its book.
    const BOOK: usize;

    fn new(id: usize) -> Self;

    /// Checks its bytes. A zero-sized object has no number.
    fn id(&self) -> Option<usize>;
}

pub(super) struct Word(usize);

/// Smaller than a word, and not aligned.
pub(super) struct Odd([u8; 3]);

#[repr(C)]
pub(super) struct Padded(u8, Box<usize>, u16);

#[repr(align(32))]
pub(super) struct Aligned([usize; 3]);

/// Aligned beyond a cache line, and too large for a batch.
#[repr(align(256))]
pub(super) struct Large([usize; 40]);

#[repr(align(16))]
pub(super) struct Nothing;

fn words<const N: usize>(id: usize) -> [usize; N] {
    std::array::from_fn(|at| id.wrapping_mul(1 + at * 0x0101_0101))
}

macro_rules! objects {
    ($($book:literal: $name:ident, |$id:pat_param| $new:expr, |$this:pat_param| $read:expr;)*) => {$(
        impl Object for $name {
            const BOOK: usize = $book;

            fn new($id: usize) -> Self {
                $new
            }

            fn id(&self) -> Option<usize> {
                // The compiler would otherwise take the alignment for granted.
                assert!(std::hint::black_box(ptr::from_ref(self)).is_aligned());
                let $this = self;
                let (id, is_intact) = $read;
                assert!(is_intact, "an object's bytes have changed");
                id
            }
        }

        impl Drop for $name {
            fn drop(&mut self) {
                world::assert_may_run_user_code();
                preempt();
                let id = self.id();
                book::<Self, _>(|book| book.dropped(id));
            }
        }
    )*};
}

objects! {
    0: Word, |id| Self(!id), |it| (Some(!it.0), true);
    1: Odd, |id| Self([id as u8, (id >> 8) as u8, !id as u8]),
        |&Self([low, high, check])| (Some(usize::from(u16::from_le_bytes([low, high]))), check == !low);
    2: Padded, |id| Self(id as u8, Box::new(id), id as u16),
        |it| (Some(*it.1), (it.0, it.2) == (*it.1 as u8, *it.1 as u16));
    3: Aligned, |id| Self(words(id)), |it| (Some(it.0[0]), it.0 == words(it.0[0]));
    4: Large, |id| Self(words(id)), |it| (Some(it.0[0]), it.0 == words(it.0[0]));
    5: Nothing, |_| Self, |_| (None, true);
}

thread_local!(static BOOKS: RefCell<[Book; 6]> = RefCell::default());

/// `f` must take no step.
pub(super) fn book<T: Object, R>(f: impl FnOnce(&mut Book) -> R) -> R {
    BOOKS.with_borrow_mut(|books| f(&mut books[T::BOOK]))
}

/// The rotations and the clears up to some point in a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Time {
    pub(super) rotations: usize,
    pub(super) clears: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    Held,
    /// Given to the pool, in a put that `thread` began after so many `rotations`, and that has `ended`.
    Given {
        thread: usize,
        rotations: usize,
        ended: Option<Time>,
    },
    Dropped,
}

/// What the test knows of one pool and its objects.
#[derive(Default)]
pub(super) struct Book {
    /// The place and the weight of each object, by its number.
    objects: Vec<(Place, usize)>,
    pub(super) held: usize,
    pub(super) given: usize,
    pub(super) given_weight: usize,
    /// The part of that weight whose put each thread is still in.
    pub(super) arriving: [usize; THREADS],
    /// The objects that each thread has made, and those that the pool dropped in its puts.
    pub(super) made: [usize; THREADS],
    pub(super) refused: [usize; THREADS],
    pub(super) expired: usize,
    /// The most that the next new object may weigh.
    pub(super) heaviest: usize,
}

impl Book {
    pub(super) fn weight(&self, id: Option<usize>) -> usize {
        id.map_or(1, |id| self.objects[id].1)
    }

    fn place(&mut self, id: usize) -> &mut Place {
        let entry = self.objects.get_mut(id);
        &mut entry.expect("an object appears that was never made").0
    }

    /// Enters a new object, and returns its number.
    pub(super) fn add(&mut self, weight: usize) -> usize {
        self.objects.push((Place::Held, weight));
        self.held += 1;
        self.made[threads::current()] += 1;
        self.objects.len() - 1
    }

    pub(super) fn put_begins(&mut self, id: Option<usize>) {
        let (thread, weight) = (threads::current(), self.weight(id));
        if let Some(id) = id {
            assert_eq!(*self.place(id), Place::Held);
            *self.place(id) = Place::Given {
                thread,
                rotations: world::rotations(),
                ended: None,
            };
        }
        self.held -= 1;
        self.given += 1;
        self.given_weight += weight;
        self.arriving[thread] += weight;
    }

    pub(super) fn put_ends(&mut self, id: Option<usize>, now: Time) {
        self.arriving[threads::current()] = 0;
        if let Some(Place::Given { thread, ended, .. }) = id.map(|id| self.place(id)) {
            // Another thread may have taken it and put it again.
            if *thread == threads::current() {
                *ended = Some(now);
            }
        }
    }

    /// Moves an object out of the pool, and returns where it was.
    fn leaves(&mut self, id: Option<usize>, to: Place) -> Option<Place> {
        let from = id.map(|id| std::mem::replace(self.place(id), to));
        assert!(
            self.given > 0 && matches!(from, None | Some(Place::Given { .. })),
            "object {id:?} is {to:?}, but was {from:?} and not in the pool"
        );
        self.given -= 1;
        self.given_weight -= self.weight(id);
        from
    }

    /// Returns when the object's put ended, if that is known.
    pub(super) fn taken(&mut self, id: Option<usize>) -> Option<Time> {
        self.held += 1;
        match self.leaves(id, Place::Held)? {
            Place::Given { ended, .. } => ended,
            _ => None,
        }
    }

    fn dropped(&mut self, id: Option<usize>) {
        let from = self.leaves(id, Place::Dropped);
        match world::call() {
            Call::Put | Call::Prefill => self.refused[threads::current()] += 1,
            Call::Collect => {
                self.expired += 1;
                if let Some(Place::Given { rotations, .. }) = from {
                    let age = world::rotations() - rotations;
                    assert!(age >= 2, "an object expires after {age} collects");
                }
            }
            Call::Clear | Call::DropPool => {}
            Call::Other => panic!("object {id:?} is dropped for no reason"),
        }
    }
}
