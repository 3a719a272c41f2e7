//! The steps that change the table of flights. Each holds the key's lock once, and runs no user code.

use std::sync::Arc;
use std::time::Duration;

use super::Mode;
use super::decide::{Event, Found, Step, decide};
use crate::base::Source;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::engine::flight::{Ending, Failure, Flight, FlightTable, KeptFailure, Opening};
use crate::engine::{Engine, Hit, Locked};
use crate::model::tokens::Tags;
use crate::model::{Cause, Entry};
use crate::store::Weight;

/// What a caller brings to its key.
pub(super) struct Request<'a> {
    pub(super) key: &'a Key,
    pub(super) tags: &'a Tags,
    pub(super) mode: &'a Mode,
    pub(super) now: Time,
    /// How many flights of the key may run at once. It is 1, except in a retry.
    pub(super) most_flights: usize,
    pub(super) origin_is_failing: bool,
}

pub(super) enum Lookup {
    Value(Entry, Source),
    /// A failure within `error_ttl`, and the old value.
    Failed(Failure, Option<Entry>),
    /// An old value that is served at once, while the key reloads in the background.
    Old(Entry),
    Joined(Arc<Flight>),
    /// The caller must give it a driver.
    Opened(Arc<Flight>),
}

/// What the end of a flight does to the store, if the flight is still attached.
#[derive(Clone, Copy)]
pub(super) enum Effect {
    Store(Weight),
    /// Redis has refused the value, so an invalidation is on its way here.
    Overrule(Weight),
    Remove,
    /// Keeps the old value, and pauses its background refreshes for this long.
    Pause(Duration),
    /// Backs off refreshes and keeps the failure. A lasting one removes the value.
    Fail,
}

/// Stops hits on `old` from taking the lock to start a refresh, while a flight is replacing it.
fn hold_refreshes(old: &Entry) {
    old.meta().set_refresh_after(Time::NEVER);
}

fn pause_refreshes(locked: &Locked<'_>, key: &Key, span: Duration) {
    if let Some(old) = locked.get(key) {
        old.meta().set_refresh_after(clock::now() + span);
    }
}

impl Engine {
    pub(super) fn join_or_open(&self, request: &Request<'_>) -> Lookup {
        let (key, mode) = (&*self.register_variant(request.key), request.mode);
        let mut locked = self.store.lock(key);
        let flight = locked.state().flights.joinable(key);
        let in_store = locked.get(key);
        let stored = in_store
            .filter(|it| it.meta().is_valid() && !self.is_idle(it.meta()))
            .cloned();
        // With no room in memory, a running refresh is all that holds the old value.
        let old = stored.or_else(|| flight.as_ref()?.old());
        let source = old.as_ref().and_then(|old| self.serves(old, mode));
        let is_served =
            |it: &&Entry| source.is_none() && self.judge_invalidated(it.meta()).is_some();
        let old_to_serve = (in_store.filter(is_served).cloned())
            .or_else(|| (request.origin_is_failing).then(|| self.usable_old(old.clone()))?);

        let state = locked.state();
        if source.is_none() && mode.cause() == Cause::Miss {
            let hash = self.store.hash(key);
            state.most_missed.record(hash, key);
            self.counters.distinct_keys.add(hash);
        }
        let failure = state.failures.get(key).map(|kept| kept.failure.clone());
        let found = Found {
            value: source.is_some(),
            failure: failure.is_some(),
            old_value: old_to_serve.is_some(),
            flight: flight.is_some(),
            flight_has_begun: flight.as_ref().is_some_and(|it| it.has_begun()),
            flight_is_refresh: flight.as_ref().is_some_and(|it| it.cause == Cause::Refresh),
            room_for_retry: request.most_flights > 1
                && state.flights.of(key).len() < request.most_flights,
        };
        const FOUND: &str = "the step follows from what was found";
        match decide(Event::Asked(found), mode.cause(), &self.spec.policy) {
            Step::TakeValue => Lookup::Value(old.expect(FOUND), source.expect(FOUND)),
            Step::TakeRecentFailure => Lookup::Failed(failure.expect(FOUND), old),
            Step::TakeOldValue => Lookup::Old(old_to_serve.expect(FOUND)),
            Step::Join => Lookup::Joined(flight.expect(FOUND)),
            _ => {
                old.iter().for_each(hold_refreshes);
                let opening = Opening {
                    cause: mode.cause(),
                    tags: request.tags.clone(),
                    old,
                    opened: request.now,
                    most_flights: request.most_flights,
                    slow_flight: None,
                };
                Lookup::Opened(state.flights.open(key, opening))
            }
        }
    }

