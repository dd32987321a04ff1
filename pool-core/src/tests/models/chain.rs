//! Pushes, pops by exchange, and steals.

use std::iter;
use std::sync::Arc;

use loom::thread;

use super::{assert_each_once, model};
use crate::tests::Queue;

/// Runs `owner` against thieves, each of which makes steals of the given sizes. Then it checks that
/// `0..values` came out.
fn race(
    queue: Queue,
    thieves: &[&'static [usize]],
    owner: fn(&Queue) -> Vec<usize>,
    values: usize,
) {
    let queue = Arc::new(queue);
    let spawn = |&sizes: &&'static [usize]| {
        let queue = Arc::clone(&queue);
        thread::spawn(move || Vec::from_iter(sizes.iter().flat_map(|&most| queue.steal(most))))
    };
    let thieves: Vec<_> = thieves.iter().map(spawn).collect();
    let mut seen = owner(&queue);
    seen.extend(thieves.into_iter().flat_map(|thief| thief.join().unwrap()));
    assert_eq!(queue.0.len(), values - seen.len());
    assert!(!queue.0.looks_empty() || seen.len() == values);
    // Steal the rest: an object that only the owner can reach counts as lost.
    seen.extend(iter::from_fn(|| queue.steal(1).pop()));
    assert_each_once(seen, values);
}

fn pops(queue: &Queue, times: usize) -> Vec<usize> {
    (0..times).filter_map(|_| queue.pop()).collect()
}

#[test]
fn pops_race_steals() {
    let owner = |queue: &Queue| [pops(queue, 2), (queue.push(2), pops(queue, 1)).1].concat();
    model(3, move || race(Queue::new(0..2), &[&[1, 1]], owner, 3));
}

#[test]
fn pops_race_batches() {
    model(3, || race(Queue::new(0..2), &[&[2]], |it| pops(it, 2), 2));
    model(2, || {
        race(Queue::new(0..2), &[&[2], &[1]], |it| pops(it, 1), 2)
    });
}

/// The owner goes all the way round its ring, while a thief may be anywhere in its steal.
#[test]
fn pushes_reuse_or_pass_over_a_slot_that_a_thief_has_won() {
    let owner = |queue: &Queue| {
        let lap = (1..5).flat_map(|value| (queue.push(value), queue.steal(1)).1);
        [lap.collect(), (queue.push(5), pops(queue, 2)).1].concat()
    };
    model(2, move || race(Queue::new([0]), &[&[1, 1]], owner, 6));
}

#[test]
fn a_chain_grows_while_a_thief_unlinks() {
    let owner = |queue: &Queue| ((2..5).for_each(|value| queue.push(value)), pops(queue, 1)).1;
    model(2, move || race(Queue::new(0..2), &[&[2, 1]], owner, 5));
}

#[test]
fn a_chain_is_unlinked_by_its_owner_and_thieves_at_once() {
    let owner = |queue: &Queue| (pops(queue, 3), queue.push(3)).0;
    model(1, move || race(Queue::new(0..3), &[&[1], &[2]], owner, 4));
}

/// With a value in it throughout, it may never look empty.
#[test]
fn a_steal_does_not_make_a_chain_look_empty() {
    model(4, || {
        let queue = Arc::new(Queue::new(0..2));
        let shared = Arc::clone(&queue);
        let looker = thread::spawn(move || shared.0.looks_empty());
        assert_eq!(queue.steal(1), [0]);
        assert!(!looker.join().unwrap());
    });
}
