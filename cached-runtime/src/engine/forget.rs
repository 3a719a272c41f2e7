//! What an invalidation does to this process's memory, wherever it came from. `at` is when it was
//! made, from which `stale_if_invalidated` counts.

use std::sync::Arc;

use super::{Engine, Locked, State};
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::model::tokens::EarlyEnd;
use crate::model::{Entry, Meta, Removal};

impl State {
    fn revoke_value(&mut self, key: &Key, id: Option<u64>) {
        self.changes += 1;
        self.flights.of(key).iter().for_each(|it| it.revoke_old(id));
    }

    fn invalidate_all(&mut self) {
        self.changes += 1;
        self.flights.detach_all();
        self.failures.clear();
    }
}

impl Engine {
    /// Removes a key's value for good. Its flights go on, but will not serve that value.
    pub(super) fn drop_value(&self, locked: &mut Locked<'_>, key: &Key) {
        locked.remove(key);
        locked.state().revoke_value(key, None);
    }

    /// Invalidates a key's value if it has this id in Redis, or in any case if `id` is `None`. The value is
    /// removed, or marked under `stale_if_invalidated`. The key's flights go on, but will not serve it.
    pub(super) fn invalidate_value(
        &self,
        locked: &mut Locked<'_>,
        key: &Key,
        id: Option<u64>,
        at: Time,
    ) {
        let is_meant = |entry: &&Entry| id.is_none() || entry.meta().redis_id() == id;
        match locked.get(key).filter(is_meant) {
            Some(entry) if self.keeps_invalidated() => {
                self.mark_invalidated(entry.meta(), Removal::Key, at)
            }
            Some(_) => locked.remove(key),
            None => {}
        }
        locked.state().revoke_value(key, id);
    }

    pub(super) fn invalidate_key(&self, locked: &mut Locked<'_>, key: &Key, at: Time) {
        self.invalidate_value(locked, key, None, at);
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

    pub(crate) fn forget_key(self: &Arc<Self>, key: &Key, at: Time) {
        self.change(key, |locked| self.invalidate_key(locked, key, at));
    }

    pub(crate) fn forget_value(self: &Arc<Self>, key: &Key, id: Option<u64>, at: Time) {
        self.change(key, |locked| self.invalidate_value(locked, key, id, at));
    }

    pub(crate) fn forget_all(self: &Arc<Self>, at: Time) {
        if !self.keeps_invalidated() || self.rule().off {
            return self.clear();
        }
        for mut locked in self.store.shards() {
            locked.state().invalidate_all();
            for entry in locked.entries() {
                self.mark_invalidated(entry.meta(), Removal::Function, at);
            }
            self.unlock(locked);
        }
    }

    /// Removes every value, also those that `stale_if_invalidated` would keep.
    pub(crate) fn clear(self: &Arc<Self>) {
        let mut failures = Vec::new();
        let entries = self.store.clear(|state| {
            state.invalidate_all();
            failures.extend(state.failures.take_forgotten(&self.kept_failures));
        });
        self.counters.count_removed(Removal::Function, entries);
        self.wake_sweeper();
    }

    /// Ends every value by `deadline`, because invalidations may have been missed. [`Self::keep`]
    /// does the same to values that are still being loaded.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn end_all_by(self: &Arc<Self>, deadline: Time) {
        for mut locked in self.store.shards() {
            let state = locked.state();
            state.changes += 1;
            state.failures.clear();
            for entry in locked.entries() {
                self.end_at_random(entry.meta(), deadline);
                self.schedule_sweep(entry.meta());
            }
            self.unlock(locked);
        }
    }

    /// Ends a value at a random time before `deadline`, so that reloads do not all come at once. An end
    /// that is already before `deadline` stays, or repeated gaps in the log would keep moving it earlier.
    pub(super) fn end_at_random(&self, meta: &Meta, deadline: Time) {
        if meta.life().end > deadline {
            meta.end_by(EarlyEnd {
                at: deadline - (deadline - clock::now()).mul_f64(self.env.draw()),
                limit: deadline,
            });
        }
    }
}
