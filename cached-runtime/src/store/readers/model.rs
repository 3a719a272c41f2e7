//! The readers' protocol under loom, which tries the reorderings that a processor may make.
//! `scripts/check-unsafe` runs it.
//!
//! The two files are compiled a second time here, where `super` gives them loom's atomics.
#![allow(clippy::duplicate_mod)]

#[path = "barrier.rs"]
mod barrier;
#[path = "protocol.rs"]
mod protocol;

use std::sync::Arc;
use std::sync::atomic::Ordering::{self, Acquire, Release};

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU64, AtomicUsize};

use protocol::{Reader, Searches};

/// Loom has no such call, so the barriers take their other form.
mod membarrier {
    pub(super) fn is_in_use() -> bool {
        false
    }

    pub(super) fn issue() {}
}

loom::thread_local! {
    static SKIPS_FENCES: std::cell::Cell<bool> = std::cell::Cell::new(false);
}

fn fence(order: Ordering) {
    if !SKIPS_FENCES.with(std::cell::Cell::get) {
        loom::sync::atomic::fence(order);
    }
}

/// A table of one slot, and the two entries that pass through it. Loom fails a run in which the
/// write that stands for freeing an entry is not ordered after every read of it.
#[derive(Default)]
struct World {
    slot: AtomicUsize,
    entries: [Entry; 2],
    readers: [Reader; 2],
}

#[derive(Default)]
#[repr(align(8))]
struct Entry {
    is_freed: UnsafeCell<bool>,
}

// SAFETY: loom runs one thread at a time, and checks each access to the cell.
unsafe impl Sync for Entry {}

impl Entry {
    fn look(&self) {
        // SAFETY: as above.
        let is_freed = self.is_freed.with(|is_freed| unsafe { *is_freed });
        assert!(!is_freed, "a freed entry was read");
    }

    fn free(&self) {
        // SAFETY: as above.
        self.is_freed
            .with_mut(|is_freed| unsafe { *is_freed = true });
    }
}

impl World {
    fn read(&self, reader: usize, meanwhile: impl FnOnce()) {
        let search = || {
            let entry = &self.entries[self.slot.load(Acquire)];
            entry.look();
            Some(std::ptr::from_ref(entry))
        };
        let (entry, _leave) = self.readers[reader].idle().unwrap().read(search).unwrap();
        meanwhile();
        // SAFETY: the world keeps its entries.
        unsafe { &*entry }.look();
    }

    /// Replaces the first entry, and frees it if the protocol allows. Says whether it did.
    fn replace(&self) -> bool {
        self.slot.store(1, Release);
        let mut searches = Searches::note(|| self.readers.iter());
        let address = std::ptr::from_ref(&self.entries[0]).addr();
        let is_unseen =
            searches.have_ended() && !protocol::held(self.readers.iter()).contains(&address);
        if is_unseen {
            self.entries[0].free();
        }
        is_unseen
    }
}

/// Runs `reads` beside a writer in every order.
fn check(writer_skips_fences: bool, reads: fn(&World)) {
    let outcomes = Arc::new(std::sync::Mutex::new([false; 2]));
    let seen = outcomes.clone();
    loom::model(move || {
        let world = Arc::new(World::default());
        let (shared, seen) = (world.clone(), seen.clone());
        let writer = loom::thread::spawn(move || {
            SKIPS_FENCES.with(|skips| skips.set(writer_skips_fences));
            let freed = shared.replace();
            seen.lock().unwrap()[usize::from(freed)] = true;
        });
        reads(&world);
        writer.join().unwrap();
    });
    let outcomes = *outcomes.lock().unwrap();
    assert_eq!(outcomes, [true; 2], "the entry is both kept and freed");
}

fn read_twice(world: &World) {
    world.read(0, || ());
    world.read(0, || ());
}

#[test]
fn no_entry_is_freed_while_it_is_read() {
    check(false, read_twice);
}

#[test]
fn nor_when_a_read_within_another_has_ended() {
    check(false, |world| world.read(0, || world.read(1, || ())));
}

#[test]
#[should_panic(expected = "Causality violation")]
fn it_fails_without_the_writers_barrier() {
    check(true, read_twice);
}

#[test]
#[should_panic(expected = "Causality violation")]
fn it_fails_without_the_readers_barrier() {
    check(false, |world| {
        SKIPS_FENCES.with(|skips| skips.set(true));
        read_twice(world);
    });
}
