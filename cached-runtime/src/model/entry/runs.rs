//! Makes entries lie together in memory.
//!
//! A load allocates much else, and frees most of it. Entries that were allocated one at a time would
//! keep the gaps between them from being used again: with glibc, about 70 bytes for each. So a thread
//! allocates blocks in runs, and frees one just before it needs an entry of that size. Common allocators
//! give out the block that was freed last. With one that does not, only the gain is lost.

use std::cell::{Cell, RefCell};

const WORD: usize = 8;
/// A larger entry gains little from its neighbours.
const LARGEST: usize = 256;
const LONGEST_RUN: usize = 128;

struct Run {
    blocks: Vec<Vec<u8>>,
    /// Doubles with each run, so that a thread holds no more than it has used.
    length: usize,
}

thread_local! {
    static IS_GROWING: Cell<bool> = const { Cell::new(true) };
    /// By size, in words.
    static RUNS: RefCell<[Run; LARGEST / WORD + 1]> = const {
        RefCell::new([const { Run { blocks: Vec::new(), length: 0 } }; LARGEST / WORD + 1])
    };
}

/// Follows an insert. If that evicted an entry, the next one will take its block, and needs no run.
#[inline]
pub(crate) fn note_insert(has_evicted: bool) {
    IS_GROWING.set(!has_evicted);
}

/// Comes just before an allocation of this size.
pub(super) fn free_block(size: usize) {
    if !IS_GROWING.get() {
        return;
    }
    // The runs are gone at the thread's exit, and in use if the allocator calls a cached function.
    let _ = RUNS.try_with(|runs| {
        let mut runs = runs.try_borrow_mut().ok()?;
        let Run { blocks, length } = runs.get_mut(size / WORD)?;
        if blocks.is_empty() {
            *length = (2 * *length).clamp(1, LONGEST_RUN);
            blocks.resize_with(*length, || Vec::with_capacity(size));
        }
        blocks.pop()
    });
}
