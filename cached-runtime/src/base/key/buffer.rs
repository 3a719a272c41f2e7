//! The bytes of a key while it is written and looked up.

use std::cell::Cell;
use std::ops::Deref;

/// Enough for most URLs, and for any key that has been shortened to its digest.
const ON_STACK: usize = 128;
/// A key of up to this many bytes is hashed and compared as two numbers, with no loop.
pub(super) const SHORT: usize = 32;

/// Bytes on the stack, or on the heap once they outgrow it.
#[derive(Clone)]
pub(super) struct Buffer {
    /// Zero after `len`.
    stack: [u8; ON_STACK],
    len: usize,
    /// All the bytes, if they do not fit in `stack`.
    heap: Option<Heap>,
}

impl Buffer {
    pub(super) const EMPTY: Self = Self {
        stack: [0; ON_STACK],
        len: 0,
        heap: None,
    };

    pub(super) fn of(bytes: &[u8]) -> Self {
        let mut buffer = Self::EMPTY;
        buffer.put(bytes);
        buffer
    }

    #[inline(always)]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        let end = self.len + bytes.len();
        match self.stack.get_mut(self.len..end) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.put_on_heap(bytes),
        }
        self.len = end;
    }

    /// Adds a marker and a number.
    #[inline(always)]
    pub(super) fn put_number(&mut self, marker: u8, number: u64) {
        const LEN: usize = 1 + size_of::<u64>();
        let padded = (u128::from(number) << 8 | u128::from(marker)).to_le_bytes();
        // In the size that the hash reads. Reading across narrower writes would stall the CPU.
        match self.stack.get_mut(self.len..self.len + padded.len()) {
            Some(room) => {
                room.copy_from_slice(&padded);
                self.len += LEN;
            }
            None => self.put(&padded[..LEN]),
        }
    }

    #[cold]
    fn put_on_heap(&mut self, bytes: &[u8]) {
        let heap = (self.heap).get_or_insert_with(|| Heap::of(&self.stack[..self.len]));
        heap.0.extend_from_slice(bytes);
    }

    /// The bytes padded with zeros, if there are few enough.
    #[inline(always)]
    pub(super) fn short(&self) -> Option<&[u8; SHORT]> {
        self.stack.first_chunk().filter(|_| self.len <= SHORT)
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        match &self.heap {
            Some(heap) => &heap.0,
            None => &self.stack[..self.len],
        }
    }
}

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Leaves its allocation to the thread's next long key, so that a hit on one allocates nothing.
#[derive(Clone)]
struct Heap(Vec<u8>);

impl Heap {
    const LARGEST_SPARE: usize = 64 * 1024;

    fn of(bytes: &[u8]) -> Self {
        let mut heap = SPARE.try_with(Cell::take).unwrap_or_default();
        bytes.clone_into(&mut heap);
        Self(heap)
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        if self.0.capacity() <= Self::LARGEST_SPARE {
            // At thread exit the spare is gone, and the bytes are simply freed.
            let _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.0)));
        }
    }
}
