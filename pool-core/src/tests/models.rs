//! loom models of the shipped code, with rings of two slots and both barriers as `SeqCst` fences.
//!
//! loom fails a model on any race for a slot. The assertions add that no object is lost.

use std::iter;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::thread;

use super::{Queue, value};
use crate::base::own::{Own, filled};
use crate::base::sync::AtomicUsize;
use crate::base::table::{Block, Table};
use crate::base::unwind::Panics;
use crate::generation::shard::{Entry, Shard};
use crate::generation::{Generation, PrivateSlots};
use crate::limit::{Ledger, Limit};
use crate::queue::chain::{Chain, Ring};
use crate::queue::dequeue::Dequeue;
use crate::registry::Detached;
use crate::store::expiry::GenerationCell;
use crate::store::pinned;
use crate::store::reserve::Reserve;
use crate::{Registry, Scheduler};

/// Its pins exclude nothing: no model rotates, or uses a processor's index.
enum Fences {}

// SAFETY: see above, and both barriers are fences.
unsafe impl Scheduler for Fences {
    fn registry() -> &'static Registry<Self> {
        unreachable!("the models build no store")
    }

    unsafe fn pinned<R>(f: impl FnOnce(usize) -> R) -> R {
        f(0)
    }

    fn light_barrier() {
        super::light();
    }

    fn heavy_barrier() -> bool {
        super::heavy()
    }
}

fn model(preemptions: usize, body: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(body);
}

/// Runs `owner` against thieves that each steal so many times, and checks that `0..values` came out.
fn race<Q: Queue + Send + 'static>(
    queue: Q,
    thieves: &[usize],
    owner: impl FnOnce(&Q) -> Vec<usize>,
    values: usize,
) {
    let queue = Arc::new(queue);
    let spawn = |&steals: &usize| {
        let queue = Arc::clone(&queue);
        thread::spawn(move || Vec::from_iter((0..steals).filter_map(|_| queue.steal())))
    };
    let thieves: Vec<_> = thieves.iter().map(spawn).collect();
    let mut seen = owner(&queue);
    seen.extend(thieves.into_iter().flat_map(|thief| thief.join().unwrap()));
    // Steal the rest: an object that only the owner can reach counts as lost.
    seen.extend(iter::from_fn(|| queue.steal()));
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..values));
}

/// Pushes `value`, or keeps it if there is no room.
fn push(queue: &impl Queue, value: usize) -> Option<usize> {
    (!queue.push(value)).then_some(value)
}

fn kept<const N: usize>(results: [Option<usize>; N]) -> Vec<usize> {
    results.into_iter().flatten().collect()
}

fn dequeue(biased: bool, values: usize) -> Dequeue<usize> {
    let dequeue = Dequeue::new(2, u32::MAX);
    if biased {
        assert!(dequeue.push(9) && dequeue.pop().is_some());
    }
    (0..values).for_each(|n| assert!(dequeue.push(n)));
    dequeue
}

#[test]
fn dequeue_pushes_reuse_slots_that_a_thief_read() {
    model(4, || {
        let pushes = |q: &Dequeue<usize>| kept([0, 1, 2, 3].map(|n| push(q, n)));
        race(dequeue(false, 0), &[2], pushes, 4);
    });
}

#[test]
fn dequeue_holes_are_won_by_the_owner_or_by_a_thief() {
    model(2, || {
        let owner = |q: &Dequeue<usize>| kept([push(q, 2), q.pop(), push(q, 3)]);
        race(dequeue(false, 2), &[1, 2], owner, 4);
    });
}

/// With four slots, thieves can tell from the tags alone that there is something to steal.
#[test]
fn dequeue_tags_stand_in_for_the_head() {
    model(3, || {
        let dequeue = Dequeue::new(4, u32::MAX);
        (0..3).for_each(|n| assert!(dequeue.push(n)));
        let owner = |q: &Dequeue<usize>| kept([q.pop(), q.pop(), push(q, 3), push(q, 4)]);
        race(dequeue, &[3], owner, 5);
    });
}

#[test]
fn dequeue_pops_race_steals() {
    model(3, || {
        let pops = |q: &Dequeue<usize>| kept([q.pop(), q.pop(), push(q, 2), q.pop()]);
        race(dequeue(false, 2), &[2], pops, 3);
    });
}

#[test]
fn dequeue_pops_race_two_thieves() {
    model(3, || {
        race(dequeue(false, 2), &[1, 1], |q| kept([q.pop()]), 2)
    });
}

#[test]
fn dequeue_bias_is_revoked() {
    model(4, || {
        let pops = |q: &Dequeue<usize>| kept([q.pop(), q.pop(), push(q, 2)]);
        race(dequeue(true, 2), &[2], pops, 3);
    });
}

