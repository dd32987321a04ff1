//! Whole gets and puts: the handshake, sweeps, guests and limits.

use std::iter;
use std::sync::Arc;

use super::{Flags, Pool, assert_each_once, model, on, spawn_on};
use crate::base::dyn_scheduler::DynScheduler;
use crate::base::pin::Pin;
use crate::limit::Limit;
use crate::limit::ledger::Ledger;
use crate::queue::chain::Ring;
use crate::shard::boxed::ShardBox;
use crate::shard::owner::Owner;
use crate::tests::{NUMBER, object};
use crate::{NoConstructor, Policy};

/// With this, shards have no private slot, so each object is in a chain and each shard may be swept.
const LATE: Policy<usize> = Policy::new().min_idle(usize::MAX);
const THIEF: usize = 1;
const OTHER_THIEF: usize = 2;

/// A pool in which the first three processors have shards and rings, and no object.
///
/// The store's table is not modelled, so no thread of a model may have to add to it.
fn pool(policy: Policy<usize>) -> Arc<Pool<usize>> {
    let pool = Pool::with_policy(NoConstructor, policy);
    for id in [THIEF, OTHER_THIEF, 0] {
        on(id, || (pool.put(0), pool.try_get().unwrap()));
    }
    Arc::new(pool)
}

fn gets(pool: &Pool<usize>, times: usize) -> Vec<usize> {
    (0..times).filter_map(|_| pool.try_get()).collect()
}

/// Checks that the values `seen`, with those that a thief still finds, are `0..count`.
#[track_caller]
fn assert_rest(pool: &Pool<usize>, seen: &[Vec<usize>], count: usize) {
    let rest = on(OTHER_THIEF, || {
        Vec::from_iter(iter::from_fn(|| pool.try_get()))
    });
    assert_each_once([seen.concat(), rest].concat(), count);
}

/// A pool whose shards are never swept, which keeps a model small. Processor 0 has `0..count` in its
/// chain, and nothing in its private slot.
fn with_chain(count: usize, pops_before: usize) -> Arc<Pool<usize>> {
    let pool = pool(Policy::new());
    pool.put(9);
    for _ in 0..pops_before {
        pool.put(9);
        gets(&pool, 2);
        pool.put(9);
    }
    (0..count).for_each(|value| pool.put(value));
    assert_eq!(pool.try_get(), Some(9));
    pool
}

/// Processor 0 has popped undisturbed, so the two objects lie in its window.
fn with_open_window() -> Arc<Pool<usize>> {
    with_chain(2, 1)
}

#[test]
fn a_thief_takes_a_window_from_its_owner() {
    model(2, || {
        let pool = with_open_window();
        let thief = spawn_on(THIEF, &pool, |pool| gets(pool, 1));
        let own = gets(&pool, 2);
        assert_rest(&pool, &[own, thief.join().unwrap()], 2);
    });
}

#[test]
fn a_second_thief_carries_on_with_a_handshake() {
    model(1, || {
        let pool = with_open_window();
        let thieves = [THIEF, OTHER_THIEF].map(|id| spawn_on(id, &pool, |pool| gets(pool, 1)));
        let own = gets(&pool, 1);
        let [first, second] = thieves.map(|thief| thief.join().unwrap());
        assert_rest(&pool, &[own, first, second], 2);
    });
}

/// The owner's first pop is an exchange, which earns it a window over the other object.
#[test]
fn an_owner_opens_its_window_during_a_steal() {
    model(2, || {
        // The third object moves on to a ring that holds six, and a thief empties the first ring.
        let pool = with_chain(4, 0);
        let early = on(OTHER_THIEF, || gets(&pool, 2));
        let thief = spawn_on(THIEF, &pool, |pool| gets(pool, 1));
        let own = gets(&pool, 2);
        assert_rest(&pool, &[early, own, thief.join().unwrap()], 4);
    });
}

