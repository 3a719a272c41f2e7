//! A value's life in an engine: how it is readied and kept, and how long it is of use.

use std::time::Duration;

use super::{Engine, Locked};
use crate::base::clock::{self, Time};
use crate::base::key::{Key, StoredKey};
use crate::base::policy::{LONGEST_PROVISIONAL, Life, provisional_ttl};
use crate::model::tokens::{Dependencies, Moment, Tags};
use crate::model::{Entry, Meta};
use crate::store::Weight;

/// How a new value was made.
pub(super) struct Making {
    /// Its call's own.
    pub(super) ttl: Option<Duration>,
    pub(super) born: Time,
    pub(super) load_time: Duration,
    pub(super) dependencies: Dependencies,
}

impl Engine {
    /// `old`, if it may still be served for a load that fails or is overdue.
    pub(super) fn usable_old(&self, old: Option<Entry>) -> Option<Entry> {
        old.filter(|old| {
            let life = old.meta().life();
            self.spec.policy.is_usable(life, clock::now()) && self.allows(life)
        })
    }

    pub(super) fn is_fresh(&self, meta: &Meta) -> bool {
        meta.is_fresh() && self.allows(meta.life()) && !self.is_idle(meta)
    }

    /// When a value is of no more use. One that was made from a fallback stays for 10 s after it has
    /// expired, so that the next load can count consecutive fallbacks.
    #[inline]
    pub(super) fn end_of(&self, meta: &Meta) -> Time {
        let is_provisional = meta.dependencies().marks().provisional > 0;
        let linger = if is_provisional {
            LONGEST_PROVISIONAL
        } else {
            Duration::ZERO
        };
        let life = meta.life();
        let mut end = (self.spec.policy.useful_until(life)).max(life.fresh_until() + linger);
        if self.keeps_invalidated() {
            let until = self.stale_if_invalidated_until(meta);
            end = if meta.is_valid() {
                end.max(until)
            } else {
                until
            };
        }
        end.min(self.spec.policy.idle_until(|| meta.last_read()))
    }

    /// Whether nobody has read a value for `idle`.
    #[inline]
    pub(super) fn is_idle(&self, meta: &Meta) -> bool {
        let until = self.spec.policy.idle_until(|| meta.last_read());
        until != Time::NEVER && until <= clock::now()
    }

    /// Starts a value's `idle` time again.
    pub(super) fn note_read(&self, meta: &Meta, now: Time) {
        if now - meta.last_read() >= self.spec.policy.idle_precision() {
            meta.set_last_read(now);
        }
    }

    /// In Redis each instantiation of a generic function has a key of its own, which an invalidation
    /// cannot list. So such a value depends on the names that they have in common. So does a value in
    /// a bypass, whose caches an invalidation does not visit.
    pub(super) fn with_own_names(
        &self,
        dependencies: &Dependencies,
        key: &Key,
        since: Moment,
    ) -> Dependencies {
        let is_generic_in_redis = self.spec.generic_value.is_some() && self.spec.policy.distributed;
        match is_generic_in_redis || self.bypass.is_some() {
            true => dependencies.and(self.spec.names(key), since, &self.env.tags),
            false => dependencies.clone(),
        }
    }

    /// Stores a value, which was first asked for at `since`.
    #[inline]
    pub(super) fn keep(
        &self,
        locked: &mut Locked<'_>,
        key: &Key,
        entry: &Entry,
        weight: Weight,
        since: Moment,
    ) {
        if self.rule().off {
            return;
        }
        if let Some(deadline) = self.env.tags.gap_after(since) {
            self.end_at_random(entry.meta(), deadline);
        }
        locked.insert(key, entry, weight);
        locked.state().failures.remove(key);
        self.schedule_sweep(entry.meta());
    }

    #[inline]
    pub(super) fn set_key(&self, meta: &mut Meta, key: &Key, tags: &Tags) {
        meta.key = StoredKey::new(self.register_variant(key).into_owned());
        meta.set_tags(tags);
    }

    /// Fills in a value that has just been made, draws its ttl, and gives its weight.
    #[inline]
    pub(super) fn prepare(
        &self,
        entry: &mut Entry,
        key: &Key,
        tags: &Tags,
        making: Making,
    ) -> Weight {
        let Making {
            ttl,
            born,
            load_time,
            dependencies,
        } = making;
        let (policy, hooks) = (&self.spec.policy, &self.spec.hooks);
        let is_none = hooks.is_none.is_some_and(|is_none| is_none(entry.erased()));
        let cap = hooks.ttl_cap(entry.erased());
        let ttl = policy.draw_ttl(ttl, is_none, || self.env.draw());
        let marks = dependencies.marks();
        let provisional = provisional_ttl(marks.provisional);
        // An old value that stood in for a failed load may pass on an end that is already over. Ignore
        // that end: the short provisional ttl limits this value instead.
        let end = marks
            .end
            .filter(|end| provisional.is_none() || end.at > born);
        let cap = cap.into_iter().chain(provisional).min();
        let life = Life {
            born,
            expires: born + ttl.min(cap.unwrap_or(ttl)),
            end: Time::NEVER,
            load_time: load_time.as_secs_f32(),
        };
        let meta = entry.meta_mut();
        self.set_key(meta, key, tags);
        meta.set_dependencies(dependencies);
        meta.set_life(life, policy);
        end.into_iter().for_each(|end| meta.end_by(end));
        self.weigh(entry)
    }

    #[inline]
    pub(super) fn weigh(&self, entry: &Entry) -> Weight {
        let (hooks, value) = (&self.spec.hooks, entry.erased());
        let units = hooks.weigher.as_ref().and_then(|weigh| weigh(value));
        let estimate = hooks.size.as_ref().filter(|_| hooks.weigher.is_none());
        let size = estimate.and_then(|size| size(value));
        Weight {
            units: units.unwrap_or(1).max(1),
            bytes: size.unwrap_or(0).saturating_add(entry.meta().heap_size()),
        }
    }
}
