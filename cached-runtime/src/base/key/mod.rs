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
mod name;
mod part;
mod serializer;
pub(crate) mod text;
mod token;
mod variants;
mod witness;
mod writer;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use buffer::INLINE;
use name::{Boxed, Name};
pub use part::Part;
pub(crate) use variants::Variants;
pub(crate) use witness::{needs_witness, witness_of};
pub use writer::KeyWriter;

/// The arguments of one call.
#[derive(Clone)]
pub struct Key {
    name: Name,
    witness: u64,
}

impl Key {
    const NO_WITNESS: u64 = 0;

    /// The key where an argument's `Serialize` failed. No entry has it.
    pub(crate) const UNKNOWN: Self = Self {
        name: Name::inline([b'?' as u64, 0, 0, 0, 0]),
        witness: Self::NO_WITNESS,
    };

    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        *self != Self::UNKNOWN
    }

    #[inline]
    pub(crate) fn witness(&self) -> Option<u64> {
        (self.witness != Self::NO_WITNESS).then_some(self.witness)
    }

    /// Whether it must go through [`Self::listed_in`] before a cache may hold it.
    #[inline]
    pub(crate) fn needs_listing(&self) -> bool {
        self.witness().is_some() && !matches!(self.name, Name::Boxed(Boxed::Listed(_)))
    }

    /// An equal key that stays listed while it or a clone of it lives, and whether its name is listed
    /// with another witness too.
    pub(crate) fn listed_in(&self, variants: &Arc<Variants>) -> (Self, bool) {
        let (listing, clashes) = variants.list(&self.name, self.witness);
        let name = Name::Boxed(Boxed::Listed(Arc::new((self.name.clone(), listing))));
        (Self { name, ..*self }, clashes)
    }

    /// Its name with no witness, and with each one that is listed.
    pub(crate) fn variants_in(&self, variants: &Variants) -> impl Iterator<Item = Self> + use<'_> {
        let all = [Self::NO_WITNESS]
            .into_iter()
            .chain(variants.witnesses_of(&self.name));
        all.map(|witness| Self {
            name: self.name.clone(),
            witness,
        })
    }

    /// The text form of its name, parentheses included.
    pub(crate) fn text(&self) -> String {
        self.text_after(&[])
    }

    /// Some prefixes and the text form, usually in one allocation.
    pub(crate) fn text_after(&self, prefixes: &[&str]) -> String {
        let length: usize = prefixes.iter().map(|prefix| prefix.len()).sum();
        let mut out = String::with_capacity(length + INLINE + self.name.heap_size());
        out.extend(prefixes.iter().copied());
        (self.name).with_bytes(|binary| text::write_list(binary, &mut out));
        out
    }

    /// The key whose text form is exactly `text`. It has no witness.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let key = Self {
            name: Name::take_from(&mut text::parse(text)?),
            witness: Self::NO_WITNESS,
        };
        (key.text() == text).then_some(key)
    }
}

impl PartialEq for Key {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.witness == other.witness && self.name == other.name
    }
}

impl Eq for Key {}

impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hash_key(&self.name, self.witness, hasher);
    }
}

/// A key as an entry holds it. It is a word smaller, since a key with a witness is listed before it is
/// stored, and its listing has the witness.
pub(crate) struct StoredKey(Name);

impl StoredKey {
    #[inline]
    pub(crate) fn new(key: Key) -> Self {
        assert!(!key.needs_listing());
        Self(key.name)
    }

    #[inline]
    pub(crate) fn to_key(&self) -> Key {
        let (name, witness) = (self.0.clone(), self.witness());
        Key { name, witness }
    }

    #[inline(always)]
    fn witness(&self) -> u64 {
        match &self.0 {
            Name::Boxed(Boxed::Listed(listed)) => listed.1.witness(),
            _ => Key::NO_WITNESS,
        }
    }

    /// The bytes that it takes beside its own.
    pub(crate) fn heap_size(&self) -> usize {
        self.0.heap_size()
    }
}

impl PartialEq<Key> for StoredKey {
    #[inline(always)]
    fn eq(&self, key: &Key) -> bool {
        self.0 == key.name && self.witness() == key.witness
    }
}

impl Hash for StoredKey {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hash_key(&self.0, self.witness(), hasher);
    }
}

#[inline(always)]
fn hash_key(name: &Name, witness: u64, hasher: &mut impl Hasher) {
    name.hash(hasher);
    if witness != Key::NO_WITNESS {
        hasher.write_u64(witness);
    }
}

#[cfg(test)]
mod tests;
