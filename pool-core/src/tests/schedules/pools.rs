//! A [`Pool`] with a random policy, checked against its objects' book.

use std::cell::{Cell, RefCell};
use std::mem;

use super::objects::{Book, Object, Time, book};
use super::random::{below, one_in, pick};
use super::threads::{self, preempt};
use super::world::{self, Call, World, during};
use super::{Subject, assert_counts_rise};
use crate::{Policy, Pool, Stats};

/// The processors that get a private slot in each generation.
const PRIVATE_SLOTS: usize = 8;

/// Its alignment keeps a list of these from being counted as a [buffer](super::buffers).
#[repr(align(8))]
struct Held<T>(T);

struct Checked<T: Object> {
    /// It is `None` only in the drop.
    pool: Option<Pool<T, World>>,
    limit: Option<usize>,
    is_by_bytes: bool,
    heaviest: usize,
    min_idle: usize,
    /// The objects that the threads hold. Any thread may put any of them.
    held: RefCell<Vec<Held<T>>>,
    gets_under_way: Cell<usize>,
    hits: Cell<u64>,
    misses: Cell<u64>,
    /// The objects handed out, less those put.
    in_use: Cell<isize>,
    clears_begun: Cell<usize>,
    /// The number of the latest clear that has returned.
    cleared: Cell<usize>,
    /// The rotations when the pool was last known to be empty.
    empty_at: Cell<usize>,
}

fn add(count: &Cell<u64>) {
    count.set(count.get() + 1);
}

fn construct<T: Object>() -> T {
    world::assert_may_run_user_code();
    let id = book::<T, _>(|book| book.add(1 + below(book.heaviest)));
    let object = T::new(id);
    if world::call() == Call::Prefill {
        book::<T, _>(|book| book.put_begins(object.id()));
    }
    object
}

fn weight<T: Object>(object: &T) -> usize {
    world::assert_may_run_user_code();
    book::<T, _>(|book| book.weight(object.id()))
}

fn reset<T: Object>(object: &mut T) {
    weight(object);
}

/// It refuses nothing while the pool is at rest, where only the limit may.
fn filter<T: Object>(_: &T) -> bool {
    world::assert_may_run_user_code();
    threads::is_alone() || !one_in(8)
}

pub(super) fn subject<T: Object>() -> Box<dyn Subject> {
    let limit = (!one_in(4)).then(|| pick(&[0, 1, 2, 3, 4, 7, 8, 12, 16, 24, 40, 64, 100]));
    let is_by_bytes = limit.is_some() && one_in(2);
    let has_sizes = is_by_bytes && size_of::<T>() > 0;
    let heaviest = if has_sizes { pick(&[1, 2, 5]) } else { 1 };
    let min_idle = pick(&[0, 0, 0, 0, 0, 1, 2, 5, 20, usize::MAX]);
    book::<T, _>(|book| book.heaviest = heaviest);

    // A policy and a builder take the same options.
    macro_rules! with_options {
        ($start:expr) => {{
            let mut it = $start.min_idle(min_idle);
            it = match limit {
                Some(bytes) if is_by_bytes => it.max_idle_bytes(bytes, weight::<T>),
                Some(objects) => it.max_idle(objects),
                None => it,
            };
            it = if one_in(4) { it.reset(reset::<T>) } else { it };
            it = if one_in(6) {
                it.filter(filter::<T>)
            } else {
                it
            };
            if one_in(4) { it.name("pool") } else { it }
        }};
    }
    let pool: Pool<T, World> = if one_in(4) {
        with_options!(Pool::builder(construct::<T>)).build()
    } else {
        Pool::with_policy(construct::<T>, with_options!(Policy::new()))
    };
    Box::new(Checked {
        pool: Some(pool),
        limit,
        is_by_bytes,
        heaviest,
        min_idle,
        held: RefCell::default(),
        gets_under_way: Cell::new(0),
        hits: Cell::new(0),
        misses: Cell::new(0),
        in_use: Cell::new(0),
        clears_begun: Cell::new(0),
        cleared: Cell::new(0),
        empty_at: Cell::new(world::rotations()),
    })
}

impl<T: Object> Checked<T> {
    fn pool(&self) -> &Pool<T, World> {
        self.pool.as_ref().expect("it is there until the drop")
    }

    fn book<R>(&self, f: impl FnOnce(&mut Book) -> R) -> R {
        book::<T, _>(f)
    }

    /// Does a get by calling `get`, and checks what it gives.
    fn take(&self, get: impl FnOnce() -> Option<T>) -> Option<T> {
        let made = || self.book(|book| book.made[threads::current()]);
        let (made_before, rotations, cleared) = (made(), world::rotations(), self.cleared.get());
        self.gets_under_way.set(self.gets_under_way.get() + 1);
        let object = get();
        self.gets_under_way.set(self.gets_under_way.get() - 1);
        (self.in_use).set(self.in_use.get() + isize::from(object.is_some()));
        let Some(cached) = object.as_ref().filter(|_| made() == made_before) else {
            add(&self.misses);
            return object;
        };
        add(&self.hits);
        if let Some(put) = self.book(|book| book.taken(cached.id())) {
            assert!(put.clears >= cleared, "an object outlives a clear");
            let is_young = rotations < put.rotations + 2 || self.min_idle > 0;
            assert!(is_young, "an object outlives two collects");
        }
        object
    }

