//! The allocator of a run. It never reuses memory within one, so it notices a block that is leaked,
//! overrun, freed twice or with the wrong layout, or used after it was freed.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::{ptr, slice, thread};

use super::world;

const BYTES: usize = 32 << 20;
/// The bytes after each block that nothing may write.
const MARGIN: usize = 16;
/// Fills memory that is new, or freed. Words of it are neither small numbers nor valid pointers.
const JUNK: u8 = 0xa5;

#[global_allocator]
static ALLOCATOR: Checking = Checking;

struct Checking;

/// The blocks of one alignment that are allocated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Usage {
    pub(super) blocks: usize,
    pub(super) bytes: usize,
}

const UNUSED: Usage = Usage {
    blocks: 0,
    bytes: 0,
};

thread_local! {
    /// The start of the arena. Its `BYTES` are followed by a *mark* for each: zero unless it is in a block.
    static ARENA: Cell<*mut u8> = const { Cell::new(ptr::null_mut()) };
    /// How much of the arena the run has taken, or `None` outside a run.
    static TAKEN: Cell<Option<usize>> = const { Cell::new(None) };
    static USAGE: [Cell<Usage>; 16] = const { [const { Cell::new(UNUSED) }; 16] };
}

/// Calls `run` with this allocator, and checks that it frees all that it allocates.
pub(super) fn checked(run: impl FnOnce()) {
    if ARENA.get().is_null() {
        ARENA.set(vec![0; 2 * BYTES].leak().as_mut_ptr());
    }
    TAKEN.set(Some(0));
    run();
    TAKEN.set(None);
    for align in (0..16).map(|shift| 1 << shift) {
        assert_eq!(usage(align), UNUSED, "leaked, with alignment {align}");
    }
}

pub(super) fn usage(align: usize) -> Usage {
    USAGE.with(|all| all[align.ilog2() as usize].get())
}

/// Fails if `address` is in the arena, but not in a block.
pub(crate) fn assert_allocated(address: usize) {
    if let Some(offset) = offset_of(address) {
        // SAFETY: each byte of the arena has a mark.
        let mark = unsafe { ARENA.get().add(BYTES + offset).read() };
        assert!(mark != 0, "memory is used that is not allocated");
    }
}

fn offset_of(address: usize) -> Option<usize> {
    let arena = ARENA.get().addr();
    Some(address.wrapping_sub(arena)).filter(|&offset| arena != 0 && offset < BYTES)
}

fn mark_of(layout: Layout) -> u8 {
    1 + layout.align().ilog2() as u8
}

fn count(layout: Layout, sign: isize) {
    let Usage { blocks, bytes } = usage(layout.align());
    let usage = Usage {
        blocks: blocks.wrapping_add_signed(sign),
        bytes: bytes.wrapping_add_signed(sign * layout.size() as isize),
    };
    USAGE.with(|all| all[layout.align().ilog2() as usize].set(usage));
}

// SAFETY: blocks are aligned and do not overlap. The test's panic hook ends the process, so no failed
// assertion unwinds.
unsafe impl GlobalAlloc for Checking {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(taken) = TAKEN.get().filter(|_| !thread::panicking()) else {
            // SAFETY: the caller's promise.
            return unsafe { System.alloc(layout) };
        };
        world::assert_may_run_user_code();
        let (arena, size, align) = (ARENA.get(), layout.size(), layout.align());
        // An odd multiple, so that no block is better aligned than was asked for.
        let offset = (arena.addr() + taken).next_multiple_of(2 * align) + align - arena.addr();
        assert!(offset + size + MARGIN <= BYTES, "the arena is used up");
        TAKEN.set(Some(offset + size + MARGIN));
        count(layout, 1);
        // SAFETY: the block, its margin and its marks are within the arena.
        unsafe {
            let block = arena.add(offset);
            block.write_bytes(JUNK, size + MARGIN);
            block.add(BYTES).write_bytes(mark_of(layout), size);
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(offset) = offset_of(block.addr()) else {
            // SAFETY: it is not of the arena, so it came from there.
            return unsafe { System.dealloc(block, layout) };
        };
        world::assert_may_run_user_code();
        let size = layout.size();
        assert!(offset + size + MARGIN <= BYTES, "a wrong size is freed");
        // SAFETY: both lie within the arena, and nothing else refers to them.
        let (bytes, marks) = unsafe {
            let block = ARENA.get().add(offset);
            (
                slice::from_raw_parts_mut(block, size + MARGIN),
                slice::from_raw_parts_mut(block.add(BYTES), size + 1),
            )
        };
        let is_block = marks[..size].iter().all(|&it| it == mark_of(layout)) && marks[size] == 0;
        assert!(is_block, "freed twice, or with the wrong {layout:?}");
        assert_eq!(bytes[size..], [JUNK; MARGIN], "a block was overrun");
        bytes.fill(JUNK);
        marks.fill(0);
        count(layout, -1);
    }
}