    fn serves(&self, entry: &Entry, mode: &Mode) -> Option<Source> {
        let meta = entry.meta();
        match mode {
            Mode::Get => self.judge(meta).map(|hit| hit.source),
            Mode::Refresh => None,
            Mode::Warm(warming) => {
                let young = meta.life().born.elapsed() < warming.older_than;
                (young && self.is_fresh(meta)).then_some(Source::Memory)
            }
        }
    }

    /// Detaches a flight if its load has used something that has been invalidated since.
    pub(super) fn detach_if_invalid(&self, flight: &Arc<Flight>) -> bool {
        let is_invalid = flight.has_outdated_input(&self.env.tags);
        if is_invalid {
            let mut locked = self.store.lock(&flight.key);
            locked.state().flights.detach_one(flight);
        }
        is_invalid
    }

    /// Opens a second flight beside `other`: its extra load, or one for a caller who cannot wait for it.
    pub(super) fn open_second_flight(
        &self,
        other: &Arc<Flight>,
        cause: Cause,
        tags: Tags,
        is_extra_load: bool,
    ) -> Arc<Flight> {
        let mut locked = self.store.lock(&other.key);
        // An extra load answers the slow flight's callers, and a refresh takes no value from Redis.
        let is_for_refresh = is_extra_load && other.cause == Cause::Refresh;
        let opening = Opening {
            cause: if is_for_refresh {
                Cause::Refresh
            } else {
                cause
            },
            tags,
            // Under the lock, or an invalidation could revoke it in between and miss the new flight.
            old: other.old(),
            opened: clock::now(),
            most_flights: other.most_flights,
            slow_flight: is_extra_load.then(|| other.clone()),
        };
        locked.state().flights.open(&other.key, opening)
    }

    /// Opens the background refresh that `hit` calls for, unless a flight is running or one has ended
    /// since the hit. With a capacity of 0, `unstored` gives the value, and the shard's count of
    /// `changes` at which it was valid.
    pub(super) fn open_refresh(
        &self,
        key: &Key,
        tags: &Tags,
        hit: Hit,
        unstored: Option<(&Entry, u64)>,
    ) -> Option<Arc<Flight>> {
        let key = &*self.register_variant(key);
        let mut locked = self.store.lock(key);
        let (changes, now) = (locked.state().changes, clock::now());
        let unstored = unstored.and_then(|(entry, seen)| (seen == changes).then_some(entry));
        let old = locked.get(key).or(unstored)?.clone();
        if old.meta().life().born != hit.born || now < old.meta().refresh_after() {
            return None;
        }
        let flights = &mut locked.state().flights;
        hold_refreshes(&old);
        let is_loading = flights.joinable(key).is_some();
        // A key that is invalidated faster than it loads would get a load for each invalidation. So a
        // detached flight counts too, for as long as its result could be served.
        let window = self.spec.policy.stale_if_invalidated;
        let of_use_until = flights.last_detached(key).map(|opened| opened + window);
        if let Some(until) = of_use_until.filter(|until| now < *until) {
            old.meta().set_refresh_after(until);
            return None;
        }
        let opening = Opening {
            cause: hit.refresh.filter(|_| !is_loading)?,
            tags: tags.clone(),
            old: Some(old),
            opened: now,
            most_flights: 1,
            slow_flight: None,
        };
        Some(flights.open(key, opening))
    }

    /// Ends a flight, unless another has ended it. Says whether the effect was applied.
    pub(super) fn publish(
        self: &Arc<Self>,
        flight: &Flight,
        ending: Ending,
        effect: Effect,
    ) -> bool {
        let mut locked = self.store.lock(&flight.key);
        if flight.ending().is_some() {
            return false;
        }
        let older = locked.state().flights.close(flight);
        let is_applied = older.is_some() && self.apply(&mut locked, flight, &ending, effect);
        if self.keeps_invalidated() && (!is_applied || matches!(effect, Effect::Overrule(_))) {
            pause_refreshes(&locked, &flight.key, Duration::ZERO);
            if let (Effect::Store(weight) | Effect::Overrule(weight), Ending::Value(entry, _)) =
                (effect, &ending)
            {
                self.keep_overruled(&mut locked, flight, entry, weight);
            }
        }
        let (ending, flights) = (flight.end(ending), &mut locked.state().flights);
        let mut answered = Vec::new();
        if flight.slow_flight.is_some() || !flights.of(&flight.key).is_empty() {
            let older = flights.of(&flight.key)[..older.unwrap_or(0)].to_vec();
            answered = answer_others(flights, flight, ending, is_applied);
            // A flight that began earlier must not replace this one's result.
            let overtaken = older
                .iter()
                .filter(|_| is_applied && effect.is_final(ending));
            overtaken.for_each(|older| flights.detach_one(older));
        }
        let _freed_after_the_wake = self.unlock(locked);
        flight.wake(false);
        answered.iter().for_each(|other| other.wake(true));
        is_applied
    }

