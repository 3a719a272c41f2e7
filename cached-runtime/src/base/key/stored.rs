//! The compact form of a key, for keeping.

use std::hash::{Hash, Hasher};

use super::buffer::{Buffer, SHORT};
use super::{Key, UNKNOWN, halves, hash_short};

/// A UUID as text just fits, and makes the whole 40 bytes.
const INLINE: usize = 38;

/// A [`Key`] as an entry holds it. The two hash alike.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct StoredKey(Repr);

#[derive(Clone, PartialEq, Eq)]
enum Repr {
    /// The bytes are zero after `len`.
    Inline {
        len: u8,
        bytes: [u8; INLINE],
    },
    Heap(Box<[u8]>),
}

impl StoredKey {
    /// For an entry that has not been given its key yet.
    pub(crate) const UNKNOWN: Self = {
        let mut bytes = [0; INLINE];
        bytes[0] = UNKNOWN;
        Self(Repr::Inline { len: 1, bytes })
    };

    pub(crate) fn to_key(&self) -> Key {
        Key(Buffer::of(self.binary()))
    }

    /// The bytes that it takes beside its own.
    #[allow(dead_code)]
    pub(crate) fn heap_size(&self) -> usize {
        match &self.0 {
            Repr::Inline { .. } => 0,
            Repr::Heap(bytes) => bytes.len(),
        }
    }

    #[inline(always)]
    pub(super) fn binary(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Repr::Heap(bytes) => bytes,
        }
    }

    /// Its length and its padded bytes, if it is short.
    #[inline(always)]
    fn short(&self) -> Option<(usize, &[u8; SHORT])> {
        match &self.0 {
            Repr::Inline { len, bytes } if usize::from(*len) <= SHORT => {
                Some((usize::from(*len), bytes.first_chunk()?))
            }
            _ => None,
        }
    }
}

impl From<&Key> for StoredKey {
    #[inline]
    fn from(Key(binary): &Key) -> Self {
        if binary.len() > INLINE {
            return Self(Repr::Heap(binary[..].into()));
        }
        let (len, mut bytes) = (binary.len() as u8, [0; INLINE]);
        bytes[..binary.len()].copy_from_slice(binary);
        Self(Repr::Inline { len, bytes })
    }
}

impl Hash for StoredKey {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match self.short() {
            Some((_, short)) => hash_short(short, hasher),
            None => hasher.write(self.binary()),
        }
    }
}

impl Key {
    /// Whether `stored` is this key.
    #[inline(always)]
    pub(crate) fn matches(&self, stored: &StoredKey) -> bool {
        match (self.0.short(), stored.short()) {
            (Some(own), Some((len, other))) => len == self.0.len() && halves(own) == halves(other),
            (Some(_), None) => false,
            (None, _) => *self.0 == *stored.binary(),
        }
    }
}
