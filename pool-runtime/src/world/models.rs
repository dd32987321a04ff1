//! loom models of the handshake, and of the switch from fences to `membarrier`.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use loom::cell::UnsafeCell;
use loom::thread;

use super::mode::{Mode, light};
use super::{Holder, Processor, World};
use crate::base::sync::{AtomicBool, compiler_fence, spin_loop};

/// A world, and data that only the handshake protects: loom fails a model on any race for it.
struct Model {
    world: World,
    data: [UnsafeCell<u32>; 3],
    flags: [AtomicBool; 2],
}

// SAFETY: whether the cells are shared soundly is what the models check.
unsafe impl Sync for Model {}

impl Model {
    /// Runs `body` with each barrier.
    fn check(preemptions: usize, body: fn(Arc<Self>)) {
        for mode in [Mode::Membarrier, Mode::Fence] {
            Self::check_from(mode, preemptions, body);
        }
    }

    fn check_from(mode: Mode, preemptions: usize, body: fn(Arc<Self>)) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(preemptions);
        builder.check(move || {
            // Its first use sets it up, which would order the threads.
            compiler_fence(SeqCst);
            let world = World::new();
            world.prepare();
            world.mode.change(Mode::Undecided, mode);
            let data = [0; 3].map(UnsafeCell::new);
            let flags = [false; 2].map(AtomicBool::new);
            body(Arc::new(Self { world, data, flags }));
        });
    }

    fn spawn<R: 'static>(self: &Arc<Self>, body: fn(&Self) -> R) -> thread::JoinHandle<R> {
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
        if World::try_enter(processor).is_none() {
            World::leave(processor);
            self.world.enter(processor, self.world.mode.adopt());
        }
        self.bump(processor.id());
        World::leave(processor);
    }

    fn pin(&self, processor: &Processor) {
        self.world.pin(processor, self.world.mode.adopt());
    }

    fn stop_and_bump(&self) {
        assert!(self.world.stop());
        // `drain` with its naps taken out: loom has no clock.
        for processor in self.world.processors.held() {
            while World::blocks_stop(processor) {
                spin_loop();
            }
        }
        self.bump(0);
        self.world.restart();
        self.world.wake();
    }

    fn hold_and_bump(&self) {
        let anchor = 0;
        assert!(self.world.begin_hold(Holder::at(&anchor), Duration::MAX));
        assert!(self.world.announce());
        assert!(self.world.drain_brief(None, Duration::MAX));
        self.bump(0);
        self.world.end_hold();
    }
}

fn take_and_operate_twice(model: &Model) {
    let processor = model.world.processors.take();
    model.operate(processor);
    model.operate(processor);
}

#[test]
fn a_brief_pin_excludes_a_stop() {
    Model::check(4, |model| {
        let user = model.spawn(take_and_operate_twice);
        model.stop_and_bump();
        user.join().unwrap();
        assert_eq!(model.bump(0), 4);
    });
}

#[test]
fn a_user_pin_excludes_a_stop_and_nests() {
    Model::check(4, |model| {
        let user = model.spawn(|model| {
            let processor = model.world.processors.take();
            model.pin(processor);
            model.pin(processor);
            model.operate(processor);
            World::unpin(processor);
            model.bump(0);
            World::unpin(processor);
            model.operate(processor);
        });
        model.stop_and_bump();
        user.join().unwrap();
        assert_eq!(model.bump(0), 5);
    });
}

#[test]
fn a_hold_excludes_brief_pins_without_waiting_for_a_user_pin() {
    Model::check(4, |model| {
        let user = model.spawn(|model| {
            let processor = model.world.processors.take();
            model.pin(processor);
            model.operate(processor);
            model.operate(processor);
        });
        model.hold_and_bump();
        user.join().unwrap();
        assert_eq!(model.bump(0), 4);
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
        model.stop_and_bump();
        threads.into_iter().for_each(|t| t.join().unwrap());
        assert_eq!((0..3).map(|id| model.bump(id) - 1).sum::<u32>(), 3);
    });
}

#[test]
fn the_barriers_pair_across_the_switch() {
    Model::check_from(Mode::Pending, 4, |model| {
        let switch = model.spawn(|model| model.world.mode.change(Mode::Pending, Mode::Membarrier));
        let owner = model.spawn(|model| {
            let fence_free = model.world.mode.adopt();
            model.flags[0].store(true, Relaxed);
            light(fence_free);
            model.flags[1].load(Relaxed)
        });
        model.flags[1].store(true, Relaxed);
        assert!(model.world.mode.heavy());
        let saw_owner = model.flags[0].load(Relaxed);
        assert!(owner.join().unwrap() || saw_owner);
        assert!(switch.join().unwrap());
    });
}

#[test]
fn a_brief_pin_excludes_a_stop_across_the_switch() {
    Model::check_from(Mode::Pending, 2, |model| {
        let switch = model.spawn(|model| model.world.switch_to_membarrier());
        let user = model.spawn(take_and_operate_twice);
        model.stop_and_bump();
        user.join().unwrap();
        switch.join().unwrap();
        assert_eq!(model.bump(0), 4);
    });
}

#[test]
fn no_thread_stays_on_fences_after_the_switch() {
    Model::check_from(Mode::Pending, 4, |model| {
        let switch = model.spawn(|model| model.world.switch_to_membarrier());
        let processor = model.world.processors.take();
        model.operate(processor);
        switch.join().unwrap();
        model.operate(processor);
        assert_eq!(World::try_enter_fence_free(processor), Some(0));
    });
}
