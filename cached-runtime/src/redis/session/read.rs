//! Gets a value out of Redis: without a script if that is likely to work, and checked and decoded.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cached_redis::Value;

use super::Session;
use crate::base::clock::{self, Time};
use crate::base::policy::Life;
use crate::model::Entry;
use crate::model::clashes::Clashes;
use crate::model::tokens::Dependencies;
use crate::redis::dependencies::Reader;
use crate::redis::format::{DependencyList, Meta, hex, millis};
use crate::redis::net::{Deadline, Fault, LARGE, Lane, Request};
use crate::tier::{Claim, Want};

/// After this many hits in a row, a plain read goes first. It costs Redis a fraction of a script,
/// and a miss one more round trip.
const STREAK: u8 = 4;
/// The streak of a function that has large values. A plain read cannot refuse one, which would hold
/// up the reads behind it.
const HAS_LARGE_VALUES: u8 = u8::MAX;

/// A value as Redis gave it.
pub(super) struct Found {
    pub(super) meta: Vec<u8>,
    /// `None` if it is over the size limit.
    pub(super) value: Option<Vec<u8>>,
    /// A `deps` field, which may be another value's.
    pub(super) dependencies: Option<Vec<u8>>,
    /// The time by Redis's clock, and a time by ours that is not after it.
    pub(super) at: (u64, Time),
}

impl Session {
    pub(super) fn expects_hit(&self) -> bool {
        self.counters.redis_streak.load(Relaxed) == STREAK
    }

    pub(super) fn note_outcome(&self, is_hit: bool) {
        let next = |streak: u8| {
            let next = if is_hit {
                streak.min(STREAK - 1) + 1
            } else {
                0
            };
            (streak != HAS_LARGE_VALUES && next != streak).then_some(next)
        };
        let _ = (self.counters.redis_streak).fetch_update(Relaxed, Relaxed, next);
    }

    pub(super) fn expect_large_values(&self) {
        self.counters.redis_streak.store(HAS_LARGE_VALUES, Relaxed);
    }

    /// Reads the usual value with a plain command, and gives it if it is what the caller wants.
    pub(super) async fn read(
        &self,
        want: Want,
        deadline: &Deadline,
    ) -> Result<Option<Found>, Fault> {
        if want.claim == Claim::Force
            || self.counters.redis_streak.load(Relaxed) == HAS_LARGE_VALUES
        {
            return Ok(None);
        }
        let found = self.read_copy(self.lane, "", deadline).await?;
        Ok(found.filter(
            |Found {
                 meta, at: (now, _), ..
             }| {
                Meta::parse(meta).is_some_and(|meta| {
                    now + 1 < meta.expires.saturating_add(millis(want.stale))
                        && meta.end.is_none_or(|end| now + 1 < end)
                        && now.saturating_sub(meta.born) < millis(want.younger_than)
                        && want.other_than != Some(meta.id)
                        && self.is_ours(&meta)
                })
            },
        ))
    }

    /// Whether a value was loaded for this variant of the key. One of an earlier release does not say,
    /// and is trusted until the function has had a clash.
    fn is_ours(&self, meta: &Meta<'_>) -> bool {
        meta.witness == self.witness.as_deref()
            || (meta.fields.is_none() && !self.counters.clashes.has_had_one())
    }