    fn give(&self, object: T) {
        let refused = || self.book(|book| book.refused[threads::current()]);
        let (id, refused_before, off) = (object.id(), refused(), world::pooling_is_off());
        self.book(|book| book.put_begins(id));
        self.in_use.set(self.in_use.get() - 1);
        during(Call::Put, || match below(3) {
            0 => drop(self.pool().attach(object)),
            _ => self.pool().put(object),
        });
        self.put_ends(id);
        if off.is_some() && off == world::pooling_is_off() {
            assert!(refused() > refused_before, "cached while pooling is off");
        }
    }

    fn prefill(&self, count: usize) {
        during(Call::Prefill, || self.pool().prefill(count));
        self.put_ends(None);
    }

    fn put_ends(&self, id: Option<usize>) {
        let now = Time {
            rotations: world::rotations(),
            clears: self.clears_begun.get(),
        };
        self.book(|book| book.put_ends(id, now));
        // A put that is under way may yet be refused, and a get may have its object already.
        let (given, arriving) = self.book(|book| (book.given_weight, book.arriving));
        let in_doubt = arriving.iter().sum::<usize>() + self.gets_under_way.get() * self.heaviest;
        let (cached, limit) = (given.saturating_sub(in_doubt), self.limit);
        let is_within = limit.is_none_or(|limit| cached <= limit);
        assert!(is_within, "{cached} is cached, with a limit of {limit:?}");
    }

    fn cached(&self) -> usize {
        self.book(|book| book.given)
    }

    /// At rest: takes all that the processors can reach.
    fn drain(&self) {
        let take_all = || {
            while let Some(object) = self.take(|| self.pool().try_get()) {
                self.held.borrow_mut().push(Held(object));
            }
        };
        let private = if self.min_idle > 0 { 0 } else { PRIVATE_SLOTS };
        // As in Go, a victim's private objects are given up once a get has found nothing else there.
        let has_victim = world::rotations() > self.empty_at.get();
        let given_up = if has_victim { private } else { 0 };
        take_all();
        assert!(
            self.cached() <= private + given_up,
            "a thief misses objects"
        );
        for id in world::processors() {
            world::move_to(id);
            take_all();
        }
        assert!(self.cached() <= given_up, "no processor finds an object");
    }

    /// At rest: offers objects that weigh 1 until one is refused. Returns what the pool then holds.
    fn fill(&self, limit: usize) -> usize {
        self.book(|book| book.heaviest = 1);
        self.prefill(limit + 1);
        self.book(|book| book.heaviest = self.heaviest);
        self.book(|book| book.given_weight)
    }

    fn assert_has_all_credit(&self) {
        self.assert_stats();
        if let Some(limit) = self.limit {
            assert_eq!(self.fill(limit), limit, "credit is lost");
        }
    }

    fn assert_stats(&self) {
        let stats = self.pool().stats();
        let expected = self.book(|book| Stats {
            hits: self.hits.get(),
            misses: self.misses.get(),
            refusals: book.refused.iter().sum::<usize>() as u64,
            expiries: book.expired as u64,
            idle: book.given,
            idle_bytes: usize::from(self.is_by_bytes) * book.given_weight,
            in_use: self.in_use.get().max(0) as usize,
            ..stats
        });
        assert_eq!(stats, expected, "the statistics are wrong");
        assert!(stats.steals + stats.victim_hits <= stats.hits);
    }
}

impl<T: Object> Subject for Checked<T> {
    fn get(&self) {
        let object = self.take(|| match below(4) {
            0 => Some(self.pool().get()),
            1 => self.pool().get_or_try(|| Ok::<_, ()>(construct())).ok(),
            _ => self.pool().try_get(),
        });
        self.held.borrow_mut().extend(object.map(Held));
        preempt();
    }

    fn put(&self) {
        let held = self.held.borrow_mut().pop();
        match held {
            Some(Held(object)) => self.give(object),
            None if one_in(2) => self.give(construct()),
            None => self.prefill(1 + below(3)),
        }
    }

    fn clear(&self) {
        let number = self.clears_begun.get() + 1;
        self.clears_begun.set(number);
        during(Call::Clear, || self.pool().clear());
        self.cleared.set(self.cleared.get().max(number));
    }

    fn read_stats(&self) {
        assert_counts_rise(|| self.pool().stats());
    }

    fn check_at_rest(&self) {
        self.assert_stats();
        match (below(6), self.limit) {
            (0 | 1, _) => self.drain(),
            (2, _) => {
                self.clear();
                assert_eq!(self.cached(), 0, "a clear leaves objects");
                self.empty_at.set(world::rotations());
                self.assert_has_all_credit();
            }
            (3, _) => {
                let staying = self.cached().min(self.min_idle);
                world::collect();
                world::collect();
                assert_eq!(self.cached(), staying, "two collects leave the minimum");
                self.empty_at.set(world::rotations());
                match self.min_idle {
                    // No collect takes back what its shards keep.
                    usize::MAX => {}
                    _ => self.assert_has_all_credit(),
                }
            }
            (4, Some(limit)) => {
                let kept_back = if limit < 8 { 0 } else { limit / 4 };
                let cached = self.fill(limit);
                assert!(cached + kept_back >= limit, "full at {cached} of {limit}");
            }
            _ => {}
        }
        self.assert_stats();
    }
}

impl<T: Object> Drop for Checked<T> {
    fn drop(&mut self) {
        during(Call::DropPool, || drop(self.pool.take()));
        assert_eq!(self.cached(), 0, "objects outlive their pool's drop");
        for Held(object) in self.held.take() {
            self.book(|book| book.put_begins(object.id()));
            during(Call::DropPool, || drop(object));
        }
        assert_eq!(self.book(mem::take).held, 0);
    }
}