#[test]
fn dequeue_bias_comes_and_goes_under_a_stalled_thief() {
    model(2, || {
        let owner = |q: &Dequeue<usize>| kept([q.pop(), q.pop()]);
        race(dequeue(false, 2), &[1, 1], owner, 2);
    });
}

/// In the other models the light barrier is a fence, which would hide the loss of the shared mode's own.
#[test]
fn dequeue_in_shared_mode_needs_no_light_barrier() {
    model(4, || {
        // SAFETY: one thread produces, and its only pop comes before any bias.
        let pop = |q: &Dequeue<usize>| unsafe { q.producer() }.pop(|| ()).map(value);
        race(dequeue(false, 2), &[2], |q| kept([pop(q)]), 2);
    });
}

#[test]
fn chain_grows_while_a_thief_unlinks() {
    model(3, || {
        let chain = Chain::new();
        assert!(chain.push(0));
        assert_eq!(chain.steal(), Some(0));
        let pushes = |q: &Chain<usize>| kept([0, 1, 2].map(|n| push(q, n)));
        race(chain, &[3], pushes, 3);
    });
}

#[test]
fn chain_is_unlinked_by_owner_and_thieves_at_once() {
    model(2, || {
        let chain = Chain::new();
        (0..3).for_each(|n| assert!(chain.push(n)));
        assert_eq!(chain.steal(), Some(0));
        let owner = |q: &Chain<usize>| kept([Some(0), q.pop(), q.pop(), q.pop(), push(q, 3)]);
        race(chain, &[1, 1], owner, 4);
    });
}

#[test]
fn blocks_join_a_table_at_once() {
    model(3, || {
        let table = Arc::new(Table::new());
        let add = |table: &Table<usize>, id| {
            let place = table.place(id, &mut Some(Block::new())).unwrap();
            assert!(place.insert(Box::new(id)).is_ok());
        };
        let others = [1, 4].map(|id| {
            let table = Arc::clone(&table);
            thread::spawn(move || add(&table, id))
        });
        add(&table, 5);
        others.into_iter().for_each(|it| it.join().unwrap());
        assert_eq!(Vec::from_iter(table.iter().copied()), [1, 4, 5]);
    });
}

const NO_PRIVATE_SLOTS: PrivateSlots = PrivateSlots { count: 0, below: 0 };

fn unlimited() -> Arc<Ledger> {
    Arc::new(Ledger::new(Limit::None, None))
}

/// A generation whose processor 0 has a shard, marked.
fn with_one_shard(ledger: &Ledger) -> Arc<Generation<usize>> {
    let generation = Arc::new(Generation::new());
    let place = generation.shards.place(0, &mut Some(Block::new())).unwrap();
    place.mark.set();
    let account = ledger.open_account(0);
    // SAFETY: only this thread acts for processor 0, and each model keeps its ledger.
    unsafe { generation.add_shard(place, Shard::unbound(), account, NO_PRIVATE_SLOTS) };
    generation
}

fn push_to_shard(shard: &Shard<usize>, value: usize) {
    let mut ring = Some(Ring::new(2, 0));
    // SAFETY: this thread is the only owner.
    let owner = unsafe { shard.owner() };
    let put = |value: Own<'_, usize>| {
        owner.put::<Fences, _>(
            &mut Some(value),
            0,
            Entry::Any,
            |chain| chain.room(&mut ring),
            || true,
        )
    };
    assert!(Own::with(value, put).is_ok());
}

/// Runs `owner` against a sweep, and returns what a thief then finds.
fn sweep_while(prepare: fn(&Shard<usize>), owner: fn(&Shard<usize>)) -> Option<usize> {
    let ledger = unlimited();
    let generation = with_one_shard(&ledger);
    let shard = generation.shards.get(0).unwrap();
    prepare(shard);
    let swept = Arc::clone(&generation);
    let sweeper = thread::spawn(move || swept.sweep::<Fences>());
    owner(shard);
    sweeper.join().unwrap();
    // SAFETY: the owner uses the same barriers.
    unsafe { generation.steal::<Fences>(1) }.map(value)
}

#[test]
fn a_sweep_never_hides_a_push() {
    model(4, || {
        assert_eq!(sweep_while(|_| (), |it| push_to_shard(it, 7)), Some(7));
    });
}

