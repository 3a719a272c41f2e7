//! How a writer learns that no reader can still see what it has unlinked.
//!
//! A read has two parts. While it *searches*, it may see anything in a table, but runs none of the
//! user's code, so that is brief. Then it *holds* the one entry that it found, for as long as the
//! value's `Clone` takes. A reader shows both in one word that only it writes.
//!
//! The writer unlinks, issues a barrier, and notes the searches in progress. Once those have ended,
//! it may free all that it unlinked but the entries that are held.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{AtomicU64, barrier};

/// The low bits of a reader's word. If neither is set, the word is the address of what it holds.
/// Otherwise the other bits count its reads, which tells one search from the next.
const IDLE: u64 = 0b01;
const SEARCHING: u64 = 0b10;
const ONE_READ: u64 = 0b100;

pub(super) struct Reader(AtomicU64);

impl Default for Reader {
    fn default() -> Self {
        Self(AtomicU64::new(IDLE))
    }
}

/// Ends a read when it is dropped.
pub(super) struct Leave<'a>(&'a Reader, u64);

impl Drop for Leave<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.0.store(self.1, Release);
    }
}

/// A reader that is between two reads, and its word.
pub(super) struct Idle<'a>(&'a Reader, u64);

impl Reader {
    /// `None` during a read. The reader must be this thread's alone.
    #[inline(always)]
    pub(super) fn idle(&self) -> Option<Idle<'_>> {
        let word = self.0.load(Relaxed);
        (word & IDLE != 0).then_some(Idle(self, word))
    }
}

impl<'a> Idle<'a> {
    /// Holds what `search` finds. Every store is a release, so a writer that sees any later word sees
    /// the read as over.
    #[inline(always)]
    pub(super) fn read<T>(
        self,
        search: impl FnOnce() -> Option<*const T>,
    ) -> Option<(*const T, Leave<'a>)> {
        const { assert!(align_of::<T>() as u64 >= ONE_READ) };
        let Self(reader, idle) = self;
        let leave = Leave(reader, idle.wrapping_add(ONE_READ));
        reader.0.store(idle ^ (IDLE | SEARCHING), Release);
        barrier::light();
        let found = search()?;
        reader.0.store(found.addr() as u64, Release);
        Some((found, leave))
    }
}

/// The searches that may have seen whatever was unlinked before they were noted.
pub(in crate::store) struct Searches<'a>(Vec<(&'a Reader, u64)>);

impl<'a> Searches<'a> {
    /// `readers` is called after the barrier, so it lists a thread that has only just come.
    pub(super) fn note<I: Iterator<Item = &'a Reader>>(readers: impl FnOnce() -> I) -> Self {
        barrier::heavy();
        let words = readers().map(|reader| (reader, reader.0.load(Acquire)));
        Self(words.filter(|(_, word)| word & SEARCHING != 0).collect())
    }

    pub(in crate::store) fn have_ended(&mut self) -> bool {
        self.0
            .retain(|(reader, word)| reader.0.load(Acquire) == *word);
        self.0.is_empty()
    }
}

/// The addresses that are held. It covers what was unlinked before searches that have ended.
pub(super) fn held<'a>(readers: impl Iterator<Item = &'a Reader>) -> Vec<usize> {
    let words = readers.map(|reader| reader.0.load(Acquire));
    let addresses = words.filter(|word| word & (IDLE | SEARCHING) == 0);
    addresses.map(|address| address as usize).collect()
}
