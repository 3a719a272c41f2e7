//! The binary form of a key's name, as it is looked up and kept.

use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;
use std::sync::Arc;

use super::buffer::{Buffer, Heap, INLINE};
use super::variants::Listing;

/// About what a listing takes, with its reference counts and its share of a half-full tree.
const LISTED: usize = 128;

#[derive(Clone)]
pub(super) enum Name {
    /// Padded with zeros, which start no token. The first word is inverted, so that it is never
    /// zero and the enum needs no tag.
    Inline(NonZeroU64, u64, u64, u64, u64),
    Boxed(Boxed),
}

#[derive(Clone)]
pub(super) enum Boxed {
    Long(Heap),
    /// It equals the name inside, and hashes as that does.
    Listed(Arc<(Name, Listing)>),
}

impl Name {
    #[inline(always)]
    pub(super) const fn inline([first, b, c, d, e]: [u64; 5]) -> Self {
        let first = NonZeroU64::new(!first).expect("no token starts with 0xff");
        Self::Inline(first, b, c, d, e)
    }

    #[inline(always)]
    pub(super) fn take_from(binary: &mut Buffer) -> Self {
        match binary.padded::<INLINE>() {
            Some(bytes) => {
                let word = |at: usize| u64::from_le_bytes(bytes.as_chunks().0[at]);
                Self::inline([word(0), word(1), word(2), word(3), word(4)])
            }
            None => Self::Boxed(Boxed::Long(binary.take_as_heap())),
        }
    }

    /// The words of an inline name, or the bytes of a long one.
    #[inline(always)]
    fn content(&self) -> Content<'_> {
        let plain = match self {
            Self::Boxed(Boxed::Listed(listed)) => &listed.0,
            plain => plain,
        };
        match plain {
            Self::Inline(a, b, c, d, e) => Content::Words([!a.get(), *b, *c, *d, *e]),
            Self::Boxed(Boxed::Long(heap)) => Content::Bytes(&heap.0),
            Self::Boxed(Boxed::Listed(_)) => unreachable!("a name is listed once"),
        }
    }

    /// Lends the bytes, which may be padded.
    pub(super) fn with_bytes<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        match self.content() {
            Content::Words(words) => read(words.map(u64::to_le_bytes).as_flattened()),
            Content::Bytes(bytes) => read(bytes),
        }
    }

    pub(super) fn heap_size(&self) -> usize {
        match self {
            Self::Inline(..) => 0,
            Self::Boxed(Boxed::Long(heap)) => heap.0.len(),
            Self::Boxed(Boxed::Listed(listed)) => LISTED + listed.0.heap_size(),
        }
    }
}

#[derive(PartialEq)]
enum Content<'a> {
    Words([u64; 5]),
    Bytes(&'a [u8]),
}

impl PartialEq for Name {
    /// With one branch for all the words, since every hit does this.
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        #[inline(never)]
        fn are_equal(own: &Name, other: &Name) -> bool {
            own.content() == other.content()
        }
        match (self, other) {
            (Self::Inline(a, b, c, d, e), Self::Inline(v, w, x, y, z)) => {
                (a.get() ^ v.get()) | (b ^ w) | (c ^ x) | (d ^ y) | (e ^ z) == 0
            }
            (Self::Boxed(Boxed::Long(own)), Self::Boxed(Boxed::Long(other))) => own.0 == other.0,
            _ => are_equal(self, other),
        }
    }
}

impl Hash for Name {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let wide = |low: u64, high: u64| u128::from(low) | u128::from(high) << 64;
        let mut name = self;
        // Only a listed name goes round. Written so, the usual case needs no look behind a pointer.
        loop {
            match name {
                Self::Inline(a, b, c, d, e) => {
                    hasher.write_u128(wide(a.get(), *b));
                    if c | d | e != 0 {
                        hasher.write_u128(wide(*c, *d));
                        hasher.write_u64(*e);
                    }
                    return;
                }
                Self::Boxed(Boxed::Long(heap)) => return hasher.write(&heap.0),
                Self::Boxed(Boxed::Listed(listed)) => name = &listed.0,
            }
        }
    }
}
