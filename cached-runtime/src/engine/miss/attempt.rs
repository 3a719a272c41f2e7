//! A driver's dealings with one flight, and with Redis about it.

use std::sync::Arc;
use std::time::Duration;

use super::decide::{Event, Step, decide};
use super::front::Item;
use super::lookup::Effect;
use crate::base::Source;
use crate::base::policy::FIRST_BACKOFF;
use crate::base::sync::{sleep, unless};
use crate::engine::EngineRef;
use crate::engine::flight::{Ending, Failure, Flight};
use crate::model::{Cause, Entry};
use crate::store::Weight;
use crate::tier::{Answer, Audience, Claim, Commit, Notice, OnPeerFailure, Release, Session, Want};

/// If it is dropped before its flight ends, the flight's callers ask again.
pub(super) struct Attempt {
    pub(super) engine: EngineRef,
    pub(super) flight: Arc<Flight>,
    pub(super) item: Item,
    pub(super) next: Step,
    /// `None` if this attempt does not use Redis, or has found it unavailable.
    pub(super) session: Option<Box<dyn Session>>,
    /// Between the end of the body and the publishing.
    pub(super) outcome: Option<Outcome>,
    has_waited_for_peer: bool,
    /// What was left of the Redis timeout when the session was dropped as unavailable.
    budget: Option<Duration>,
}

/// How a driver asks Redis.
#[derive(Clone, Copy)]
pub(super) struct Question {
    pub(super) claim: Claim,
    /// A warm-up's limit on a value's age.
    pub(super) older_than: Duration,
    /// The driver can go on to refresh a value that it finds. An inline caller leaves with it.
    pub(super) may_refresh: bool,
}

/// What the body gave for one flight.
pub(super) enum Outcome {
    Value(Entry, Weight),
    /// See [`Ending::LeftOut`].
    LeftOut(Option<Entry>),
    Failed(Failure),
}

