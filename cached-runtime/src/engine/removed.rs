//! Counts what leaves memory, by cause.

use super::Engine;
use crate::base::clock;
use crate::base::policy::Capacity;
use crate::model::{Entry, Meta, Removal};
use crate::store::Removed;

impl Engine {
    #[inline]
    pub(super) fn count_removed(&self, removed: &Removed) {
        let counters = &self.counters;
        // A value with a mark was counted when it got that.
        let is_uncounted = |entry: &&Entry| !entry.meta().is_marked();
        let evicted = removed.evicted.iter().map(|it| &it.0).filter(is_uncounted);
        counters.count_removed(Removal::Evicted, evicted.count());
        for entry in removed.deleted.iter().filter(is_uncounted) {
            counters.count_removed(self.why_ended(entry.meta()).unwrap_or(Removal::Key), 1);
        }
        let replaced = removed.replaced.as_ref().filter(is_uncounted);
        if let Some(cause) = replaced.and_then(|it| self.why_ended(it.meta())) {
            counters.count_removed(cause, 1);
        }
        if removed.lacked_bytes && self.spec.policy.capacity.is_default() {
            self.warn_of_bytes();
        }
    }

    /// What had ended a value before it was removed, if anything had.
    pub(super) fn why_ended(&self, meta: &Meta) -> Option<Removal> {
        let policy = &self.spec.policy;
        let (fresh_until, idle_until) = (
            meta.life().fresh_until(),
            policy.idle_until(|| meta.last_read()),
        );
        if !meta.is_valid() {
            Some(if meta.tags().are_valid() {
                Removal::Dependency
            } else {
                Removal::Tag
            })
        } else if clock::now() < fresh_until.min(idle_until) {
            None
        } else if idle_until < fresh_until {
            Some(Removal::Idle)
        } else if meta.is_ended_by_gap() {
            Some(Removal::Gap)
        } else if meta.life().end < meta.life().expires {
            Some(self.cause_of_lag(meta))
        } else {
            Some(Removal::Expired)
        }
    }

    fn warn_of_bytes(&self) {
        self.warned_of_bytes.call_once(|| {
            tracing::warn!(
                function = &*self.spec.name,
                "the values in memory take about 256 MiB, which is the default limit, so some are \
                 evicted (never below {} entries); to choose the limit, give `capacity`, such as \
                 `capacity = \"1GiB\"`",
                Capacity::FEWEST_ENTRIES
            );
        });
    }
}
