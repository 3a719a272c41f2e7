//! The bytes of a key while it is written, and of a long key afterwards.

use std::cell::Cell;
use std::ops::Deref;

/// The bytes that a finished name holds without the heap. A UUID as text fits.
pub(super) const INLINE: usize = 40;
/// Enough for most URLs, and for any key that has been shortened to its digest.
const ON_STACK: usize = 128;

/// Bytes on the stack, or on the heap once they outgrow it. Moving it is slow, so a hit never does.
pub(super) struct Buffer {
    /// Zero after `len`.
    stack: [u8; ON_STACK],
    len: usize,
    /// All the bytes, if they do not fit in `stack`.
    heap: Option<Heap>,
}

impl Buffer {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self {
            stack: [0; ON_STACK],
            len: 0,
            heap: None,
        }
    }

    pub(super) fn of(bytes: &[u8]) -> Self {
        let mut buffer = Self::new();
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
        // Whole words where there is room, since reading a word back from two writes stalls the CPU.
        let words = [u64::from(marker) | number << 8, number >> 56].map(u64::to_le_bytes);
        let (bytes, end) = (words.as_flattened(), self.len + 9);
        match self.stack.get_mut(self.len..self.len + bytes.len()) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.put(&bytes[..9]),
        }
        self.len = end;
    }

    #[cold]
    fn put_on_heap(&mut self, bytes: &[u8]) {
        let heap = (self.heap).get_or_insert_with(|| Heap::of(&self.stack[..self.len]));
        heap.0.extend_from_slice(bytes);
    }

    /// The bytes padded with zeros, if there are no more than `N`.
    #[inline(always)]
    pub(super) fn padded<const N: usize>(&self) -> Option<&[u8; N]> {
        self.stack.first_chunk().filter(|_| self.len <= N)
    }

    #[inline]
    pub(super) fn take_as_heap(&mut self) -> Heap {
        (self.heap.take()).unwrap_or_else(|| Heap::of(&self.stack[..self.len]))
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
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

/// Leaves its allocation to the thread's next long key, so that a hit on one allocates nothing. A
/// clone, which is what an entry keeps, has exactly the room that it needs.
#[derive(Clone)]
pub(super) struct Heap(pub(super) Vec<u8>);

impl Heap {
    const LARGEST_SPARE: usize = 64 * 1024;

    #[inline]
    fn of(bytes: &[u8]) -> Self {
        let mut heap = SPARE.try_with(Cell::take).unwrap_or_default();
        heap.clear();
        heap.extend_from_slice(bytes);
        Self(heap)
    }
}

impl Drop for Heap {
    /// It takes the bytes out, so that whatever holds a key can stay in registers.
    #[inline(always)]
    fn drop(&mut self) {
        keep_as_spare(std::mem::take(&mut self.0));
    }
}

#[inline(never)]
fn keep_as_spare(bytes: Vec<u8>) {
    // At thread exit the spare is gone, and the bytes are simply freed.
    let _ = SPARE.try_with(|spare| {
        let other = spare.take();
        let is_better = (other.capacity()..=Heap::LARGEST_SPARE).contains(&bytes.capacity());
        spare.set(if is_better { bytes } else { other });
    });
}
