//! loom models of the handshake. Both barriers are `SeqCst` fences here.

use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread;

use super::{Close, Processor, World};
use crate::base::sync::spin_loop;

/// A world, and data that only the handshake protects: loom fails a model on any race for it.
struct Model {
    world: World,
    data: [UnsafeCell<u32>; 3],
}

// SAFETY: whether the cells are shared soundly is what the models check.
unsafe impl Sync for Model {}

impl Model {
    fn check(preemptions: usize, body: fn(Arc<Self>)) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(preemptions);
        builder.check(move || {
            let world = World::new();
            world.prepare();
            let data = [0; 3].map(UnsafeCell::new);
            body(Arc::new(Self { world, data }));
        });
    }

    fn spawn(self: &Arc<Self>, body: fn(&Self)) -> thread::JoinHandle<()> {
        let model = Arc::clone(self);
        thread::spawn(move || body(&model))
    }

    fn bump(&self, index: usize) -> u32 {
        // SAFETY: loom checks that the access is exclusive.
        let data = self.data[index].with_mut(|data| unsafe { &mut *data });
        *data += 1;
        *data
    }

    /// A pool operation: the fast path first, as the pool takes it.
    fn operate(&self, processor: &Processor) {
        if self.world.try_enter(processor, processor.id()).is_none() {
            World::leave(processor);
            self.world.enter(processor);
        }
        self.bump(processor.id());
        World::leave(processor);
    }

    fn close_and_bump(&self, close: Close) {
        assert!(self.world.close(close));
        // `drain` with its naps taken out: loom has no clock.
        for processor in self.world.processors.held() {
            while World::blocks(close, processor) {
                spin_loop();
            }
        }
        self.bump(0);
        self.world.open(close);
        self.world.wake();
    }
}

#[test]
fn a_brief_pin_excludes_a_stop() {
    Model::check(4, |model| {
        let user = model.spawn(|model| {
            let processor = model.world.processors.take();
            model.operate(processor);
            model.operate(processor);
        });
        model.close_and_bump(Close::Stop);
        user.join().unwrap();
        assert_eq!(model.bump(0), 4);
    });
}

#[test]
fn a_user_pin_excludes_a_stop_and_nests() {
    Model::check(4, |model| {
        let user = model.spawn(|model| {
            let processor = model.world.processors.take();
            model.world.pin(processor);
            model.world.pin(processor);
            model.operate(processor);
            World::unpin(processor);
            model.bump(0);
            World::unpin(processor);
        });
        model.close_and_bump(Close::Stop);
        user.join().unwrap();
        assert_eq!(model.bump(0), 4);
    });
}

#[test]
fn a_hold_excludes_brief_pins_without_waiting_for_a_user_pin() {
    Model::check(4, |model| {
        let user = model.spawn(|model| {
            let processor = model.world.processors.take();
            model.world.pin(processor);
            model.operate(processor);
        });
        model.close_and_bump(Close::Hold);
        user.join().unwrap();
        assert_eq!(model.bump(0), 3);
    });
}

fn take_operate_and_exit(model: &Model) {
    let processor = model.world.processors.take();
    model.operate(processor);
    model.world.processors.give_up(processor);
}

#[test]
fn a_processor_changes_hands() {
    Model::check(3, |model| {
        let threads = [(); 2].map(|()| model.spawn(take_operate_and_exit));
        take_operate_and_exit(&model);
        threads.into_iter().for_each(|t| t.join().unwrap());
        assert_eq!((0..3).map(|id| model.bump(id) - 1).sum::<u32>(), 3);
    });
}

#[test]
fn a_processor_changes_hands_during_a_stop() {
    Model::check(2, |model| {
        let threads = [(); 2].map(|()| model.spawn(take_operate_and_exit));
        model.close_and_bump(Close::Stop);
        threads.into_iter().for_each(|t| t.join().unwrap());
        assert_eq!((0..3).map(|id| model.bump(id) - 1).sum::<u32>(), 3);
    });
}
