//! From arguments to keys.
//!
//! A key has a *name*, which is its arguments as they serialise. The name has two forms that map one
//! to one. The text form, `(42,'ann')`, is what Redis and people see, and is stable. The binary form
//! lacks the outer parentheses, and leaves integers and strings unformatted. It never leaves the
//! process.
//!
//! Arguments can differ and still serialise alike, as with a `#[serde(skip)]` field. So a key may
//! also have a *witness*, a number made by the arguments' own `Hash`. Keys with one name and
//! different witnesses are *variants*: each has its own value and its own loads, and invalidating
//! the name covers them all.

mod buffer;
mod refused;
mod serializer;
pub(crate) mod text;
mod token;
mod writer;

use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;

use buffer::{Buffer, Heap};
pub use writer::KeyWriter;

/// The bytes that a key holds without the heap. A UUID as text fits.
const INLINE: usize = 40;

/// The arguments of one call, in binary form.
#[derive(Clone, Eq)]
pub struct Key(Repr);

pub(crate) type StoredKey = Key;

#[derive(Clone, PartialEq, Eq)]
enum Repr {
    /// Padded with zeros, which start no token. The first word is inverted, so that it is never
    /// zero and the enum needs no tag.
    Inline(NonZeroU64, u64, u64, u64, u64),
    Heap(Heap),
}

impl Key {
    /// The key where an argument's `Serialize` failed. No entry has it.
    pub(crate) const UNKNOWN: Self = Self::inline([b'?' as u64, 0, 0, 0, 0]);

    #[inline(always)]
    const fn inline([first, b, c, d, e]: [u64; 5]) -> Self {
        let first = NonZeroU64::new(!first).expect("no token starts with 0xff");
        Self(Repr::Inline(first, b, c, d, e))
    }

    #[inline(always)]
    fn take_from(binary: &mut Buffer) -> Self {
        match binary.padded::<INLINE>() {
            Some(bytes) => {
                let word = |at: usize| u64::from_le_bytes(bytes.as_chunks().0[at]);
                Self::inline([word(0), word(1), word(2), word(3), word(4)])
            }
            None => Self(Repr::Heap(binary.take_as_heap())),
        }
    }

    /// Lends the binary form, which may be padded.
    #[inline]
    fn with_binary<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        match self.0 {
            Repr::Inline(first, b, c, d, e) => read(
                [!first.get(), b, c, d, e]
                    .map(u64::to_le_bytes)
                    .as_flattened(),
            ),
            Repr::Heap(ref heap) => read(&heap.0),
        }
    }

    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        *self != Self::UNKNOWN
    }

    pub(crate) fn to_key(&self) -> Key {
        self.clone()
    }

    #[inline(always)]
    pub(crate) fn matches(&self, other: &Self) -> bool {
        self == other
    }

    /// The bytes that it takes beside its own.
    #[allow(dead_code)]
    pub(crate) fn heap_size(&self) -> usize {
        match &self.0 {
            Repr::Inline(..) => 0,
            Repr::Heap(heap) => heap.0.len(),
        }
    }

    /// The text form, parentheses included.
    pub(crate) fn text(&self) -> String {
        self.text_after(&[])
    }

    /// Some prefixes and the text form, usually in one allocation.
    pub(crate) fn text_after(&self, prefixes: &[&str]) -> String {
        let length: usize = prefixes.iter().map(|prefix| prefix.len()).sum();
        let mut out = String::with_capacity(length + INLINE + self.heap_size());
        out.extend(prefixes.iter().copied());
        self.with_binary(|binary| text::write_list(binary, &mut out));
        out
    }

    /// The key whose text form is exactly `text`. It has no witness.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let key = Self::take_from(&mut text::parse(text)?);
        (key.text() == text).then_some(key)
    }
}

impl From<&Key> for Key {
    fn from(key: &Key) -> Self {
        key.clone()
    }
}

impl PartialEq for Key {
    /// With one branch for all the words, since every hit does this.
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Repr::Inline(a, b, c, d, e), Repr::Inline(v, w, x, y, z)) => {
                (a.get() ^ v.get()) | (b ^ w) | (c ^ x) | (d ^ y) | (e ^ z) == 0
            }
            (Repr::Heap(own), Repr::Heap(other)) => own == other,
            _ => false,
        }
    }
}

impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let wide = |low: u64, high: u64| u128::from(low) | u128::from(high) << 64;
        match self.0 {
            Repr::Inline(a, b, c, d, e) => {
                hasher.write_u128(wide(a.get(), b));
                if c | d | e != 0 {
                    hasher.write_u128(wide(c, d));
                    hasher.write_u64(e);
                }
            }
            Repr::Heap(ref heap) => hasher.write(&heap.0),
        }
    }
}

#[cfg(test)]
mod tests;
