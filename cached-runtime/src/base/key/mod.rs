//! From arguments to keys.
//!
//! A key has two forms that map one to one. The text form, `(42,'ann')`, is what Redis and people
//! see, and is stable. The binary form is the same with its integers and strings left unformatted.
//! It never leaves the process.

mod buffer;
mod integer;
mod refused;
mod serializer;
pub(crate) mod text;
mod words;
mod writer;

use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;

use buffer::Buffer;
pub use writer::KeyWriter;

/// Bytes that a key holds without the heap.
const INLINE: usize = 32;

/// Marks a `u64`, in eight bytes.
const UNSIGNED: u8 = 0x80;
/// Marks the magnitude of a negative integer, in eight bytes.
const NEGATIVE: u8 = 0x81;
/// Marks a string: its length in one byte, then its bytes. A longer one is written as text.
const STRING: u8 = 0x82;

/// The arguments of one call, in binary form.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(Repr);

impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        if let Some([low, high]) = self.words() {
            hasher.write_u128(low);
            hasher.write_u128(high);
        } else if let Repr::Heap(binary) = &self.0 {
            hasher.write(binary);
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
enum Repr {
    /// Padded with zeros, which start no token.
    Inline(NonZeroU64, u64, u64, u64),
    Heap(Buffer),
}

impl Key {
    /// Stands in where an argument's `Serialize` failed. No entry has this key.
    pub(crate) const UNKNOWN: Self = {
        let text = u64::from_le_bytes(*b"(?)\0\0\0\0\0");
        Self(Repr::Inline(NonZeroU64::new(text).unwrap(), 0, 0, 0))
    };

    #[inline(always)]
    fn inline(bytes: [u8; INLINE]) -> Self {
        let (words, _) = bytes.as_chunks();
        let word = |at: usize| u64::from_le_bytes(words[at]);
        match NonZeroU64::new(word(0)) {
            Some(head) => Self(Repr::Inline(head, word(1), word(2), word(3))),
            None => Self::UNKNOWN,
        }
    }

    /// The key of a binary form that needs no shortening.
    fn from_binary(binary: Buffer) -> Self {
        if binary.len() > INLINE {
            return Self(Repr::Heap(binary));
        }
        let mut bytes = [0; INLINE];
        bytes[..binary.len()].copy_from_slice(&binary);
        Self::inline(bytes)
    }

    /// The whole key, unless it is on the heap.
    #[inline(always)]
    pub(crate) fn words(&self) -> Option<[u128; 2]> {
        let wide = |low: u64, high: u64| u128::from(low) | u128::from(high) << 64;
        match self.0 {
            Repr::Inline(a, b, c, d) => Some([wide(a.get(), b), wide(c, d)]),
            Repr::Heap(_) => None,
        }
    }

    /// `==`, shaped for a hit: one branch for a short key's four words, and a call for a long one.
    #[inline(always)]
    pub(crate) fn matches(&self, stored: &Self) -> bool {
        #[inline(never)]
        fn equal(a: &Key, b: &Key) -> bool {
            a == b
        }
        match self.words() {
            Some(words) => stored.has_words(words),
            None => equal(self, stored),
        }
    }

    #[inline(always)]
    pub(crate) fn has_words(&self, [low, high]: [u128; 2]) -> bool {
        (self.words()).is_some_and(|own| (own[0] ^ low) | (own[1] ^ high) == 0)
    }

    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        *self != Self::UNKNOWN
    }

    /// The text form, parentheses included.
    pub(crate) fn text(&self) -> String {
        self.text_after(&[])
    }

    /// Some prefixes and the text form, usually in one allocation.
    pub(crate) fn text_after(&self, prefixes: &[&str]) -> String {
        let length: usize = prefixes.iter().map(|prefix| prefix.len()).sum();
        let mut out = String::with_capacity(length + INLINE);
        out.extend(prefixes.iter().copied());
        match &self.0 {
            Repr::Inline(a, b, c, d) => {
                let binary = [a.get(), *b, *c, *d].map(u64::to_le_bytes);
                text::write(binary.as_flattened(), &mut out);
            }
            Repr::Heap(binary) => text::write(binary, &mut out),
        }
        out
    }

    /// The key whose text form is exactly `text`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let key = Self::from_binary(Buffer::from(text::parse(text)?));
        (text.starts_with('(') && key.text() == text).then_some(key)
    }
}

#[cfg(test)]
mod tests;
