//! What is known of a value.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU64};

use once_cell::race::OnceBox;

use super::status::Status;
use super::usage::Usage;
use crate::base::clock::{self, COARSE_LAG, SharedTime, Time};
use crate::base::key::{Key, StoredKey};
use crate::base::policy::{Life, Policy};
use crate::model::tokens::{self, Dependencies, EarlyEnd, Tags};

/// As `tags_checked`, it is later than every epoch.
const NO_TAGS: i32 = -1;

/// Each byte here is paid for every entry, so what only some need goes in [`Rare`].
pub(crate) struct Meta {
    pub(crate) key: StoredKey,
    born: Time,
    expires: Time,
    status: Status,
    /// A copy of [`Rare::tags_checked`] that stops at the largest number that fits.
    tags_checked: AtomicI32,
    pub(crate) usage: Usage,
    rare: OnceBox<Rare>,
}

/// What most entries do without.
struct Rare {
    fixed: Fixed,
    /// The [epoch](tokens::epoch) in which the tags and dependencies were last found valid.
    tags_checked: AtomicU64,
    /// No background refresh starts before this time.
    paused_until: SharedTime,
    /// The loads that have failed since this value was stored.
    failures: AtomicU8,
    /// See [`Life::end`].
    end: SharedTime,
    /// See [`EarlyEnd::limit`].
    end_limit: SharedTime,
    /// See [`Meta::mark`].
    marked_at: SharedTime,
    /// Kept only under `idle`.
    last_read: SharedTime,
}

/// The part of [`Rare`] that does not change once the entry is shared.
#[derive(Clone, Default)]
struct Fixed {
    redis_id: Option<u64>,
    tags: Tags,
    dependencies: Dependencies,
    load_time: f32,
}

impl Rare {
    fn new(fixed: Fixed, end: EarlyEnd, last_read: Time) -> Box<Self> {
        Box::new(Self {
            fixed,
            tags_checked: AtomicU64::new(0),
            paused_until: SharedTime::default(),
            failures: AtomicU8::new(0),
            end: SharedTime::new(end.at),
            end_limit: SharedTime::new(end.limit),
            marked_at: SharedTime::new(Time::NEVER),
            last_read: SharedTime::new(last_read),
        })
    }
}

