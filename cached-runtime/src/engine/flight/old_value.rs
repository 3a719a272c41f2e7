//! The value that a flight replaces, and what is invalidated while it runs.

use super::{Flight, State};
use crate::model::Entry;

impl State {
    fn distrusts(&self, entry: &Entry) -> bool {
        let id = entry.meta().redis_id();
        id.is_some_and(|id| self.distrusted.contains(&id))
    }
}

impl Flight {
    /// The value that is being replaced, unless it has been invalidated.
    pub(in crate::engine) fn old(&self) -> Option<Entry> {
        let state = self.state.lock();
        let old = state.old.as_ref().filter(|_| !state.old_revoked);
        old.filter(|old| old.meta().tags_hold()).cloned()
    }

    /// Keeps `entry` as the old value if it lasts longer than the present one.
    pub(in crate::engine) fn offer_old(&self, entry: Entry) {
        let expires = |entry: &Entry| entry.meta().life().fresh_until();
        let mut state = self.state.lock();
        let lasts_longer = (state.old.as_ref()).is_none_or(|old| expires(old) < expires(&entry));
        if lasts_longer && !state.distrusts(&entry) {
            let _replaced = state.old.replace(entry);
            drop(state);
        }
    }

    pub(in crate::engine) fn revoke_old(&self, id: Option<u64>) {
        let mut state = self.state.lock();
        let old_id = state.old.as_ref().and_then(|old| old.meta().redis_id());
        state.old_revoked |= id.is_none() || old_id == id;
        if let Some(id) = id.filter(|id| !state.distrusted.contains(id)) {
            state.distrusted.push(id);
        }
    }

    /// Whether a landing value may be stored.
    #[inline]
    pub(in crate::engine) fn vet(&self, entry: &Entry) -> bool {
        !self.state.lock().distrusts(entry)
    }

    /// Whether a value from Redis was removed while it was on its way. It says so once: a look that
    /// begins now and finds it again is to be believed.
    pub(in crate::engine) fn take_distrust(&self, entry: &Entry) -> bool {
        let mut state = self.state.lock();
        let distrusts = state.distrusts(entry);
        state
            .distrusted
            .retain(|id| Some(*id) != entry.meta().redis_id());
        distrusts
    }
}
