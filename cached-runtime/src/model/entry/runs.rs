//! Allocates records in runs, so that they lie together.
//!
//! A load also allocates what its value was made from, and whatever the value owns. One at a time,
//! records would be spread among all that, and hits over many keys would take half as long again.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::cell::RefCell;
use std::ptr::NonNull;

const WORD: usize = 8;
/// A larger record gains little from its neighbours.
const LARGEST: usize = 256;
/// In bytes.
const LONGEST_RUN: usize = 32 << 10;

/// The blocks of one size that a thread has yet to use. Each is an allocation of its own.
struct Run {
    blocks: Vec<NonNull<u8>>,
    /// Doubles with each run, so that a thread holds no more than it has used.
    length: usize,
}

struct Runs([Run; LARGEST / WORD + 1]);

thread_local! {
    static RUNS: RefCell<Runs> = const {
        RefCell::new(Runs([const { Run { blocks: Vec::new(), length: 0 } }; LARGEST / WORD + 1]))
    };
}

/// What [`alloc`] would give for a layout, which has a size.
pub(super) fn allocate(layout: Layout) -> NonNull<u8> {
    assert!(layout.size() > 0);
    // SAFETY: the size is not zero.
    let new =
        || NonNull::new(unsafe { alloc(layout) }).unwrap_or_else(|| handle_alloc_error(layout));
    let take = |runs: &RefCell<Runs>| {
        // An allocator may itself call a cached function.
        let run = &mut runs.try_borrow_mut().ok()?.0[layout.size() / WORD];
        if run.blocks.is_empty() {
            run.length = (2 * run.length).clamp(1, LONGEST_RUN / layout.size());
            run.blocks.extend((0..run.length).map(|_| new()));
        }
        run.blocks.pop()
    };
    let has_run =
        layout.align() == WORD && layout.size().is_multiple_of(WORD) && layout.size() <= LARGEST;
    let taken = has_run.then(|| RUNS.try_with(take).ok()?).flatten();
    taken.unwrap_or_else(new)
}

impl Drop for Runs {
    fn drop(&mut self) {
        for (words, run) in self.0.iter().enumerate() {
            let layout = Layout::from_size_align(words * WORD, WORD).expect("it is small");
            for block in &run.blocks {
                // SAFETY: `allocate` got it with this layout, and has given it to nobody.
                unsafe { dealloc(block.as_ptr(), layout) };
            }
        }
    }
}