    #[inline]
    fn apply(
        &self,
        locked: &mut Locked<'_>,
        flight: &Flight,
        ending: &Ending,
        effect: Effect,
    ) -> bool {
        let key = &flight.key;
        let is_invalid = |entry: &Entry| flight.was_removed(entry) || !entry.meta().is_valid();
        let is_outdated =
            matches!((effect, ending), (Effect::Store(_), Ending::Value(it, _)) if is_invalid(it));
        if is_outdated || !flight.tags.are_valid() {
            pause_refreshes(locked, key, Duration::ZERO);
            return false;
        }
        match (effect, ending) {
            (Effect::Store(weight), Ending::Value(entry, _)) => {
                self.keep(locked, key, entry, weight, flight.moment)
            }
            (Effect::Overrule(_), _) => self.invalidate_value(locked, key, None, clock::now()),
            (Effect::Pause(span), _) => pause_refreshes(locked, key, span),
            (Effect::Fail, Ending::Failed(failure, _)) => {
                if !failure.is_transient() {
                    self.drop_value(locked, key);
                }
                let earlier = locked.get(key).map_or(0, |old| old.meta().count_failure());
                pause_refreshes(locked, key, self.spec.policy.backoff(earlier));
                self.remember(locked, flight, failure);
            }
            _ => self.drop_value(locked, key),
        }
        true
    }

    /// Keeps a failure for `error_ttl`.
    fn remember(&self, locked: &mut Locked<'_>, flight: &Flight, failure: &Failure) {
        let policy = &self.spec.policy;
        // An invalidation does not visit the caches of a bypass.
        let may_keep = !self.rule().off && self.bypass.is_none();
        if !policy.error_ttl.is_zero() && !matches!(failure, Failure::Panic(_)) && may_keep {
            let ends = [
                failure.dependencies().marks().end.map(|end| end.at),
                self.env.tags.gap_after(flight.moment),
            ];
            let until =
                (ends.into_iter().flatten()).fold(clock::now() + policy.error_ttl, Time::min);
            let state = locked.state();
            let kept = KeptFailure {
                key: flight.key.clone(),
                failure: failure.clone(),
                until,
                tags: flight.tags.clone(),
            };
            state
                .failures
                .insert(kept, &self.kept_failures, policy.capacity, || {
                    self.env.draw()
                });
            self.sweeper.expect(until);
        }
    }
}

impl Effect {
    /// Whether it says what the key's value is now, or that there is none.
    fn is_final(self, ending: &Ending) -> bool {
        match ending {
            Ending::Failed(failure, _) => failure.is_shared() && !failure.is_transient(),
            _ => !matches!(self, Self::Pause(_)),
        }
    }
}

/// Ends the flights that were racing with `flight`, and gives them to be woken.
///
/// If `flight` is an extra load, its slow flight is always among them, since the slow flight's opener
/// came before the extra load began. So are the key's attached flights, if nothing has invalidated the
/// result and neither flight is a refresh, whose caller wants a load of its own.
fn answer_others(
    flights: &mut FlightTable,
    flight: &Flight,
    ending: &Ending,
    is_applied: bool,
) -> Vec<Arc<Flight>> {
    let joined = |source| match source {
        Source::Loaded => Source::Joined,
        other => other,
    };
    let (shared, is_current) = match ending {
        Ending::Value(entry, source) => (Ending::Value(entry.clone(), joined(*source)), is_applied),
        Ending::Failed(failure, _) if failure.is_shared() => (
            Ending::Failed(failure.clone(), Source::Joined),
            is_applied && failure.dependencies().are_valid(),
        ),
        _ => return Vec::new(),
    };
    let races = |other: &&Arc<Flight>| {
        is_current && flight.cause != Cause::Refresh && other.cause != Cause::Refresh
    };
    let attached = flights.of(&flight.key).iter().filter(races);
    let mut unanswered: Vec<_> = attached.chain(&flight.slow_flight).rev().cloned().collect();
    let mut answered = Vec::new();
    while let Some(other) = unanswered.pop() {
        unanswered.extend(
            other
                .slow_flight
                .clone()
                .filter(|it| it.cause != Cause::Refresh),
        );
        if other.ending().is_none() {
            flights.close(&other);
            other.end(shared.clone());
            answered.push(other);
        }
    }
    answered
}