    /// The large value that has this `meta`, unless it has gone meanwhile.
    pub(super) async fn read_large(
        &self,
        meta: &[u8],
        deadline: &Deadline,
    ) -> Result<Option<Found>, Fault> {
        self.expect_large_values();
        for copy in ["", "2"] {
            let found = self.read_copy(Lane::Bulk, copy, deadline).await?;
            if let Some(found) = found.filter(|found| found.meta == meta) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    async fn read_copy(
        &self,
        lane: Lane,
        copy: &str,
        deadline: &Deadline,
    ) -> Result<Option<Found>, Fault> {
        let (router, mut request) = (&self.fleet.router, Request::new(("HMGET", &self.hash)));
        for field in ["meta", "value", "deps"] {
            request.push(&[&*self.fields, field, copy].map(str::as_bytes));
        }
        let reply = router.send(lane, &self.hash, request, deadline).await?;
        let (ours, now) = (clock::now(), reply.link.clock.latest());
        let Value::Array(fields) = reply.value else {
            return Ok(None);
        };
        let Ok(
            [
                Value::BulkString(meta),
                Value::BulkString(value),
                dependencies,
            ],
        ) = <[Value; 3]>::try_from(fields)
        else {
            return Ok(None);
        };
        if value.len() > LARGE {
            self.expect_large_values();
        }
        Ok(Some(Found {
            meta,
            value: Some(value),
            dependencies: match dependencies {
                Value::BulkString(field) => Some(field),
                _ => None,
            },
            at: (now, ours),
        }))
    }

    /// Whether one of the tags has been invalidated since `theirs` was stamped. Our own stamp may be
    /// the older one, so on a difference it is read again first.
    pub(super) async fn has_invalidated_tag(
        &mut self,
        theirs: &str,
        deadline: &Deadline,
    ) -> Result<bool, Fault> {
        if !self
            .stamp
            .as_ref()
            .is_some_and(|ours| ours.has_tags_of(theirs) && ours.text != theirs)
        {
            return Ok(false);
        }
        self.stamp = Box::pin(self.read_stamp(deadline)).await?;
        Ok(self.stamp_text() != theirs)
    }

    /// Checks and decodes a value. If it is unusable, later looks tell Redis to skip it.
    pub(super) async fn open(
        &mut self,
        found: &Found,
        want: Want,
        deadline: &Deadline,
    ) -> Result<Option<Entry>, Fault> {
        let meta = Meta::parse(&found.meta).ok_or_else(Fault::unexpected)?;
        let name = |ids: &mut String| *ids += &format!("{} ", hex(meta.id));
        if self.has_invalidated_tag(meta.stamp, deadline).await? {
            name(&mut self.invalidated);
            return Ok(None);
        }
        if !self.is_ours(&meta) {
            name(&mut self.unreadable);
            return Ok(None);
        }
        // Other tags than ours are another build's, whose invalidations we could not follow.
        let bytes = found
            .value
            .as_ref()
            .filter(|_| self.stamp_text() == meta.stamp);
        let field = found
            .dependencies
            .as_ref()
            .filter(|field| DependencyList::is_of(field, meta.id));
        let list = field.map(|field| DependencyList::parse(field));
        let mut dependencies = Dependencies::default();
        if let Some(Some(list)) = &list {
            let reader = Reader {
                registry: &self.registry,
                began: self.look_began,
                lane: self.lane,
                deadline,
            };
            let Some(live) = Box::pin(self.fleet.adopt(list, &reader)).await? else {
                name(&mut self.invalidated);
                return Ok(None);
            };
            dependencies = live;
        }
        if meta.witness != self.witness.as_deref() {
            let trust = [Clashes::none_yet(&self.spec)];
            dependencies = dependencies.and(trust, self.look_began.0, &self.registry);
        }
        let bytes = bytes.filter(|_| !matches!(list, Some(None)));
        let (hooks, limits) = (&self.spec.hooks, self.fleet.limits);
        let decode = |bytes: &Vec<u8>| self.codec().read(bytes, meta.fields, hooks.traits, limits);
        let Some(mut entry) = bytes.and_then(decode) else {
            name(&mut self.unreadable);
            self.count_bad_entry();
            return Ok(None);
        };
        // Redis's clock is rounded down, so a millisecond is taken off.
        // It may also have stepped forward since it was last read.
        let (now, ours) = (found.at.0.max(meta.born), found.at.1);
        let local = |time: u64| {
            let [ahead, behind] = [time.saturating_sub(now + 1), (now + 1).saturating_sub(time)];
            ours + Duration::from_millis(ahead) - Duration::from_millis(behind)
        };
        // The writer may be a build with a longer ttl.
        let is_none = hooks.is_none.is_some_and(|is_none| is_none(entry.erased()));
        let longest = self.spec.policy.draw_ttl(Some(self.ttl), is_none, || 1.0);
        let ttl = meta.ttl.unwrap_or(meta.expires.saturating_sub(meta.born));
        let expires = meta.born.saturating_add(ttl.min(millis(longest)));
        let life = Life {
            born: local(meta.born),
            expires: local(expires),
            end: meta.end.map_or(Time::NEVER, local),
            load_time: meta.load_time.as_secs_f32(),
        };
        entry.meta_mut().set_life(life, &self.spec.policy);
        entry.meta_mut().set_redis_id(meta.id);
        entry.meta_mut().set_dependencies(dependencies);
        if expires < meta.expires && now + 1 >= expires.saturating_add(millis(want.stale)) {
            name(&mut self.invalidated);
            self.expired = Some(entry);
            return Ok(None);
        }
        Ok(Some(entry))
    }

    pub(super) fn count_bad_entry(&self) {
        if self.counters.bad_entries.add_one() {
            tracing::warn!(
                function = &*self.spec.name,
                "an entry in Redis cannot be read as this build's type, and is loaded again; that is normal after a deploy that changes the type"
            );
        }
    }
}
