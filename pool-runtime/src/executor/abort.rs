//! How a request to abort reaches a task.
//!
//! A waiting task must be woken to see the request, by its key in the registry. The request and the
//! key share a word, and each is added by a read-modify-write, so the later of the two sees the other.
//!
//! That word lies in the task, which only its `JoinHandle` can reach. So the first [`AbortHandle`]
//! makes a second word, and sets `SHARED` in the first. Of that flag and the key, the later again
//! sees the other, and copies the key to the second word, which then works as the first does.

use std::fmt;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::{Arc, OnceLock};

use super::registry::Key;
use super::scheduler::Scheduler;
use crate::base::sync::AtomicUsize;

const ABORTED: usize = 1;
const SHARED: usize = 2;
const KEY_SHIFT: u32 = 2;

/// Aborts a task without its [`JoinHandle`](super::JoinHandle). Dropping it does nothing.
///
/// It does not keep the task or its output in memory. See
/// [`JoinHandle::abort_handle`](super::JoinHandle::abort_handle).
#[derive(Clone)]
pub struct AbortHandle {
    scheduler: Arc<Scheduler>,
    word: Arc<Word>,
}

impl AbortHandle {
    pub(super) fn new(scheduler: &Arc<Scheduler>, state: &AbortState) -> Self {
        Self {
            scheduler: Arc::clone(scheduler),
            word: state.share(),
        }
    }

    /// Cancels the task, as [`JoinHandle::abort`](super::JoinHandle::abort) does.
    pub fn abort(&self) {
        self.scheduler.abort(|| self.word.abort());
    }
}

impl fmt::Debug for AbortHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortHandle").finish_non_exhaustive()
    }
}

/// The flags, below the key that a task gets when it first waits.
#[derive(Default)]
struct Word(AtomicUsize);

impl Word {
    /// Returns the earlier bits. AcqRel pairs with itself: a key that is seen has its waker in the
    /// registry, and `SHARED` has its word.
    fn add(&self, bits: usize) -> usize {
        self.0.fetch_or(bits, AcqRel)
    }

    fn abort(&self) -> Option<Key> {
        Key::new(self.add(ABORTED) >> KEY_SHIFT)
    }
}

#[derive(Default)]
pub(super) struct AbortState {
    own: Word,
    shared: OnceLock<Arc<Word>>,
}

impl AbortState {
    /// Returns the key to wake. A task without one is queued or running, and needs no wake.
    pub(super) fn abort(&self) -> Option<Key> {
        self.own.abort()
    }

    /// The wake orders a request before the next poll, and `set_key` orders one that found no key.
    #[inline]
    pub(super) fn is_aborted(&self) -> bool {
        // Acquire pairs with `share`.
        let own = self.own.0.load(Acquire);
        own & (ABORTED | SHARED) != 0
            && (own & ABORTED != 0 || self.shared().0.load(Relaxed) & ABORTED != 0)
    }

    #[inline]
    pub(super) fn key(&self) -> Option<Key> {
        Key::new(self.own.0.load(Relaxed) >> KEY_SHIFT)
    }

    /// The task calls this once, and then tests `is_aborted` before it waits.
    pub(super) fn set_key(&self, key: Key) {
        let key = key.get() << KEY_SHIFT;
        if self.own.add(key) & SHARED != 0 {
            self.shared().add(key);
        }
    }

    fn share(&self) -> Arc<Word> {
        let shared = self.shared.get_or_init(Arc::default);
        shared.add(self.own.add(SHARED) >> KEY_SHIFT << KEY_SHIFT);
        Arc::clone(shared)
    }

    #[cold]
    fn shared(&self) -> &Word {
        self.shared.get().expect("the word is made before its flag")
    }
}

#[cfg(all(test, ebbpool_loom))]
mod models {
    use loom::thread;

    use super::*;

    /// Either the task sees the request before its first wait, or it is woken and sees it then.
    fn races_the_first_wait(abort: fn(&AbortState) -> Option<Key>) {
        loom::model(move || {
            let state = Arc::new(AbortState::default());
            let aborter = thread::spawn({
                let state = Arc::clone(&state);
                move || abort(&state)
            });
            state.set_key(Key::MIN);
            let seen = state.is_aborted();
            let woken = aborter.join().unwrap();
            assert!(seen || woken == Some(Key::MIN));
            assert!(state.is_aborted());
        });
    }

    #[test]
    fn an_abort_by_the_join_handle_arrives() {
        races_the_first_wait(AbortState::abort);
    }

    #[test]
    fn an_abort_by_an_abort_handle_arrives() {
        races_the_first_wait(|state| state.share().abort());
    }
}
