//! loom models of the shipped code, with rings of two slots and both barriers as `SeqCst` fences.
//!
//! loom fails a model on any race for a slot. The assertions add that no object is lost.

use std::iter;
use std::sync::Arc;

use loom::thread;

use crate::barriers::Barriers;
use crate::chain::{Chain, Ring};
use crate::dequeue::Dequeue;
use crate::generation::Generation;
use crate::harness::{Fences, Queue, value};
use crate::ledger::Ledger;
use crate::shard::Shard;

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
fn dequeue_pops_race_steals() {
    model(4, || {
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
    model(4, || {
        let owner = |q: &Dequeue<usize>| kept([q.pop(), q.pop()]);
        race(dequeue(false, 2), &[1, 1], owner, 2);
    });
}

/// In the other models the light barrier is a fence, which would hide the loss of the shared mode's own.
#[test]
fn dequeue_in_shared_mode_needs_no_light_barrier() {
    struct Unpaired;
    impl Barriers for Unpaired {
        fn light() {}
        fn heavy() -> bool {
            unreachable!("a pop takes no heavy barrier")
        }
    }

    model(4, || {
        // SAFETY: one thread produces, and its only pop comes before any bias.
        let pop = |q: &Dequeue<usize>| unsafe { q.producer() }.pop::<Unpaired>().map(value);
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
fn a_sweep_never_hides_a_push() {
    model(4, || {
        let ledger = Arc::new(Ledger::new(0));
        let generation: Arc<Generation<usize>> = Generation::new(Arc::clone(&ledger)).into();
        let place = generation.shards.place(0).ok().unwrap();
        place.mark.set();
        // SAFETY: the generation keeps the mark and the ledger alive.
        let shard = unsafe { Shard::unbound().bind(ledger.open_account(0), place.mark) };
        assert!(place.insert(shard).is_ok());
        // SAFETY: this thread is the only owner.
        let mut owner = unsafe { generation.shards.get(0).unwrap().owner::<Fences>() };
        owner.chain().grow(Ring::new(2, 0));

        let swept = Arc::clone(&generation);
        let sweeper = thread::spawn(move || swept.sweep::<Fences>());
        owner.push(&mut Some(7), 0, |_| true);
        sweeper.join().unwrap();

        // SAFETY: the owner uses the same barriers.
        let stolen = unsafe { generation.steal::<Fences>(1, ledger.open_account(1)) };
        assert_eq!(stolen.map(value), Some(7));
    });
}

#[test]
fn credit_is_spent_or_reclaimed_but_not_both() {
    model(4, || {
        let ledger = Arc::new(Ledger::new(2));
        let own = ledger.open_account(0);
        ledger.open_account(1);
        assert!(ledger.pay::<Fences>(own, 2));
        own.earn(2);

        let shared = Arc::clone(&ledger);
        let other = thread::spawn(move || shared.pay::<Fences>(shared.open_account(1), 1));
        let spent = (0..2).filter(|_| own.spend::<Fences>(1)).count();
        let spent = spent + usize::from(other.join().unwrap());

        assert!(spent <= 2);
        assert_eq!(ledger.in_objects(), spent);
        let left = (0..3).filter(|_| ledger.pay::<Fences>(own, 1)).count();
        assert_eq!(spent + left, 2);
    });
}