#[test]
fn a_sweep_never_hides_what_a_pop_puts_back() {
    model(4, || {
        let decline = |shard: &Shard<usize>| {
            // SAFETY: this thread is the only owner.
            let owner = unsafe { shard.owner() };
            assert!((owner.claim(|it| it.newest()?.pop_biased(super::light), value)).is_none());
        };
        assert_eq!(sweep_while(|it| push_to_shard(it, 7), decline), Some(7));
    });
}

/// Returns whether the guests' chain took it.
fn push_as_guest<T>(generation: &Generation<T>, value: T) -> bool {
    let mut ring = Some(Ring::new(2, 0));
    let push = |value: Own<'_, T>| generation.push_as_guest(&mut Some(value), 0, &mut ring);
    Own::with(value, push).ok().unwrap()
}

#[test]
fn guests_take_turns_as_the_producer() {
    model(3, || {
        let generation = Arc::new(Generation::new());
        // SAFETY: there is no owner.
        let steal = |it: &Generation<usize>| unsafe { it.steal::<Fences>(0) }.map(value);
        let visit = move |it: &Generation<usize>, n| {
            kept([(!push_as_guest(it, n)).then_some(n), steal(it)])
        };
        let shared = Arc::clone(&generation);
        let other = thread::spawn(move || visit(&shared, 1));
        let mut seen = visit(&generation, 0);
        seen.extend(other.join().unwrap());
        seen.extend(iter::from_fn(|| steal(&generation)));
        seen.sort_unstable();
        assert_eq!(seen, [0, 1]);
    });
}

#[test]
fn credit_is_spent_or_reclaimed_but_not_both() {
    model(4, || {
        let ledger = Arc::new(Ledger::new(Limit::Bytes(2), None));
        let own = ledger.open_account(0);
        assert!(ledger.pay::<Fences>(0, 2, || ()));
        own.earn(2);

        let shared = Arc::clone(&ledger);
        let guest = thread::spawn(move || shared.pay::<Fences>(1, 1, || ()));
        let spent = (0..2).filter(|_| own.spend::<Fences>(1)).count();
        let spent = spent + usize::from(guest.join().unwrap());

        assert!(spent <= 2);
        assert_eq!(ledger.in_objects(), spent);
        let left = (0..3).filter(|_| ledger.pay::<Fences>(0, 1, || ())).count();
        assert_eq!(spent + left, 2);
    });
}

/// Counts its drop, with no ordering of its own.
struct Counted(Arc<AtomicUsize>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

type Cell = GenerationCell<Counted, Fences>;

/// A generation of two objects that a rotation has detached, its collector, and the count of drops.
fn expiring(
    reserve: Option<&Arc<Reserve<Counted>>>,
) -> (Arc<Cell>, thread::JoinHandle<()>, Arc<AtomicUsize>) {
    let (cell, drops) = (Cell::new(unlimited(), reserve.cloned()), Arc::default());
    for _ in 0..2 {
        // SAFETY: nobody takes the generation before the collector starts.
        let generation = unsafe { cell.generation() };
        assert!(push_as_guest(generation, Counted(Arc::clone(&drops))));
    }
    reserve.inspect(|_| cell.open());
    let detached = Arc::clone(&cell);
    let collector = thread::spawn(move || detached.expire(&mut Panics::default()));
    (cell, collector, drops)
}

#[test]
fn a_pools_drop_takes_over_an_expiry_or_waits_for_it() {
    model(4, || {
        let (cell, collector, drops) = expiring(None);
        cell.finish(&mut Panics::default());
        assert_eq!(drops.load(Relaxed), 2);
        collector.join().unwrap();
        assert_eq!(drops.load(Relaxed), 2);
    });
}

#[test]
fn the_minimum_is_never_out_of_reach() {
    model(3, || {
        let reserve = Arc::new(Reserve::new(2));
        let (cell, collector, drops) = expiring(Some(&reserve));
        let take = |out: &mut _| {
            pinned::<Fences, _>(|pin| reserve.take(pin, iter::once(&*cell), out)).is_some()
        };
        // SAFETY: it gives a weight only if it has filled the place.
        let _found = [(); 2].map(|()| unsafe { filled(take) }.unwrap());
        collector.join().unwrap();
        assert_eq!(drops.load(Relaxed), 0);
    });
}

#[test]
fn nothing_joins_the_minimum_after_a_clear() {
    model(3, || {
        let reserve = Arc::new(Reserve::new(1));
        let (cell, collector, drops) = expiring(Some(&reserve));
        let taken = reserve.clear(iter::once(&*cell));
        // SAFETY: the chain is ours alone.
        unsafe { taken.drain() }.for_each(|claim| drop(value(claim)));
        cell.finish(&mut Panics::default());
        assert_eq!(drops.load(Relaxed), 2);
        collector.join().unwrap();
    });
}
