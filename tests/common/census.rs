//! Objects that record their construction and their drop.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Makes [`Tracked`] objects and counts them. Clones share the counts.
#[derive(Clone, Debug, Default)]
pub struct Census(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    made: AtomicUsize,
    dropped: AtomicUsize,
}

impl Census {
    pub fn make(&self) -> Tracked {
        Tracked {
            id: self.0.made.fetch_add(1, SeqCst),
            census: self.clone(),
        }
    }

    /// A constructor for a pool.
    pub fn maker(&self) -> impl Fn() -> Tracked + Send + Sync + use<> {
        let census = self.clone();
        move || census.make()
    }

    pub fn made(&self) -> usize {
        self.0.made.load(SeqCst)
    }

    pub fn dropped(&self) -> usize {
        self.0.dropped.load(SeqCst)
    }

    /// Objects made and not yet dropped. Panics if more were dropped than made.
    pub fn live(&self) -> usize {
        let dropped = self.dropped();
        self.made().checked_sub(dropped).expect("a double drop")
    }
}

/// An object numbered from 0 in order of construction.
#[derive(Debug)]
pub struct Tracked {
    pub id: usize,
    census: Census,
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.census.0.dropped.fetch_add(1, SeqCst);
    }
}
