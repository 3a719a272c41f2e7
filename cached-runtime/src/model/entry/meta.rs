//! What is known of a value.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU32, AtomicU64};

use super::link::{Kind, Link};
use super::status::Status;
use super::usage::Usage;
use crate::base::clock::{self, COARSE_LAG, SharedTime, Time};
use crate::base::key::StoredKey;
use crate::base::policy::{Life, Policy};
use crate::model::tokens::{self, Dependencies, Tags};

/// As `tags_checked`, it is later than every epoch.
const NO_TAGS: i32 = -1;

/// What a hit reads comes last, next to the value. Each byte here is paid for every entry, so what
/// only some need goes in [`Rare`].
#[repr(C)]
pub(crate) struct Meta {
    pub(super) references: AtomicU32,
    load_time: f32,
    pub(super) link: Link<Rare>,
    born: Time,
    expires: Time,
    pub(crate) usage: Usage,
    /// A copy of [`Rare::tags_checked`] that stops at the largest number that fits.
    tags_checked: AtomicI32,
    status: Status,
    pub(crate) key: StoredKey,
}

/// What most entries do without.
pub(super) struct Rare {
    redis_id: Option<u64>,
    tags: Tags,
    dependencies: Dependencies,
    /// The tag epoch in which the tags were last seen alive.
    tags_checked: AtomicU64,
    paused_until: SharedTime,
    failures: AtomicU8,
    /// See [`Life::end`].
    end: SharedTime,
}

impl Default for Rare {
    fn default() -> Self {
        let (redis_id, tags, dependencies, tags_checked, paused_until, failures) =
            Default::default();
        Self {
            redis_id,
            tags,
            dependencies,
            tags_checked,
            paused_until,
            failures,
            end: SharedTime::new(Time::NEVER),
        }
    }
}

impl Meta {
    #[inline]
    pub(super) fn new(kind: &'static Kind) -> Self {
        Self {
            references: AtomicU32::new(1),
            load_time: 0.0,
            link: Link::new(kind),
            born: Time::ZERO,
            usage: Usage::default(),
            tags_checked: AtomicI32::new(NO_TAGS),
            status: Status::default(),
            expires: Time::ZERO,
            key: StoredKey::UNKNOWN,
        }
    }

    #[inline(always)]
    pub(crate) fn born(&self) -> Time {
        self.born
    }

    #[inline]
    pub(crate) fn life(&self) -> Life {
        Life {
            born: self.born,
            expires: self.expires,
            end: self.link.get().map_or(Time::NEVER, |rare| rare.end.get()),
            load_time: self.load_time,
        }
    }

    #[inline]
    pub(crate) fn set_life(&mut self, life: Life, policy: &Policy) {
        (self.born, self.expires, self.load_time) = (life.born, life.expires, life.load_time);
        self.status.set_quiet_until(policy.quiet_until(life));
        self.end_by(life.end);
    }

    /// Gives the value an [early end](Life::end), unless it has an earlier one. It comes after
    /// [`Self::set_life`], and others may be reading the entry.
    #[inline]
    pub(crate) fn end_by(&self, time: Time) {
        if time != Time::NEVER {
            self.link.get_or_default().end.lower_to(time);
            self.status.lower_deadline(time - COARSE_LAG);
            // Values that are made from this one inherit the end, so it is no longer plain.
            let _ = (self.tags_checked).compare_exchange(NO_TAGS, 0, Relaxed, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn set_tags(&mut self, tags: &Tags) {
        if !tags.is_empty() {
            let rare = self.link.get_mut_or_default();
            rare.tags = tags.clone();
            *rare.tags_checked.get_mut() = 0;
            *self.tags_checked.get_mut() = 0;
        }
    }

    #[inline]
    pub(crate) fn set_dependencies(&mut self, dependencies: Dependencies) {
        if !dependencies.is_empty() {
            let rare = self.link.get_mut_or_default();
            rare.dependencies = dependencies;
            *rare.tags_checked.get_mut() = 0;
            *self.tags_checked.get_mut() = 0;
        }
    }

    pub(crate) fn tags(&self) -> Tags {
        self.link
            .get()
            .map(|rare| rare.tags.clone())
            .unwrap_or_default()
    }

    #[inline]
    pub(crate) fn dependencies(&self) -> &Dependencies {
        self.link
            .get()
            .map_or(Dependencies::NONE, |rare| &rare.dependencies)
    }

    /// Whether a value that is made from this one inherits nothing from it.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.tags_checked.load(Relaxed) == NO_TAGS
    }

    /// The id of this value in Redis, if it is there.
    pub(crate) fn redis_id(&self) -> Option<u64> {
        self.link.get()?.redis_id
    }

    #[cfg(feature = "redis")]
    pub(crate) fn set_redis_id(&mut self, id: u64) {
        self.link.get_mut_or_default().redis_id = Some(id);
    }

    /// No background refresh starts before this time.
    pub(crate) fn refresh_after(&self) -> Time {
        match self.status.is_refreshing() {
            false => (self.link.get()).map_or(Time::ZERO, |rare| rare.paused_until.get()),
            true => Time::NEVER,
        }
    }

    pub(crate) fn set_refresh_after(&self, time: Time) {
        // Every refresh comes this way, and a flag spares it an allocation.
        if time != Time::NEVER {
            self.link.get_or_default().paused_until.set(time);
        }
        self.status.set_refreshing(time == Time::NEVER);
    }

    /// Counts a failed load, and says how many came before it since this value landed.
    pub(crate) fn count_failure(&self) -> u8 {
        let failures = &self.link.get_or_default().failures;
        failures.swap(failures.load(Relaxed).saturating_add(1), Relaxed)
    }

    /// Whether the value can be served with no further thought.
    #[inline(always)]
    pub(crate) fn is_quiet(&self, coarse_now: Time) -> bool {
        self.status.is_quiet(coarse_now) && self.copy_covers(tokens::epoch())
    }

    #[inline(always)]
    fn copy_covers(&self, epoch: u64) -> bool {
        // Widening `NO_TAGS` gives the largest epoch.
        i64::from(self.tags_checked.load(Acquire)) as u64 >= epoch
    }

    #[inline]
    pub(super) fn was_checked_in(&self, epoch: u64) -> bool {
        self.copy_covers(epoch) || self.rare_checked() >= epoch
    }

    #[cold]
    fn rare_checked(&self) -> u64 {
        (self.link.get()).map_or(0, |rare| rare.tags_checked.load(Acquire))
    }

    /// Whether none of the value's tags or dependencies has been invalidated.
    #[inline]
    pub(crate) fn tags_hold(&self) -> bool {
        self.tags_hold_in(tokens::epoch())
    }

    #[inline]
    pub(super) fn tags_hold_in(&self, epoch: u64) -> bool {
        if self.was_checked_in(epoch) {
            return true;
        }
        let Some(rare) = self.link.get() else {
            return true;
        };
        let hold = rare.tags.hold() && rare.dependencies.hold();
        if hold {
            rare.tags_checked.fetch_max(epoch, Relaxed);
            let copy = epoch.try_into().unwrap_or(i32::MAX);
            self.tags_checked.fetch_max(copy, Relaxed);
        }
        hold
    }

    pub(crate) fn is_fresh(&self) -> bool {
        clock::now() < self.life().fresh_until() && self.tags_hold()
    }
}
