//! Tests of the queue.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::thread;

use super::{Queue, value};
use crate::queue::chain::Full;
use crate::queue::shape::Shape;

#[test]
fn a_chain_delivers_each_value_once() {
    const VALUES: usize = 200_000;
    let (queue, done) = (Queue::new([]), AtomicBool::new(false));
    let seen: Vec<_> = (0..VALUES).map(|_| AtomicU8::new(0)).collect();
    let receive = |value: usize| _ = seen[value].fetch_add(1, Relaxed);
    let thief = |most| {
        loop {
            let last_look = done.load(Acquire);
            match queue.win(most) {
                Some(loot) => loot.map(value).for_each(receive),
                None if last_look => break,
                None => thread::yield_now(),
            }
        }
    };
    thread::scope(|scope| {
        for most in 1..=6 {
            scope.spawn(move || thief(most));
        }
        for value in 0..VALUES {
            // The ring stays small, so that it wraps often.
            while queue.0.len() > 20 {
                queue.pop().map(receive);
            }
            queue.push(value);
            if value % 3 == 0 {
                queue.pop().map(receive);
            }
        }
        done.store(true, Release);
    });
    assert_eq!(seen.iter().position(|n| n.load(Relaxed) != 1), None);
}

#[test]
fn a_chain_is_a_deque_at_each_offset_from_the_wrap() {
    let (queue, mut model) = (Queue::new([]), VecDeque::new());
    for round in 0..2000 {
        for n in 0..round % 11 {
            queue.push(n);
            model.push_back(n);
        }
        for _ in 0..round % 4 {
            assert_eq!(queue.steal(1).pop(), model.pop_front());
        }
        for _ in 0..round % 9 {
            assert_eq!(queue.pop(), model.pop_back());
        }
        assert_eq!(queue.0.len(), model.len());
        assert!(!queue.0.looks_empty() || model.is_empty());
    }
}

#[test]
fn a_batch_is_the_oldest_objects_of_one_ring() {
    let queue = Queue::new(0..10);
    assert_eq!(queue.steal(4), [0, 1, 2, 3]);
    assert_eq!(queue.steal(4), [4, 5]);
    assert_eq!(queue.steal(9), [6, 7, 8, 9]);
}

#[test]
fn each_stalled_thief_costs_a_ring_one_slot() {
    let queue = Queue::new(0..3);
    let stalled = [(); 3].map(|()| queue.win(1).unwrap());
    for round in 0..1000 {
        let (count, stolen) = (round % 4, round % 7);
        (0..count).for_each(|n| assert!(queue.try_push(n, None).is_ok()));
        assert_eq!(queue.0.len(), count);
        (0..count.min(stolen)).for_each(|n| assert_eq!(queue.steal(1), [n]));
        (stolen..count)
            .rev()
            .for_each(|n| assert_eq!(queue.pop(), Some(n)));
        assert_eq!(
            (queue.0.len(), queue.pop(), queue.steal(2)),
            (0, None, vec![])
        );
    }
    assert_eq!(
        Vec::from_iter(stalled.into_iter().flatten().map(value)),
        [0, 1, 2]
    );
    assert_eq!(
        (0..20).filter(|&n| queue.try_push(n, None).is_ok()).count(),
        6
    );
}

#[test]
fn a_chain_doubles_from_eight_slots() {
    let queue = Queue::new([]);
    for capacity in [8, 16, 32, 64] {
        assert!(matches!(queue.try_push(0, None), Err(Full(wanted)) if wanted == capacity));
        (0..capacity - 2).for_each(|n| queue.push(n));
    }
    assert_eq!(queue.0.len(), 112);
}

#[test]
fn slots_are_counted_without_a_division() {
    #[repr(align(4096))]
    struct Page;
    let shapes = [
        Shape::of::<()>(),
        Shape::of::<Page>(),
        Shape::of::<[u8; 9]>(),
        Shape::of::<[u128; 6]>(),
        Shape::of::<[u8; 100_001]>(),
    ];
    for shape in shapes {
        for slots in (0..5000).chain([isize::MAX as usize / shape.stride]) {
            assert_eq!(shape.slots_in(slots * shape.stride), slots);
        }
    }
}
