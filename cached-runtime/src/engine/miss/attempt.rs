//! One driver's dealings with one flight.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::loader::Item;
use super::lookup::Effect;
use crate::base::policy::FIRST_BACKOFF;
use crate::base::sync::{sleep, unless};
use crate::base::{Signal, Source};
use crate::engine::Engine;
use crate::engine::flight::{Ending, Failure, Flight};
use crate::engine::values::Measured;
use crate::model::{Cause, Entry};
use crate::tier::{Answer, Audience, Claim, Commit, Notice, OnPeerFailure, Release, Session, Want};

pub(super) type Attempts = SmallVec<[Attempt; 1]>;

/// If the last attempt of a flight is dropped before the flight ends, its callers try again.
pub(super) struct Attempt {
    pub(super) engine: Arc<Engine>,
    pub(super) flight: Arc<Flight>,
    pub(super) item: Item,
    pub(super) driver: u32,
    pub(super) stage: Stage,
    /// `None` when this process is on its own.
    pub(super) session: Option<Box<dyn Session>>,
    waited: bool,
    /// What a session that gave up had left of its timeout.
    budget: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// It is time to look for the value.
    Due,
    /// Another process is loading it.
    Held,
    /// This driver is to load it.
    Mine,
}

impl Attempt {
    /// `driver` is the number under which it has been enlisted.
    #[inline]
    pub(super) fn new(engine: Arc<Engine>, flight: Arc<Flight>, item: Item, driver: u32) -> Self {
        Self {
            driver,
            stage: Stage::Due,
            session: None,
            waited: false,
            budget: None,
            engine,
            flight,
            item,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.flight.ending().is_some()
    }

    pub(super) fn is_due(&self) -> bool {
        self.stage == Stage::Due && !self.is_done()
    }

    pub(super) fn connect(&mut self) {
        self.flight.begin();
        let context = self.engine.context(&self.flight.key, &self.flight.tags);
        let context = context.with_ttl(self.item.ttl);
        self.session = self.engine.value_tier().map(|tier| tier.session(context));
    }

    /// Asks the fleet, and acts on the answer. With the signal of a driver that can run it, this may
    /// give a refresh to run `behind` a value that it found.
    pub(super) async fn look(
        &mut self,
        claim: Claim,
        older_than: Duration,
        behind: Option<&Arc<Signal>>,
    ) -> Option<Attempt> {
        let want = self.want(claim, older_than);
        let session = self.session.as_mut()?;
        let answer = session.look(want).await;
        if let Some(expired) = session.take_expired() {
            self.flight.offer_old(self.label(expired));
            if self.engine.is_failing() {
                self.flight.nudge_waiters();
            }
        }
        match answer {
            Answer::Value(entry) if self.flight.take_distrust(&entry) => {}
            Answer::Value(entry) => return self.adopt(self.label(entry), behind),
            Answer::Lease => self.stage = Stage::Mine,
            Answer::Held => {
                self.flight.note_held();
                (self.stage, self.waited) = (Stage::Held, true);
            }
            Answer::Missing => {}
            Answer::Unavailable => {
                self.budget = self.session.take().map(|session| session.budget())
            }
            Answer::Postponed(pause) => self.postpone(pause),
        }
        None
    }

    fn want(&self, claim: Claim, older_than: Duration) -> Want {
        let (policy, cause) = (&self.engine.spec.policy, self.flight.cause);
        let replaced = match cause {
            Cause::Early | Cause::Stale => self.flight.old(),
            _ => None,
        };
        let on_peer_failure = match cause {
            Cause::Warm | Cause::Refresh => OnPeerFailure::TakeTurn,
            // An extra driver leaves giving up to the first, which is in the body.
            _ if self.driver > 1 => OnPeerFailure::TakeTurn,
            _ if !self.flight.is_urgent() => OnPeerFailure::Background,
            _ if policy.has_fallback || self.stand_in().is_some() => OnPeerFailure::StandIn,
            _ => OnPeerFailure::TakeTurn,
        };
        Want {
            stale: if cause == Cause::Miss {
                policy.stale
            } else {
                Duration::ZERO
            },
            younger_than: if cause == Cause::Warm {
                older_than
            } else {
                Duration::MAX
            },
            other_than: replaced.and_then(|old| old.meta().redis_id()),
            claim: if cause == Cause::Refresh {
                Claim::Force
            } else {
                claim
            },
            on_peer_failure,
        }
    }

    fn stand_in(&self) -> Option<Entry> {
        self.engine.stand_in(self.flight.old())
    }

    pub(super) fn postpone(&mut self, pause: Duration) {
        let stand_in = self.stand_in();
        let needed = self.flight.is_urgent() && !self.engine.spec.policy.has_fallback;
        // If the stand-in ran out during the look, the attempt stays due, and takes a turn.
        if stand_in.is_some() || !needed {
            let effect = Effect::Pause(pause.max(FIRST_BACKOFF));
            self.publish(Ending::Postponed(stand_in), effect);
        }
    }

    /// Gives up a refresh. If its old value has gone meanwhile, its caller asks again.
    pub(super) fn put_off(&mut self) {
        match self.stand_in() {
            Some(old) => self.publish(Ending::Postponed(Some(old)), Effect::Pause(FIRST_BACKOFF)),
            None => self.publish(Ending::Deserted, Effect::Pause(Duration::ZERO)),
        };
    }

    #[inline]
    pub(super) fn label(&self, entry: Entry) -> Entry {
        self.engine
            .label(entry, &self.flight.key, &self.flight.tags)
    }

    /// Ends the flight with a value from the fleet.
    fn adopt(&mut self, entry: Entry, behind: Option<&Arc<Signal>>) -> Option<Attempt> {
        let engine = &self.engine;
        let weight = Failure::catch(|| engine.weigh(&entry));
        let weight = weight.map_err(|panic| self.end_in(panic)).ok()?;
        let hit = engine.judge(entry.meta());
        let stale = hit.is_some_and(|hit| hit.source == Source::Stale);
        let source = match (stale, self.waited) {
            (true, _) => Source::Stale,
            (false, true) => Source::Joined,
            (false, false) => Source::Redis,
        };
        if self.waited {
            engine.counters.coalesced.add(1);
        }
        let ending = Ending::Value {
            entry: entry.clone(),
            source,
            driver: self.driver,
        };
        let effect = Effect::Store(entry.clone(), weight);
        let changes = || engine.store.lock(&self.flight.key).state().changes;
        let unstored = (engine.spec.policy.capacity.units == 0).then(|| (&entry, changes()));
        let stored = self.publish(ending, effect);

        let hit = hit.filter(|_| stored && self.flight.cause == Cause::Miss)?;
        let signal = behind.filter(|_| hit.refresh.is_some())?;
        let flight = engine.open_behind(&self.flight.key, &self.flight.tags, hit, unstored)?;
        let driver = flight.enlist(signal, None);
        let mut behind = Self::new(engine.clone(), flight, self.item.clone(), driver);
        behind.connect();
        Some(behind)
    }

    /// Commits the body's value to Redis, and publishes it here.
    pub(super) async fn commit(&mut self, mut value: Measured) {
        let commit = match &mut self.session {
            Some(session) if is_storable(&value.0) => session.commit(&mut value.0).await,
            Some(session) => {
                session.release(Release::Revoked).await;
                Commit::Local
            }
            None => Commit::Local,
        };
        if self.flight.cause == Cause::Refresh {
            self.announce(commit).await;
        }
        self.land(value, commit);
    }

    /// Ends the flight with the body's value.
    pub(super) fn land(&self, Measured(entry, weight): Measured, commit: Commit) {
        let effect = match commit {
            // Whatever fenced this load has made the old value obsolete too.
            Commit::Refused => Effect::Remove,
            _ if is_storable(&entry) => Effect::Store(entry.clone(), weight),
            _ => Effect::Remove,
        };
        let has_fallen = !entry.meta().dependencies().hold();
        let ending = Ending::Value {
            entry,
            source: Source::Loaded,
            driver: self.driver,
        };
        self.conclude(ending, effect, has_fallen);
    }

    /// Publishes what the body gave. If that `has_fallen`, the flight is left to its other drivers, if
    /// any: a caller that came after the fall and started one can start no other.
    #[inline]
    fn conclude(&self, ending: Ending, effect: Effect, has_fallen: bool) {
        let unshared = match has_fallen {
            true => self.flight.step_down_with(self.driver, ending),
            false => Err(ending),
        };
        if let Err(ending) = unshared {
            self.publish(ending, effect);
        }
    }

    /// Makes the other processes drop the copies that a `refresh` has outdated.
    async fn announce(&mut self, commit: Commit) {
        let engine = &self.engine;
        let Some(tier) = engine.env.tier() else {
            return;
        };
        let notice = Notice::Refreshed(engine.spec.key_text(&self.flight.key));
        // A failure is replayed later, and `refresh` has no way to report it.
        let tell = async {
            match commit {
                Commit::Local => drop(tier.erase(notice.clone()).await),
                Commit::Stored | Commit::Refused => drop(tier.announce(notice.clone()).await),
            }
        };
        // The load and its announcement share one timeout. What is cut short is replayed too.
        match self.session.as_ref().map(|s| s.budget()).or(self.budget) {
            Some(budget) => drop(unless(sleep(budget), tell).await),
            None => tell.await,
        }
        engine
            .env
            .forget(&notice, Audience::ALL.except(&engine.spec));
    }

    pub(super) async fn fail(&mut self, failure: Failure) {
        if let Some(session) = &mut self.session {
            let why = if failure.is_transient() {
                Release::Failed
            } else {
                Release::Revoked
            };
            session.release(why).await;
        }
        self.end_in(failure);
    }

    #[inline]
    fn publish(&self, ending: Ending, effect: Effect) -> bool {
        self.engine
            .publish(&self.flight, self.driver, ending, effect)
    }

    pub(super) fn end_in(&self, failure: Failure) {
        let ending = Ending::Failed {
            failure: failure.clone(),
            driver: self.driver,
        };
        // The caller of another driver has given it its arguments and cannot load again, so for that
        // one only a substitute will do that cannot run out.
        let has_fallback = self.engine.spec.policy.has_fallback;
        let has_substitute = match self.flight.has_several_drivers() {
            true => has_fallback && self.flight.cause != Cause::Refresh,
            false => has_fallback || self.stand_in().is_some(),
        };
        if !failure.is_unshared() || (failure.is_transient() && has_substitute) {
            let has_fallen = !failure.dependencies().hold();
            self.conclude(ending, Effect::Fail(failure), has_fallen);
        } else {
            self.engine
                .fail_one(&self.flight, self.driver, ending, failure);
        }
    }
}

fn is_storable(entry: &Entry) -> bool {
    let life = entry.meta().life();
    life.expires > life.born
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.session = None;
        if !self.is_done() && self.flight.dismiss(self.driver) {
            self.publish(Ending::Deserted, Effect::Pause(Duration::ZERO));
        }
    }
}
