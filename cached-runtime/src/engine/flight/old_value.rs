//! The value that a flight replaces, and the values that are removed while it runs.

use super::Flight;
use crate::model::Entry;

#[derive(Default)]
pub(super) struct OldValue {
    entry: Option<Entry>,
    /// `entry` must not be served. It stays here, since a value must not be dropped under the key's lock.
    is_revoked: bool,
    /// Ids of values that `invalidate_if` removed while a read from Redis may have been under way.
    removed: Vec<u64>,
}

impl OldValue {
    pub(super) fn new(entry: Option<Entry>) -> Self {
        Self {
            entry,
            ..Self::default()
        }
    }

    fn was_removed(&self, entry: &Entry) -> bool {
        let id = entry.meta().redis_id();
        id.is_some_and(|id| self.removed.contains(&id))
    }
}

impl Flight {
    /// The value that is being replaced, unless it has been invalidated.
    pub(in crate::engine) fn old(&self) -> Option<Entry> {
        let old = &self.shared.lock().old;
        let entry = old.entry.as_ref().filter(|_| !old.is_revoked);
        entry.filter(|entry| entry.meta().is_valid()).cloned()
    }

    /// Keeps `entry` as the old value if it lasts longer than the present one.
    pub(in crate::engine) fn offer_old(&self, entry: Entry) {
        let expires = |entry: &Entry| entry.meta().life().fresh_until();
        let mut shared = self.shared.lock();
        let old = &mut shared.old;
        let lasts_longer = (old.entry.as_ref()).is_none_or(|old| expires(old) < expires(&entry));
        if lasts_longer && !old.was_removed(&entry) {
            let _replaced = old.entry.replace(entry);
            drop(shared);
        }
    }

    /// Stops it from serving the value with this id in Redis, or with `None` its old value.
    pub(in crate::engine) fn revoke_old(&self, id: Option<u64>) {
        let old = &mut self.shared.lock().old;
        let old_id = old.entry.as_ref().and_then(|old| old.meta().redis_id());
        old.is_revoked |= id.is_none() || old_id == id;
        if let Some(id) = id.filter(|id| !old.removed.contains(id)) {
            old.removed.push(id);
        }
    }

    /// Whether a value from Redis was removed while it was on its way.
    #[inline]
    pub(in crate::engine) fn was_removed(&self, entry: &Entry) -> bool {
        entry.meta().redis_id().is_some() && self.shared.lock().old.was_removed(entry)
    }

    /// Like [`Self::was_removed`], but forgets the removal: if a later read finds the value, it is valid.
    pub(in crate::engine) fn take_removal(&self, entry: &Entry) -> bool {
        let old = &mut self.shared.lock().old;
        let was_removed = old.was_removed(entry);
        old.removed
            .retain(|id| Some(*id) != entry.meta().redis_id());
        was_removed
    }
}