/// The owner's last put is a cold step, which sets both ends of the window anew.
#[test]
fn an_owner_widens_its_window_during_a_handshake() {
    model(2, || {
        let pool = with_open_window();
        pool.put(2);
        let thief = spawn_on(THIEF, &pool, |pool| gets(pool, 1));
        pool.put(3);
        let own = gets(&pool, 3);
        assert_rest(&pool, &[own, thief.join().unwrap()], 4);
    });
}

/// The interleaving is written out, as it takes more preemptions than loom can explore.
#[test]
fn a_barrier_does_not_count_for_a_later_epoch() {
    model(0, || {
        let (ledger, flags) = (Ledger::new(Limit::None, 1), DynScheduler::of::<Flags>());
        let mut shard = ShardBox::new(NUMBER, false);
        shard.get_mut().id = 0;
        let shard = shard.get();
        let push = |mut value: usize| {
            let (mut value, mut ring) = (Some(object(&mut value)), Some(Ring::new(NUMBER, 4)));
            let pushed = flags.pinned(|ticket| {
                // SAFETY: the shard is processor 0's, and no rotation can reach it.
                let mut owner = unsafe { Owner::new(ticket, shard, &ledger) };
                owner.push(&mut value, 1, &mut ring)
            });
            assert!(pushed.is_ok());
        };
        push(0);
        let stalled = shard.window.narrow();
        push(1);
        let later = shard.window.narrow();
        // SAFETY: there is one thread, so it needs no barrier.
        let close = |pin: Pin<'_>, narrowed| unsafe { shard.window.close(pin, narrowed, 0) };
        let close = |narrowed| on(THIEF, || flags.pinned(|it| close(it.pin(), narrowed)));
        assert_eq!((close(stalled), close(later)), (false, true));
    });
}

#[test]
fn a_sweep_never_hides_a_push() {
    model(3, || {
        let pool = pool(LATE);
        let sweeper = spawn_on(THIEF, &pool, |pool| gets(pool, 1));
        pool.put(0);
        assert_rest(&pool, &[sweeper.join().unwrap()], 1);
    });
}

#[test]
fn guests_take_turns_as_the_producer() {
    model(2, || {
        let pool = Arc::new(Pool::without_constructor());
        // These take the private slots, and make the table long enough for the guests.
        (4..12).rev().for_each(|id| on(id, || pool.put(9)));
        let other = spawn_on(1, &pool, |pool| (pool.put(1), gets(pool, 1)).1);
        let own = (pool.put(0), gets(&pool, 1)).1;
        assert_rest(&pool, &[own, other.join().unwrap()], 2);
    });
}

/// Processor 0 has a shelf with the pool's only credit. The other may take its object or its credit.
#[test]
fn a_shelf_keeps_the_limit_and_loses_no_credit() {
    type Step = fn(&Pool<usize>) -> Vec<usize>;
    let others: [Step; 2] = [|pool| gets(pool, 1), |pool| (pool.put(1), Vec::new()).1];
    for other in others {
        model(3, move || {
            let pool = pool(LATE.max_idle(1));
            pool.put(0);
            let other = spawn_on(THIEF, &pool, other);
            let own = pool.try_get().inspect(|&value| pool.put(value));
            let stolen = other.join().unwrap();
            assert!(own.is_some() || stolen == [0]);
            let left = on(OTHER_THIEF, || gets(&pool, 2));
            assert!(left.len() + stolen.len() <= 1);
            on(OTHER_THIEF, || (0..2).for_each(|value| pool.put(value)));
            assert_eq!(pool.stats().idle, 1);
        });
    }
}

#[test]
fn a_sweep_never_hides_a_shelf() {
    model(3, || {
        let pool = pool(LATE.max_idle(1));
        // These leave processor 0 a shelf whose object is in use.
        pool.put(0);
        pool.try_get().unwrap();
        let sweeper = spawn_on(THIEF, &pool, |pool| gets(pool, 1));
        pool.put(0);
        let stolen = sweeper.join().unwrap();
        // The put is refused if the sweeper has the credit in its hands just then.
        assert_rest(&pool, &[stolen], 1 - pool.stats().refusals as usize);
    });
}
