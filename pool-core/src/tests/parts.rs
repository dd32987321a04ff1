//! Tests of the queue and the table.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::thread;

use super::{Queue, heavy, value};
use crate::base::sync::FIRST_PATIENCE;
use crate::base::table::{Block, Table};
use crate::queue::chain::{Chain, Full};
use crate::queue::dequeue::{Dequeue, Steal};
use crate::queue::slot::Claim;

fn delivers_each_value_once(queue: &impl Queue) {
    const VALUES: usize = 200_000;
    let seen: Vec<_> = (0..VALUES).map(|_| AtomicU8::new(0)).collect();
    let receive = |value: usize| seen[value].fetch_add(1, Relaxed);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                loop {
                    let last_look = done.load(Acquire);
                    match queue.steal() {
                        Some(value) => _ = receive(value),
                        None if last_look => break,
                        None => thread::yield_now(),
                    }
                }
            });
        }
        for value in 0..VALUES {
            while !queue.push(value) {
                queue.pop().map(receive);
            }
            if value % 3 == 0 {
                queue.pop().map(receive);
            }
        }
        done.store(true, Release);
    });
    assert_eq!(seen.iter().position(|n| n.load(Relaxed) != 1), None);
}

#[test]
fn a_dequeue_delivers_each_value_once_across_the_wrap() {
    for start in [0, u32::MAX - 20, u32::MAX] {
        delivers_each_value_once(&Dequeue::new(16, start));
    }
}

#[test]
fn a_chain_delivers_each_value_once_across_the_wrap() {
    delivers_each_value_once(&Chain::new());
}

#[test]
fn a_dequeue_keeps_its_order_at_each_offset_from_the_wrap() {
    for start in u32::MAX - 8..=u32::MAX {
        let dequeue = Dequeue::new(8, start);
        assert_eq!((0..20).filter(|&n| dequeue.push(n)).count(), 8);
        assert_eq!(dequeue.len(), 8);
        for n in 0..4 {
            assert_eq!((dequeue.steal(), dequeue.pop()), (Some(n), Some(7 - n)));
        }
        assert_eq!((dequeue.steal(), dequeue.pop()), (None, None));
    }
}

/// A thief that has won the oldest object, and stalls before it reads the slot.
fn stalled_thief(dequeue: &Dequeue<usize>) -> Claim<'_, usize> {
    // SAFETY: `pop` uses the same barriers.
    match unsafe { dequeue.pop_tail(heavy) } {
        Steal::Taken(claim) => claim,
        _ => panic!("the dequeue holds a value"),
    }
}

#[test]
fn a_slot_returns_to_the_owner_only_when_the_thief_has_read_it() {
    let dequeue = Dequeue::new(2, 0);
    assert!(dequeue.push(1) && dequeue.push(2));
    let claim = stalled_thief(&dequeue);
    assert!(!dequeue.push(3));
    assert_eq!((dequeue.len(), value(claim)), (1, 1));
    assert_eq!((dequeue.pop(), dequeue.pop()), (Some(2), None));
    assert!(dequeue.push(3) && dequeue.push(4));
}

#[test]
fn each_stalled_thief_costs_a_ring_one_slot() {
    for start in [0, u32::MAX - 11] {
        let dequeue = Dequeue::new(8, start);
        (0..3).for_each(|n| assert!(dequeue.push(n)));
        let stalled = [(); 3].map(|()| stalled_thief(&dequeue));
        for round in 0..3 * FIRST_PATIENCE as usize {
            let (count, stolen) = (round % 6, round % 7);
            (0..count).for_each(|n| assert!(dequeue.push(n)));
            assert_eq!(dequeue.len(), count);
            (0..count.min(stolen)).for_each(|n| assert_eq!(dequeue.steal(), Some(n)));
            (stolen..count)
                .rev()
                .for_each(|n| assert_eq!(dequeue.pop(), Some(n)));
            assert_eq!(
                (dequeue.len(), dequeue.pop(), dequeue.steal()),
                (0, None, None)
            );
        }
        assert_eq!(stalled.map(value), [0, 1, 2]);
        assert_eq!((0..20).filter(|&n| dequeue.push(n)).count(), 8);
    }
}

#[test]
fn a_biased_owner_does_not_pop_what_a_stalled_thief_has_won() {
    let dequeue = Dequeue::new(8, 0);
    assert!(dequeue.push(1) && dequeue.push(2));
    let claim = stalled_thief(&dequeue);
    pop_undisturbed(&dequeue, 2 * FIRST_PATIENCE);
    assert_eq!(
        (dequeue.pop(), dequeue.pop(), value(claim)),
        (Some(2), None, 1)
    );
}

