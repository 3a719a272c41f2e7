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
mod stored;
pub(crate) mod text;
mod token;
mod writer;

use std::hash::{Hash, Hasher};

use buffer::{Buffer, SHORT};
pub(crate) use stored::StoredKey;
pub use writer::KeyWriter;

/// The arguments of one call, in binary form. It is large, so what is kept is a `StoredKey`.
#[derive(Clone)]
pub struct Key(Buffer);

/// The binary form where an argument's `Serialize` failed. No entry has this key.
const UNKNOWN: u8 = b'?';

impl Key {
    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        *self.0 != [UNKNOWN]
    }

    /// The text form, parentheses included.
    pub(crate) fn text(&self) -> String {
        self.text_after(&[])
    }

    /// Some prefixes and the text form, usually in one allocation.
    pub(crate) fn text_after(&self, prefixes: &[&str]) -> String {
        let length: usize = prefixes.iter().map(|prefix| prefix.len()).sum();
        let mut out = String::with_capacity(length + self.0.len() + 24);
        out.extend(prefixes.iter().copied());
        text::write_list(&self.0, &mut out);
        out
    }

    /// The key whose text form is exactly `text`. It has no witness.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let key = Self(text::parse(text)?);
        (key.text() == text).then_some(key)
    }
}

impl PartialEq for Key {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        *self.0 == *other.0
    }
}

impl Eq for Key {}

impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match self.0.short() {
            Some(short) => hash_short(short, hasher),
            None => hasher.write(&self.0),
        }
    }
}

#[inline(always)]
fn hash_short(short: &[u8; SHORT], hasher: &mut impl Hasher) {
    let [low, high] = halves(short);
    hasher.write_u128(low);
    hasher.write_u128(high);
}

#[inline(always)]
fn halves(short: &[u8; SHORT]) -> [u128; 2] {
    let (halves, _) = short.as_chunks();
    [
        u128::from_le_bytes(halves[0]),
        u128::from_le_bytes(halves[1]),
    ]
}

#[cfg(test)]
mod tests;
