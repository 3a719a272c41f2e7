//! What happens to a key outside a flight: `set`, `peek` and the invalidations.
//!
//! Redis hears of a change first and this process second. The other way round, a read in between
//! could bring the old value back from Redis.

use std::slice;
use std::sync::Arc;
use std::time::Duration;

use tracing::{Instrument, info_span};

use super::values::Making;
use super::{Engine, bypass};
use crate::base::Error;
use crate::base::clock;
use crate::base::key::Key;
use crate::model::tokens::{Dependencies, Moment, Tags};
use crate::model::{Entry, Meta};
use crate::tier::{Answer, Audience, Claim, Notice, Want};

impl Engine {
    fn check(&self, key: &Key) -> Result<(), Error> {
        let no_key = || Error::no_key(&self.spec.name);
        key.is_known().then_some(()).ok_or_else(no_key)
    }

    pub(super) fn audience(&self) -> Audience<'_> {
        match self.env.tier() {
            Some(_) => Audience::ALL,
            None => Audience::kin_of(&self.spec),
        }
    }

    pub(crate) async fn set(
        self: Arc<Self>,
        key: Key,
        tags: Vec<String>,
        value: Entry,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        let span = info_span!("cache.set", function = &*self.spec.name);
        self.replace(key, tags, value, ttl).instrument(span).await
    }

    async fn replace(
        self: Arc<Self>,
        key: Key,
        tags: Vec<String>,
        mut entry: Entry,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        self.check(&key)?;
        let key = self.register_variant(&key).into_owned();
        let tags = self.env.tags.take(tags);
        let making = Making {
            ttl,
            born: clock::now(),
            // With no load time, it would never be refreshed early.
            load_time: self.counters.last_load_time(),
            dependencies: Dependencies::default(),
        };
        let weight = self.prepare(&mut entry, &key, &tags, making);
        let life = entry.meta().life();
        let storable = life.expires > life.born && !self.rule().off && !bypass::may_roll_back();
        let store = |entry: &Entry, unless_changed_since: Option<u64>| {
            self.change(&key, |locked| {
                let undisturbed =
                    unless_changed_since.is_none_or(|seen| seen == locked.state().changes);
                self.invalidate_key(locked, &key, clock::now());
                if storable && undisturbed {
                    self.keep(locked, &key, entry, weight, Moment::LATEST);
                }
            });
            let others = self.variants_of(&key).filter(|other| *other != key);
            others.for_each(|other| self.forget_key(&other, clock::now()));
        };
        let (text, others) = (self.spec.key_text(&key), self.audience().except(&self.spec));
        let mut notice = match &self.spec.generic_value {
            Some(value_type) => Notice::Set(text.clone(), value_type.clone()),
            None => Notice::Key(text.clone()),
        };
        let Some(tier) = self.env.tier_for(slice::from_ref(&notice)) else {
            store(&entry, None);
            self.env.forget(&notice, others);
            return Ok(());
        };
        if !(storable && self.spec.policy.distributed) {
            store(&entry, None);
            // A distributed function could read the old value back from Redis meanwhile.
            let audience = if self.spec.policy.distributed {
                Audience::ALL
            } else {
                others
            };
            return self.env.invalidate(vec![notice], audience).await;
        }
        if matches!(notice, Notice::Set(..)) {
            // The new value depends on the very name that removes the others, so that goes first.
            let others = std::mem::replace(&mut notice, Notice::Refreshed(text));
            let removed = self.env.invalidate(vec![others], Audience::ALL).await;
            removed.inspect_err(|_| store(&entry, None))?;
            entry.meta_mut().set_dependencies(self.with_own_names(
                Dependencies::NONE,
                &key,
                Moment::now(),
            ));
        }
        let changes = self.store.lock(&key).state().changes;
        let keep = |entry: &Entry| {
            // A later change from elsewhere may have arrived first. Then Redis knows best.
            store(entry, entry.meta().redis_id().map(|_| changes));
            self.env.forget(&notice, others);
        };
        let forget = |notice: &Notice| self.env.forget(notice, Audience::ALL);
        let context = self.context(&key, &tags).with_ttl(ttl);
        let result = tier.set(notice.clone(), context, &mut entry, &keep, &forget);
        let result = result.await;
        result.inspect_err(|_| store(&entry, entry.meta().redis_id().map(|_| changes)))
    }

    pub(crate) async fn peek(
        self: Arc<Self>,
        key: Key,
        tags: Vec<String>,
        ttl: Option<Duration>,
    ) -> Option<Entry> {
        if self.is_uncached(&key) {
            return None;
        }
        if let Some(caught_up) = self.catch_up() {
            caught_up.await;
        }
        let tags = self.env.tags.take(tags);
        self.track_key(&key, &tags);
        // A handle that cannot know the ttl gives zero.
        let ttl = ttl.filter(|ttl| !ttl.is_zero());
        let entry = self.for_call().find_fresh(key, tags, ttl).await?;
        self.track_value(entry.meta());
        Some(entry)
    }

    async fn find_fresh(
        self: &Arc<Self>,
        key: Key,
        tags: Tags,
        ttl: Option<Duration>,
    ) -> Option<Entry> {
        let key = self.register_variant(&key);
        let (stored, changes) = {
            let mut locked = self.store.lock(&key);
            (locked.get(&key).cloned(), locked.state().changes)
        };
        if let Some(fresh) = stored.filter(|entry| self.is_fresh(entry.meta())) {
            self.note_read(fresh.meta(), clock::now());
            self.store.touch(fresh.meta());
            return Some(fresh);
        }
        let context = self.context(&key, &tags).with_ttl(ttl);
        let mut session = self.value_tier()?.session(context);
        let Answer::Value(mut entry) = session.look(Want::new(Claim::Peek)).await else {
            return None;
        };
        self.set_key(entry.meta_mut(), &key, &tags);
        let weight = self.weigh(&entry);
        let mut locked = self.store.lock(&key);
        let overtaken = locked.get(&key).is_some_and(|e| self.is_fresh(e.meta()));
        if !overtaken && locked.state().changes == changes {
            self.keep(&mut locked, &key, &entry, weight, Moment::LATEST);
        }
        self.unlock(locked);
        Some(entry)
    }

    pub(crate) async fn invalidate_if(
        self: Arc<Self>,
        key: Key,
        tags: Vec<String>,
        rejects: &mut (dyn FnMut(&Entry) -> bool + Send),
    ) -> Result<bool, Error> {
        let span = info_span!("cache.invalidate", function = &*self.spec.name, keys = 1);
        self.remove_if(key, tags, rejects).instrument(span).await
    }

    async fn remove_if(
        self: Arc<Self>,
        key: Key,
        tags: Vec<String>,
        rejects: &mut (dyn FnMut(&Entry) -> bool + Send),
    ) -> Result<bool, Error> {
        self.check(&key)?;
        let stored = self.store.lock(&key).get(&key).cloned();
        // A value that `max_age` hides counts too, since it would be back once that override ends.
        let is_held =
            |meta: &Meta| meta.is_valid() && self.spec.policy.is_usable(meta.life(), clock::now());
        let held = stored.filter(|entry| is_held(entry.meta()));
        if held.as_ref().is_some_and(|entry| !rejects(entry)) {
            return Ok(false);
        }
        let remove_held = || {
            self.change(&key, |locked| {
                let same = locked
                    .get(&key)
                    .zip(held.as_ref())
                    .is_some_and(|(a, b)| a.is(b));
                if same {
                    self.invalidate_value(locked, &key, None, clock::now());
                }
                same
            })
        };
        // Before `install`, what the fleet holds is unknown, so it goes.
        let any_value = Notice::Value(self.spec.key_text(&key), None);
        let Some(tier) = self.env.tier_for(&[any_value]) else {
            return Ok(remove_held());
        };
        let held_id = held.as_ref().and_then(|entry| entry.meta().redis_id());
        let (shared, text) = if self.spec.policy.distributed {
            let tags = self.env.tags.take(tags);
            let mut context = self.context(&key, &tags);
            context.max_age = None;
            let mut session = tier.session(context);
            let want = Want {
                stale: self.spec.policy.grace(),
                ..Want::new(Claim::Peek)
            };
            // One that is past its early end counts as expired, and yet `stale_if_error` serves it.
            let answer = match session.look(want).await {
                Answer::Missing => session
                    .take_expired()
                    .map_or(Answer::Missing, Answer::Value),
                answer => answer,
            };
            (answer, session.key_text().to_owned())
        } else {
            (Answer::Missing, self.spec.key_text(&key))
        };
        let notice = |id| Notice::Value(text.clone(), id);
        let rejected = match shared {
            Answer::Value(shared) => {
                let id = shared.meta().redis_id();
                (id == held_id || rejects(&shared)).then_some(id)
            }
            // What Redis holds is unknown, so it goes.
            Answer::Unavailable => Some(None),
            _ => None,
        };
        let erased = match rejected {
            Some(id) => tier.erase(notice(id)).await,
            None => Ok(false),
        };
        let removed = remove_held();
        if let Some(Some(id)) = rejected {
            self.env.forget(&notice(Some(id)), Audience::ALL);
        }
        let erased = erased?;
        // Others may hold copies of a value that Redis no longer has, or never had.
        if removed && rejected != Some(held_id) {
            self.env
                .forget(&notice(held_id), Audience::ALL.except(&self.spec));
            tier.announce(notice(held_id)).await?;
        }
        Ok(removed || erased)
    }
}