fn pop_undisturbed(queue: &impl Queue, times: u32) {
    for _ in 0..times {
        assert!(queue.push(0));
        assert_eq!(queue.pop(), Some(0));
    }
}

#[test]
fn each_heavy_barrier_doubles_the_pops_that_the_next_one_takes() {
    let dequeue = Dequeue::new(8, 0);
    let barriers = AtomicUsize::new(0);
    let heavy = || {
        barriers.fetch_add(1, Relaxed);
        true
    };
    for round in 0..20 {
        pop_undisturbed(&dequeue, 5 * FIRST_PATIENCE);
        assert!(dequeue.push(round));
        // SAFETY: there is one thread.
        let Steal::Taken(claim) = (unsafe { dequeue.pop_tail(heavy) }) else {
            panic!("the dequeue holds a value");
        };
        assert_eq!(value(claim), round);
    }
    // The owner biased after 1, 2 and 4 times the first patience, and never saw 8.
    assert_eq!(barriers.into_inner(), 3);
}

#[test]
fn a_stalled_thief_does_not_trust_its_barrier_for_a_later_bias() {
    let dequeue = Dequeue::new(8, 0);
    assert!(dequeue.push(7));
    pop_undisturbed(&dequeue, FIRST_PATIENCE);
    let barriers = AtomicUsize::new(0);
    let stall = || {
        // The tail's index stays the same, while its mode goes all the way round.
        if barriers.fetch_add(1, Relaxed) == 0 {
            pop_undisturbed(&dequeue, 3 * FIRST_PATIENCE);
            // SAFETY: a barrier that fails promises nothing.
            let steal = unsafe { dequeue.pop_tail(|| false) };
            assert!(matches!(steal, Steal::Barred));
        }
        true
    };
    // SAFETY: there is one thread.
    let steal = unsafe { dequeue.pop_tail(stall) };
    assert!(matches!(steal, Steal::Taken(_)));
    assert_eq!(barriers.into_inner(), 2);
}

#[test]
fn a_refused_barrier_bars_thieves_until_the_owner_pops_and_loses_nothing() {
    let chain = Chain::new();
    pop_undisturbed(&chain, 2 * FIRST_PATIENCE);
    (0..20).for_each(|n| assert!(chain.push(n)));
    // SAFETY: a barrier that fails promises nothing.
    let steal = || unsafe { chain.pop_tail(|| false) }.map(value);
    assert_eq!(steal(), None);
    assert_eq!(chain.len(), 20);
    (7..20).rev().for_each(|n| assert_eq!(chain.pop(), Some(n)));
    (0..7).for_each(|n| assert_eq!(steal(), Some(n)));
}

#[test]
fn a_chain_doubles_from_eight_slots() {
    let chain = Chain::new();
    for capacity in [8, 16, 32, 64] {
        // SAFETY: there is one thread.
        let room = unsafe { chain.producer() }.room(&mut None);
        assert!(matches!(room, Err(Full(wanted)) if wanted == capacity));
        (0..capacity).for_each(|n| assert!(chain.push(n)));
    }
    assert_eq!(chain.len(), 120);
}

#[test]
fn a_table_visits_its_marks_in_cyclic_order() {
    visits_in_cyclic_order(&[0, 5, 63, 64, 127, 128, 255, 256, 1023, 1024, 4095]);
    visits_in_cyclic_order(&[0, 5, 63, 200]);
}

fn visits_in_cyclic_order(marked: &[usize]) {
    let table = Table::new();
    for id in [3000, 1, 65].into_iter().chain(marked.iter().copied()) {
        let place = table.place(id, &mut Some(Block::new())).unwrap();
        if marked.contains(&id) {
            place.mark.set();
        }
        assert!(place.insert(Box::new(id)).is_ok());
        assert_eq!(table.get(id), Some(&id));
    }
    assert_eq!((table.get(2), table.get(5000)), (None, None));
    for from in 0..4100 {
        let mut visited = Vec::new();
        table.find_marked(from, |&id| {
            visited.push(id);
            None::<()>
        });
        let mut expected = marked.to_vec();
        expected.sort_by_key(|&id| (id < from, id));
        assert_eq!(visited, expected, "from {from}");
        assert_eq!(
            table.marked_after(from),
            expected.iter().find(|&&id| id != from)
        );
    }
}
