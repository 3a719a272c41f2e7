//! What an invalidation does to this process's memory, wherever it came from.

use std::sync::Arc;

use super::{Engine, Locked};
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::model::{Meta, Removal};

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

    /// Changes a key's shard, and drops what that removes once the lock is released.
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
        let mut failures = Vec::new();
        let entries = self.store.clear(|state| {
            state.changes += 1;
            state.flights.detach_all();
            state.failures.clear();
            failures.extend(state.failures.take_forgotten(&self.kept_failures));
        });
        self.counters.count_removed(Removal::Function, entries);
        self.wake_sweeper();
    }

    /// Ends every value by `deadline`, because invalidations may have been missed. [`Self::keep`]
    /// does the same to those that are on their way.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn end_all_by(self: &Arc<Self>, deadline: Time) {
        for mut locked in self.store.shards() {
            let state = locked.state();
            state.changes += 1;
            state.failures.clear();
            for entry in locked.entries() {
                self.end_at_random(entry.meta(), deadline);
                self.watch(entry.meta());
            }
            self.unlock(locked);
        }
    }

    /// Spreads the ends until `deadline`, so that the reloads do not come at once. An end that is
    /// soon enough stays, or a run of gaps would draw all of them ever closer.
    pub(super) fn end_at_random(&self, meta: &Meta, deadline: Time) {
        if meta.life().end > deadline {
            meta.end_after_gap(deadline - (deadline - clock::now()).mul_f64(self.env.draw()));
        }
    }
}