impl Attempt {
    #[inline]
    pub(super) fn new(engine: EngineRef, flight: Arc<Flight>, item: Item) -> Self {
        Self {
            engine,
            flight,
            item,
            next: Step::Admit,
            session: None,
            outcome: None,
            has_waited_for_peer: false,
            budget: None,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.flight.ending().is_some()
    }

    #[inline]
    pub(super) fn decide(&self, event: Event<'_>) -> Step {
        decide(event, self.flight.cause, &self.engine.spec.policy)
    }

    pub(super) fn begin(&mut self, uses_redis: bool) {
        self.flight.begin();
        if let Some(tier) = self.engine.value_tier().filter(|_| uses_redis) {
            let context = self.engine.context(&self.flight.key, &self.flight.tags);
            self.session = Some(tier.session(context.with_ttl(self.item.ttl)));
        }
    }

    /// Asks Redis, and acts on the answer. It may give a refresh to run behind a value that it found.
    pub(super) async fn look(&mut self, question: Question) -> Option<Self> {
        let want = self.want(question);
        let session = self.session.as_mut().expect("only a session looks");
        let mut answer = session.look(want).await;
        if let Some(expired) = session.take_expired() {
            self.flight.offer_old(self.with_key(expired));
            if self.engine.is_failing() {
                self.flight.nudge_waiters();
            }
        }
        match &answer {
            Answer::Value(entry) if self.flight.take_removal(entry) => answer = Answer::Missing,
            Answer::Unavailable => self.budget = self.session.take().map(|it| it.budget()),
            _ => {}
        }
        let old = matches!(answer, Answer::Postponed(_)).then(|| self.old_value());
        let old = old.flatten();
        let event = Event::Looked {
            asked: self.next,
            answer: &answer,
            is_retry: self.flight.most_flights > 1 && self.flight.slow_flight.is_none(),
            can_do_without: old.is_some()
                || self.engine.spec.policy.has_fallback
                || !self.flight.is_urgent(),
        };
        match (self.decide(event), answer) {
            (Step::PublishFound, Answer::Value(entry)) => {
                return self.publish_found(self.with_key(entry), question.may_refresh);
            }
            (Step::Postpone, Answer::Postponed(pause)) => {
                let effect = Effect::Pause(pause.max(FIRST_BACKOFF));
                self.publish(Ending::Postponed(old), effect);
            }
            (step, _) => self.next = step,
        }
        if self.next == Step::WaitForPeer {
            self.flight.note_peer_loading();
            self.has_waited_for_peer = true;
        }
        None
    }

    fn want(&self, question: Question) -> Want {
        let (policy, flight) = (&self.engine.spec.policy, &self.flight);
        let on_peer_failure = match flight.cause {
            Cause::Warm | Cause::Refresh => OnPeerFailure::TakeTurn,
            // An extra load or a retry is there to ask the origin.
            _ if flight.slow_flight.is_some() || flight.most_flights > 1 => OnPeerFailure::TakeTurn,
            _ if !flight.is_urgent() => OnPeerFailure::Background,
            _ if policy.has_fallback || self.old_value().is_some() => OnPeerFailure::DoWithout,
            _ => OnPeerFailure::TakeTurn,
        };
        let mut want = Want {
            on_peer_failure,
            ..Want::new(question.claim)
        };
        match flight.cause {
            Cause::Miss => want.stale = policy.stale,
            Cause::Warm => want.younger_than = question.older_than,
            Cause::Refresh => want.claim = Claim::Force,
            _ => {
                // A copy that ended early here may still be good in Redis.
                let old = flight
                    .old()
                    .filter(|old| flight.opened < old.meta().life().end);
                want.other_than = old.and_then(|old| old.meta().redis_id());
            }
        }
        want
    }

    /// The old value, if it may be served for a load that fails or is put off.
    fn old_value(&self) -> Option<Entry> {
        self.engine.usable_old(self.flight.old())
    }

    /// Gives up an inline refresh. If its old value has gone meanwhile, its caller asks again.
    pub(super) fn put_off(&self) {
        let postponed = self.old_value().map(|old| Ending::Postponed(Some(old)));
        self.publish(
            postponed.unwrap_or(Ending::Deserted),
            Effect::Pause(FIRST_BACKOFF),
        );
    }

    #[inline]
    fn with_key(&self, mut entry: Entry) -> Entry {
        (self.engine).set_key(entry.meta_mut(), &self.flight.key, &self.flight.tags);
        entry
    }

    /// Ends the flight with a value from Redis.
    fn publish_found(&mut self, entry: Entry, may_refresh: bool) -> Option<Self> {
        let (engine, flight) = (&self.engine, &self.flight);
        let weight = Failure::catch(|| engine.weigh(&entry));
        let fail = |panic| self.publish(Ending::Failed(panic, Source::Loaded), Effect::Fail);
        let weight = weight.map_err(fail).ok()?;
        let hit = engine.judge(entry.meta());
        let source = match hit.map(|hit| hit.source) {
            Some(Source::Stale) => Source::Stale,
            _ if self.has_waited_for_peer => Source::Joined,
            _ => Source::Redis,
        };
        (engine.counters.coalesced).add(self.has_waited_for_peer.into());

        let changes = || engine.store.lock(&flight.key).state().changes;
        let unstored = (engine.spec.policy.capacity.units == 0).then(|| (&entry, changes()));
        let is_stored = self.publish(Ending::Value(entry.clone(), source), Effect::Store(weight));

        let refreshes = may_refresh && is_stored && flight.cause == Cause::Miss;
        let hit = hit.filter(|hit| refreshes && hit.refresh.is_some())?;
        let refresh = engine.open_refresh(&flight.key, &flight.tags, hit, unstored)?;
        let mut refresh = Self::new(engine.clone(), refresh, self.item.clone());
        refresh.begin(true);
        Some(refresh)
    }

    /// Whether other processes must hear of the body's outcome before it is published.
    pub(super) fn must_commit(&self) -> bool {
        self.session.is_some() || self.flight.cause == Cause::Refresh && !self.engine.is_in_check()
    }

    /// Gives the body's outcome to Redis, which ends the lease, and then publishes it here.
    pub(super) async fn commit(mut self) {
        let mut commit = Commit::Local;
        let outcome = self.outcome.as_mut().expect("the body has ended");
        let has_failed = matches!(outcome, Outcome::Failed(_));
        let is_off = self.engine.rule().off;
        match (&mut self.session, outcome) {
            (None, _) => {}
            (Some(session), Outcome::Value(entry, _)) if is_storable(entry) && !is_off => {
                commit = session.commit(entry).await;
            }
            (Some(session), Outcome::Failed(failure)) if failure.is_transient() => {
                session.release(Release::Failed).await;
            }
            (Some(session), _) => session.release(Release::Revoked).await,
        }
        if self.flight.cause == Cause::Refresh && !has_failed {
            self.announce(commit).await;
        }
        self.publish_outcome(commit);
    }

    /// Makes the other processes drop the copies that a `refresh` has outdated.
    async fn announce(&mut self, commit: Commit) {
        let engine = &self.engine;
        let key = engine.spec.key_text(&self.flight.key);
        if engine.bypass.is_some() {
            // As with `set`, the new value may be rolled back, so the shared one is only removed.
            let notices = vec![Notice::Key(key)];
            return drop(engine.env.invalidate(notices, engine.audience()).await);
        }
        let notice = Notice::Refreshed(key);
        let Some(tier) = engine.env.tier_for(std::slice::from_ref(&notice)) else {
            return;
        };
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

    /// Ends the flight with the body's outcome.
    pub(super) fn publish_outcome(&mut self, commit: Commit) {
        let (ending, effect) = match self.outcome.take().expect("the body has ended") {
            Outcome::Value(entry, weight) => {
                let event = Event::Committed {
                    is_refused: commit == Commit::Refused,
                    is_storable: is_storable(&entry),
                };
                let effect = match self.decide(event) {
                    Step::PublishAndStore => Effect::Store(weight),
                    Step::PublishAsOverruled => Effect::Overrule(weight),
                    _ => Effect::Remove,
                };
                (Ending::Value(entry, Source::Loaded), effect)
            }
            Outcome::LeftOut(entry) => (Ending::LeftOut(entry), Effect::Remove),
            Outcome::Failed(failure) => (Ending::Failed(failure, Source::Loaded), Effect::Fail),
        };
        self.publish(ending, effect);
    }

    #[inline]
    fn publish(&self, ending: Ending, effect: Effect) -> bool {
        self.engine.publish(&self.flight, ending, effect)
    }
}

fn is_storable(entry: &Entry) -> bool {
    let life = entry.meta().life();
    life.expires > life.born
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.session = None;
        if !self.is_done() {
            self.publish(Ending::Deserted, Effect::Pause(Duration::ZERO));
        }
    }
}
