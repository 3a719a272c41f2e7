//! Keys that have one name and different witnesses. `base/key` has the terms.

use std::borrow::Cow;

use super::Engine;
use crate::base::key::Key;

impl Engine {
    /// The key as a flight or an entry must hold it, so that invalidating its name finds it. It may
    /// log, so it is called under no lock.
    #[inline]
    pub(super) fn register_variant<'a>(&self, key: &'a Key) -> Cow<'a, Key> {
        if !key.needs_listing() {
            return Cow::Borrowed(key);
        }
        let (listed, clashes) = key.listed_in(&self.variants);
        if clashes {
            self.counters.clashes.note(&self.spec, &self.env.tags);
        }
        Cow::Owned(listed)
    }

    /// Every key with the name of `key` that this cache may hold.
    pub(crate) fn variants_of<'a>(&self, key: &'a Key) -> impl Iterator<Item = Key> + use<'a> {
        key.variants_in(&self.variants)
    }
}
