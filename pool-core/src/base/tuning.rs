//! The numbers that trade one cost for another. No protocol's soundness depends on them, but the manual
//! quotes several, and promises what `LEAST_SEATS` and `ENOUGH_STOCKED` give.

/// The shipped value, or a tiny one with which loom's models or the random schedules reach rare paths.
/// `.ci/miri` asks for the latter's values too, by `--cfg ebbpool_tiny`.
const fn pick(shipped: usize, in_models: usize, in_schedules: usize) -> usize {
    if cfg!(all(test, ebbpool_loom)) {
        in_models
    } else if cfg!(any(all(test, ebbpool_schedules), ebbpool_tiny)) {
        in_schedules
    } else {
        shipped
    }
}

/// Slots in a chain's first ring.
pub(crate) const FIRST_RING: usize = pick(8, 4, 4);
/// The most slots that a cold step opens on either side of `top`. It may have to look at each.
pub(crate) const WINDOW_REACH: usize = 128;

/// The slow operations that come before a first heavy barrier.
pub(crate) const LEAST_PATIENCE: u32 = pick(256, 1, 1) as u32;
/// Beside this many slow operations, a barrier costs next to nothing.
pub(crate) const MOST_PATIENCE: u32 = 1 << 16;
/// The times that a visitor looks at the owner's pin, straight after a heavy barrier.
pub(crate) const POLLS: usize = pick(64, 1, 1);

/// The steals in a row after which a thief takes batches. Until then, its order is Go's.
pub(crate) const RUN_BEFORE_BATCHES: usize = pick(256, 0, 2);
/// A batch is copied twice, so its slots take at most this many bytes. Large objects get no batches.
pub(crate) const BATCH_BYTES: usize = pick(2048, 48, 64);

/// This many processors get a shard at their first put, however few cores there are. So Go's order holds
/// for them.
pub(crate) const LEAST_SEATS: usize = 8;
/// The run of a guest's cold steps whose extra cost is about that of setting up a shard.
pub(crate) const RUN_BEFORE_SHARD: usize = pick(256, 256, 3);

/// A shard's trips to the ledger for each doubling of its allowance.
pub(crate) const TRIPS_PER_RAISE: u32 = pick(64, 1, 2) as u32;
/// The changes between borrowing and repaying which show that a shard both gets and puts. A thread that
/// fills the pool and then only gets makes two.
pub(crate) const TURNS_FOR_ALLOWANCE: u8 = pick(4, 1, 2) as u8;
/// The most objects that an allowance covers. A larger one would save next to nothing.
pub(crate) const MOST_ALLOWED_OBJECTS: usize = 256;
/// A put to a full pool stops looking for room once it has seen this many late shards that hold
/// objects. The next gets will find those. A limit of fewer objects is therefore exact.
pub(crate) const ENOUGH_STOCKED: u32 = 8;
