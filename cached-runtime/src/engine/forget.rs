//! What an invalidation does to this process's memory, wherever it came from.

use std::sync::Arc;

use super::{Engine, Locked};
use crate::base::key::Key;

impl Engine {
    /// Removes a key's value if it has this id in Redis, or with `None` whichever it is. Its flights
    /// go on, but will not serve that value.
    pub(super) fn drop_value(locked: &mut Locked<'_>, key: &Key, id: Option<u64>) {
        if id.is_none() || locked.get(key).is_some_and(|e| e.meta().redis_id() == id) {
            locked.remove(key);
        }
        let state = locked.state();
        state.changes += 1;
        state.flights.of(key).iter().for_each(|f| f.revoke_old(id));
    }

    pub(super) fn drop_key(locked: &mut Locked<'_>, key: &Key) {
        Self::drop_value(locked, key, None);
        let state = locked.state();
        state.flights.detach(key);
        state.failures.remove(key);
    }

    /// Changes the store. What that removes is freed with its lot, or by the sweeper.
    pub(super) fn change<T>(
        self: &Arc<Self>,
        key: &Key,
        change: impl FnOnce(&mut Locked<'_>) -> T,
    ) -> T {
        let mut locked = self.store.lock(key);
        let result = change(&mut locked);
        self.unlock(locked);
        result
    }

    pub(crate) fn forget_key(self: &Arc<Self>, key: &Key) {
        self.change(key, |locked| Self::drop_key(locked, key));
    }

    pub(crate) fn forget_value(self: &Arc<Self>, key: &Key, id: Option<u64>) {
        self.change(key, |locked| Self::drop_value(locked, key, id));
    }

    pub(crate) fn forget_all(self: &Arc<Self>) {
        let mut locked = self.store.lock_all();
        locked.clear();
        let state = locked.state();
        state.changes += 1;
        state.flights.detach_all();
        state.failures.clear();
        self.unlock(locked);
    }

    /// Marks everything for a recheck, because invalidations may have been missed.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn doubt_all(&self) {
        const CHUNK: u32 = 4096;
        // The flights first, so that a value which lands during the scan is marked as it lands.
        let mut locked = self.store.lock_all();
        locked.state().changes += 1;
        locked.state().flights.attached().for_each(|f| f.doubt());
        let slots = locked.slots();
        drop(locked);
        for start in (0..slots).step_by(CHUNK as usize).rev() {
            let locked = self.store.lock_all();
            let entries = (start..start.saturating_add(CHUNK)).map_while(|slot| locked.at(slot));
            entries.for_each(|entry| entry.meta().doubt());
        }
    }
}
