//! The steps that change the table of flights. Each holds the lock once, and runs no user code.

use std::sync::Arc;
use std::time::Duration;

use super::Mode;
use crate::base::Source;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::engine::flight::{Crew, Ending, Failure, Flight, Kept, RunningBody};
use crate::engine::{Engine, Hit, Locked};
use crate::model::tokens::Tags;
use crate::model::{Cause, Entry};
use crate::store::Weight;

pub(super) enum Lookup {
    /// A value landed between the caller's miss and its taking the lock.
    Found(Entry, Source),
    /// A failure within `error_ttl`, and the old value.
    Failed(Failure, Option<Entry>),
    /// The origin is failing, and this old value stands in.
    StandIn(Entry),
    Joined(Arc<Flight>),
    /// The caller must give it a driver, unless it brought a crew.
    Opened(Arc<Flight>),
}

/// What the end of a flight does to the store, if the flight is still attached.
pub(super) enum Effect {
    Store(Entry, Weight),
    Remove,
    /// Keeps the old value, and pauses its background refreshes for this long.
    Pause(Duration),
    Fail(Failure),
    Nothing,
}

/// Readers of an old value need not come for the lock while a flight replaces it.
fn hold_refreshes(old: &Entry) {
    old.meta().set_refresh_after(Time::NEVER);
}

impl Engine {
    pub(super) fn join_or_open(
        &self,
        key: &Key,
        tags: &Tags,
        mode: &Mode,
        is_failing: bool,
        now: Time,
        crew: Option<Crew<'_>>,
    ) -> Lookup {
        let key = &*self.listed(key);
        if matches!(mode, Mode::Refresh) {
            // It joins no running load, so no cycle would show among the flights that it awaits.
            let running = self.store.lock(key).state().flights.of(key).to_vec();
            running
                .iter()
                .for_each(|flight| _ = RunningBody::check_cycle(flight, &self.spec.name));
        }
        let mut locked = self.store.lock(key);
        let newest = locked.state().flights.newest(key);
        let stored = locked
            .get(key)
            .filter(|e| e.meta().tags_hold() && !self.is_idle(e.meta()))
            .cloned();
        // With no room in memory, a running refresh is all that holds the old value.
        let old = stored.or_else(|| newest.as_ref()?.old());
        let found = old.as_ref().and_then(|old| self.serves(old, mode));
        if let (Some(source), Some(old)) = (found, &old) {
            return Lookup::Found(old.clone(), source);
        }
        let state = locked.state();
        let cause = match mode {
            Mode::Get => Cause::Miss,
            Mode::Refresh => Cause::Refresh,
            Mode::Warm(_) => Cause::Warm,
        };
        if cause == Cause::Miss {
            state.most_missed.record(self.store.hash(key), key);
        }
        if cause != Cause::Refresh
            && let Some(kept) = state.failures.get(key)
        {
            return Lookup::Failed(kept.failure.clone(), old);
        }
        if is_failing && let Some(old) = self.stand_in(old.clone()) {
            return Lookup::StandIn(old);
        }
        let shareable = |flight: &Arc<Flight>| {
            cause != Cause::Refresh || (flight.cause == cause && !flight.has_begun())
        };
        if let Some(flight) = newest.filter(shareable) {
            return Lookup::Joined(flight);
        }
        old.iter().for_each(hold_refreshes);
        let flight = state.flights.open(key, cause, tags.clone(), old, now, crew);
        Lookup::Opened(flight)
    }

    /// Detaches a flight whose load has used something that has been invalidated since.
    pub(super) fn detach_if_fallen(&self, flight: &Flight) -> bool {
        let has_fallen = flight.has_fallen(&self.env.tags);
        if has_fallen {
            let mut locked = self.store.lock(&flight.key);
            let flights = &mut locked.state().flights;
            if flights.is_attached(flight) {
                flights.detach(&flight.key);
            }
        }
        has_fallen
    }