impl Meta {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            key: StoredKey::new(Key::UNKNOWN),
            born: Time::ZERO,
            expires: Time::ZERO,
            status: Status::default(),
            tags_checked: AtomicI32::new(NO_TAGS),
            usage: Usage::default(),
            rare: OnceBox::new(),
        }
    }

    fn rare_or_default(&self) -> &Rare {
        (self.rare).get_or_init(|| Rare::new(Fixed::default(), Time::NEVER.into(), Time::ZERO))
    }

    #[inline]
    fn fixed(&self) -> Option<&Fixed> {
        Some(&self.rare.get()?.fixed)
    }

    /// A `OnceBox` is half the size of a `OnceLock`, but lends nothing mutably, so it is replaced.
    fn change_fixed(&mut self, change: impl FnOnce(&mut Fixed)) {
        let mut fixed = self.fixed().cloned().unwrap_or_default();
        change(&mut fixed);
        self.rare = OnceBox::with_value(Rare::new(fixed, self.early_end(), self.last_read()));
    }

    /// The bytes that it takes beside its own, without the tokens, which values share.
    #[inline]
    pub(crate) fn heap_size(&self) -> usize {
        self.key.heap_size() + self.rare.get().map_or(0, size_of_val)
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
            end: self.rare.get().map_or(Time::NEVER, |rare| rare.end.get()),
            load_time: self.fixed().map_or(0.0, |fixed| fixed.load_time),
        }
    }

    #[inline]
    pub(crate) fn set_life(&mut self, life: Life, policy: &Policy) {
        (self.born, self.expires) = (life.born, life.expires);
        if policy.beta > 0.0 || policy.distributed || !policy.stale_if_invalidated.is_zero() {
            self.change_fixed(|fixed| fixed.load_time = life.load_time);
        }
        if policy.idle.is_some() {
            self.set_last_read(clock::now());
        }
        self.status.set_deadline(policy.hit_deadline(life));
        self.end_by(life.end.into());
    }

    /// Gives the value an [early end](Life::end), unless it has an earlier one. It comes after
    /// [`Self::set_life`], and others may be reading the entry.
    #[inline]
    pub(crate) fn end_by(&self, end: EarlyEnd) {
        if end.at != Time::NEVER {
            let rare = self.rare_or_default();
            rare.end_limit.lower_to(end.limit);
            rare.end.lower_to(end.at);
            self.status.lower_deadline(end.at - COARSE_LAG);
            // Values that are made from this one inherit the end, so it is no longer plain.
            let _ = (self.tags_checked).compare_exchange(NO_TAGS, 0, Relaxed, Relaxed);
        }
    }

    /// It is at [`Time::NEVER`] if the value has none.
    pub(crate) fn early_end(&self) -> EarlyEnd {
        (self.rare.get()).map_or(Time::NEVER.into(), |rare| EarlyEnd {
            at: rare.end.get(),
            limit: rare.end_limit.get(),
        })
    }

    /// Whether a gap in the log ends the value before its ttl does.
    pub(crate) fn is_ended_by_gap(&self) -> bool {
        let end = self.early_end();
        end.at < end.limit.min(self.expires)
    }

    pub(crate) fn last_read(&self) -> Time {
        (self.rare.get()).map_or(Time::ZERO, |rare| rare.last_read.get())
    }

    pub(crate) fn set_last_read(&self, time: Time) {
        self.rare_or_default().last_read.set(time);
    }

    #[inline]
    pub(crate) fn set_tags(&mut self, tags: &Tags) {
        if !tags.is_empty() {
            self.change_fixed(|fixed| fixed.tags = tags.clone());
            *self.tags_checked.get_mut() = 0;
        }
    }

    #[inline]
    pub(crate) fn set_dependencies(&mut self, dependencies: Dependencies) {
        if !dependencies.is_empty() {
            self.change_fixed(|fixed| fixed.dependencies = dependencies);
            *self.tags_checked.get_mut() = 0;
        }
    }

    pub(crate) fn tags(&self) -> Tags {
        self.fixed().map(|it| it.tags.clone()).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn dependencies(&self) -> &Dependencies {
        (self.fixed()).map_or(Dependencies::NONE, |it| &it.dependencies)
    }

    /// Whether anything but its own key or function can invalidate it.
    #[inline]
    pub(crate) fn has_tokens(&self) -> bool {
        (self.fixed()).is_some_and(|it| !(it.tags.is_empty() && it.dependencies.is_empty()))
    }

    /// Whether a value that is made from this one inherits nothing from it.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.tags_checked.load(Relaxed) == NO_TAGS
    }

    /// The id of this value in Redis, if it is there.
    pub(crate) fn redis_id(&self) -> Option<u64> {
        self.fixed()?.redis_id
    }

    #[cfg(feature = "redis")]
    pub(crate) fn set_redis_id(&mut self, id: u64) {
        self.change_fixed(|fixed| fixed.redis_id = Some(id));
    }

    /// No background refresh starts before this time.
    pub(crate) fn refresh_after(&self) -> Time {
        match self.status.is_refreshing() {
            false => (self.rare.get()).map_or(Time::ZERO, |rare| rare.paused_until.get()),
            true => Time::NEVER,
        }
    }

    pub(crate) fn set_refresh_after(&self, time: Time) {
        // Every refresh comes this way, and a flag spares it an allocation.
        if time != Time::NEVER {
            self.rare_or_default().paused_until.set(time);
        }
        self.status.set_refreshing(time == Time::NEVER);
    }

    /// Counts a failed load, and says how many came before it since this value landed.
    pub(crate) fn count_failure(&self) -> u8 {
        let failures = &self.rare_or_default().failures;
        failures.swap(failures.load(Relaxed).saturating_add(1), Relaxed)
    }

    /// Whether the value can be served with no further thought.
    #[inline(always)]
    pub(crate) fn is_surely_fresh(&self, coarse_now: Time) -> bool {
        self.status.is_surely_fresh(coarse_now) && self.copy_covers(tokens::epoch())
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
        (self.rare.get()).map_or(0, |rare| rare.tags_checked.load(Acquire))
    }

    /// Invalidates a value that stays in memory, and was still current at `time`. Says whether this
    /// call was the first.
    pub(crate) fn mark(&self, time: Time) -> bool {
        self.rare_or_default().marked_at.lower_to(time);
        self.status.mark()
    }

    #[inline]
    pub(crate) fn is_marked(&self) -> bool {
        self.status.is_marked()
    }

    /// The time of its mark, or else when the first of its tags and dependencies was invalidated.
    pub(crate) fn invalidated_at(&self) -> Option<Time> {
        let rare = (!self.is_valid()).then(|| self.rare.get())??;
        if self.is_marked() {
            return Some(rare.marked_at.get());
        }
        let Fixed {
            tags, dependencies, ..
        } = &rare.fixed;
        (tags
            .invalidated_at()
            .into_iter()
            .chain(dependencies.invalidated_at()))
        .min()
    }

    /// Whether it has no mark, and none of its tags or dependencies has been invalidated.
    #[inline]
    pub(crate) fn is_valid(&self) -> bool {
        !self.is_marked() && self.is_valid_in(tokens::epoch())
    }

    #[inline]
    pub(super) fn is_valid_in(&self, epoch: u64) -> bool {
        if self.was_checked_in(epoch) {
            return true;
        }
        let Some(rare) = self.rare.get() else {
            return true;
        };
        let are_valid = rare.fixed.tags.are_valid() && rare.fixed.dependencies.are_valid();
        if are_valid {
            rare.tags_checked.fetch_max(epoch, Relaxed);
            let copy = epoch.try_into().unwrap_or(i32::MAX);
            self.tags_checked.fetch_max(copy, Relaxed);
        }
        are_valid
    }

    pub(crate) fn is_fresh(&self) -> bool {
        clock::now() < self.life().fresh_until() && self.is_valid()
    }
}