    /// Opens a flight beside one that the caller cannot join, because that awaits the caller.
    pub(super) fn open_apart(&self, beside: &Flight, tags: &Tags) -> Arc<Flight> {
        let flights = &mut self.store.lock(&beside.key);
        flights.state().flights.open(
            &beside.key,
            Cause::Miss,
            tags.clone(),
            beside.old(),
            clock::now(),
            None,
        )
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

    /// Opens the background refresh that `hit` drew, unless a flight is running or has come and gone.
    /// `unstored` is the value, where memory has no room for it, and the count of changes when it was valid.
    pub(super) fn open_behind(
        &self,
        key: &Key,
        tags: &Tags,
        hit: Hit,
        unstored: Option<(&Entry, u64)>,
    ) -> Option<Arc<Flight>> {
        let key = &*self.listed(key);
        let mut locked = self.store.lock(key);
        let changes = locked.state().changes;
        let unstored = unstored.and_then(|(entry, seen)| (seen == changes).then_some(entry));
        let old = locked.get(key).or(unstored)?.clone();
        if old.meta().life().born != hit.born || clock::now() < old.meta().refresh_after() {
            return None;
        }
        let flights = &mut locked.state().flights;
        hold_refreshes(&old);
        let is_free = flights.newest(key).is_none();
        let cause = hit.refresh.filter(|_| is_free)?;
        Some(flights.open(key, cause, tags.clone(), Some(old), clock::now(), None))
    }

    /// Ends a flight, unless a driver other than `driver` has. Says whether the effect was applied.
    pub(super) fn publish(
        self: &Arc<Self>,
        flight: &Flight,
        driver: u32,
        ending: Ending,
        effect: Effect,
    ) -> bool {
        let mut locked = self.store.lock(&flight.key);
        if flight.ending().is_some() {
            return false;
        }
        let overtakes = match &effect {
            Effect::Store(..) | Effect::Remove => true,
            Effect::Pause(_) | Effect::Nothing => false,
            Effect::Fail(failure) => !failure.is_transient(),
        };
        let applied = locked.state().flights.close(flight, overtakes)
            && self.apply(&mut locked, flight, &effect);
        flight.end(ending);
        let _freed_after_the_wake = self.unlock(locked);
        flight.wake(driver);
        applied
    }

    /// Gives an error that cannot be shared to its driver's caller, and lets two other waiters try.
    pub(super) fn fail_one(
        self: &Arc<Self>,
        flight: &Flight,
        driver: u32,
        ending: Ending,
        failure: Failure,
    ) {
        let effect = Effect::Fail(failure);
        // First, since the waiters that are woken below must not find the old value.
        self.change(&flight.key, |locked| {
            locked.state().flights.is_attached(flight) && self.apply(locked, flight, &effect)
        });
        match flight.resign(driver, ending, 2) {
            Ok(()) => self.warned_of_unshared_error.call_once(|| {
                tracing::warn!(
                    function = &*self.spec.name,
                    "a load failed with an error that cannot be copied, so its waiters load for themselves; \
                     to share failures, make the error `Clone`, return it in an `Arc`, or give `error = |e| ..`"
                );
            }),
            Err(ending) => drop(self.publish(flight, driver, ending, Effect::Nothing)),
        }
    }

    #[inline]
    fn apply(&self, locked: &mut Locked<'_>, flight: &Flight, effect: &Effect) -> bool {
        let key = &flight.key;
        let pause = |locked: &Locked<'_>, span: Duration| {
            if let Some(old) = locked.get(key) {
                old.meta().set_refresh_after(clock::now() + span);
            }
        };
        if !flight.tags.hold()
            || matches!(effect, Effect::Store(entry, _) if !flight.vet(entry) || !entry.meta().tags_hold())
        {
            pause(locked, Duration::ZERO);
            return false;
        }
        match effect {
            Effect::Store(entry, weight) => self.keep(locked, entry, *weight, flight.moment),
            Effect::Remove => Self::drop_value(locked, key, None),
            Effect::Pause(span) => pause(locked, *span),
            Effect::Nothing => {}
            Effect::Fail(failure) => {
                if !failure.is_transient() {
                    Self::drop_value(locked, key, None);
                }
                let earlier = locked.get(key).map_or(0, |old| old.meta().count_failure());
                pause(locked, self.spec.policy.backoff(earlier));
                self.remember(locked, flight, failure);
            }
        }
        true
    }

    fn remember(&self, locked: &mut Locked<'_>, flight: &Flight, failure: &Failure) {
        let policy = &self.spec.policy;
        if !policy.error_ttl.is_zero() && !matches!(failure, Failure::Panic(_)) {
            let (state, until) = (locked.state(), clock::now() + policy.error_ttl);
            let kept = Kept {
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
