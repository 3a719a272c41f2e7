//! A caller between its miss and its answer.

mod answer;
mod retries;
mod single;
mod timeouts;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;

pub(crate) use single::SingleWaiter;

use super::Mode;
use super::driver::Role;
use super::launch::Launch;
use super::loader::{Front, InlineDriver};
use super::lookup::{Effect, Lookup};
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::sync::Sleep;
use crate::base::{Signal, Source};
use crate::engine::flight::{Awaiting, Ending, Flight, RunningBody, Seat};
use crate::engine::{Engine, Hit};
use crate::model::spec::AnyError;
use crate::model::tokens::{Moment, Tags};
use crate::model::{Cause, Entry};

/// A key that a call has no answer for.
pub(crate) struct Wanted<'a> {
    /// Its place in the call's list of keys.
    pub(crate) item: usize,
    pub(crate) key: &'a Key,
    /// The hit with which an inline caller drew a refresh.
    pub(crate) drew: Option<Hit>,
}

/// The answer for one key.
pub(crate) enum Served {
    Value(Entry, Source),
    Error(AnyError, Source),
    Fallback,
    /// Only for `warm`, which has no use for the reason.
    Failed,
}

/// It is a state machine and not an `async fn`, because it must borrow the call at each poll and
/// yet be stored inside it.
pub(crate) struct Waiter {
    engine: Arc<Engine>,
    mode: Mode,
    /// Raised with a place in `registrations`.
    signal: Arc<Signal>,
    registrations: SmallVec<[Option<Registration>; 1]>,
    /// Keys whose flight ended with no answer. They ask again at the next poll and not in this one,
    /// since a runtime that is shutting down drops every driver as it is spawned.
    unanswered: Vec<(usize, Key)>,
    /// Keys of a batch that ask again once its own loads have ended.
    deferred: Vec<(usize, Key)>,
    served: SmallVec<[(usize, Served); 1]>,
    /// The items that have been counted as hits already, in order.
    drawn: Vec<usize>,
    keys_left: usize,
    has_error: bool,
    has_joined: bool,
    drivers: SmallVec<[InlineDriver; 1]>,
    since: Time,
    /// The same, among the invalidations.
    moment: Moment,
    /// When `on_timeout` next applies.
    alarm: Time,
    /// With when it fires. It is made only once there is a use for it.
    timer: Option<(Time, Pin<Box<Sleep>>)>,
}

/// A waiter's place on one flight.
struct Registration {
    item: usize,
    flight: Arc<Flight>,
    /// `None` if the flight had already ended.
    place: Option<usize>,
    /// The driver that this caller started.
    driver: Option<u32>,
    _awaiting: Option<Awaiting>,
}

impl Waiter {
    pub(crate) fn new(
        engine: Arc<Engine>,
        mode: Mode,
        keys: &[Wanted<'_>],
        front: &mut dyn Front,
    ) -> Self {
        engine.counters.waiters.add(1);
        if engine.spec.policy.merge.is_some() && RunningBody::is_in(engine.address()) {
            engine.merging.note_recursion();
        }
        let (since, moment) = (clock::now(), Moment::now());
        let mut waiter = Self::blank(engine, mode, Arc::default(), since, moment, keys.len());
        let drawn = keys.iter().filter(|wanted| wanted.drew.is_some());
        waiter.drawn.extend(drawn.map(|wanted| wanted.item));
        waiter.begin(keys, None, front);
        waiter
    }

    /// It has been counted among the waiters already.
    fn blank(
        engine: Arc<Engine>,
        mode: Mode,
        signal: Arc<Signal>,
        since: Time,
        moment: Moment,
        keys_left: usize,
    ) -> Self {
        Self {
            alarm: since + engine.spec.policy.wait_timeout,
            engine,
            mode,
            signal,
            registrations: SmallVec::new(),
            unanswered: Vec::new(),
            deferred: Vec::new(),
            served: SmallVec::new(),
            drawn: Vec::new(),
            keys_left,
            has_error: false,
            has_joined: false,
            drivers: SmallVec::new(),
            since,
            moment,
            timer: None,
        }
    }

    /// `first` is the first key's lookup, if it has been made.
    fn begin(&mut self, keys: &[Wanted<'_>], first: Option<(Tags, Lookup)>, front: &mut dyn Front) {
        let joined = self.ask(keys, first, front, self.since);
        self.engine.counters.coalesced.add(joined);
        // Others have waited long enough for these already. They may also all give up before their
        // own timers fire, and a hung load would then stay for ever.
        if joined > 0 {
            let wait_timeout = self.engine.spec.policy.wait_timeout;
            self.hedge(front, wait_timeout);
            self.take_stand_ins(|flight| {
                flight.is_overdue() || flight.has_stalled_for(wait_timeout)
            });
        }
    }

    /// Finds each key an answer or a flight, and says how many joined a running one.
    fn ask(
        &mut self,
        keys: &[Wanted<'_>],
        mut first: Option<(Tags, Lookup)>,
        front: &mut dyn Front,
        now: Time,
    ) -> u64 {
        let engine = &self.engine.clone();
        let mut missing = Launch::new(engine);
        let (mut behind, mut apart) = (Launch::new(engine), Launch::new(engine));
        let is_caller = !matches!(self.mode, Mode::Warm(_));
        let is_failing = matches!(self.mode, Mode::Get) && !keys.is_empty() && engine.is_failing();
        let mut joined = 0;
        for &Wanted { item, key, drew } in keys {
            let (tags, mut found) = first.take().unzip();
            // The user's expressions run before a flight exists, so nobody waits for them.
            let tags = tags.unwrap_or_else(|| engine.env.tags.take(front.tags(item)));
            if is_caller && found.is_none() {
                engine.track_key(key, &tags);
            }
            if let Some(flight) = drew.and_then(|hit| engine.open_behind(key, &tags, hit, None)) {
                self.register(item, &flight, behind.add(&flight, item), false);
                continue;
            }
            let lookup = loop {
                let look = || engine.join_or_open(key, &tags, &self.mode, is_failing, now, None);
                match found.take().unwrap_or_else(look) {
                    Lookup::Joined(flight) if engine.detach_if_fallen(&flight) => {}
                    lookup => break lookup,
                }
            };
            match lookup {
                Lookup::Found(entry, source) => self.serve(item, Served::Value(entry, source)),
                Lookup::Failed(failure, old) => {
                    let served = self.failed(item, &failure, old, false);
                    self.serve(
                        item,
                        served.expect("`error_ttl` needs an error that can be copied"),
                    );
                }
                Lookup::StandIn(old) => {
                    let hit = Hit {
                        source: Source::Stale,
                        born: old.meta().life().born,
                        refresh: Some(Cause::Stale),
                    };
                    let reload = front
                        .can_load()
                        .then(|| engine.open_behind(key, &tags, hit, None))
                        .flatten();
                    let driver = reload.as_ref().and_then(|flight| behind.add(flight, item));
                    reload.iter().for_each(|flight| flight.keep());
                    match reload.filter(|_| front.is_inline()) {
                        Some(flight) => self.register(item, &flight, driver, false),
                        None => self.serve(item, Served::Value(old, Source::Stale)),
                    }
                }
                Lookup::Joined(flight) => {
                    self.register(item, &flight, None, is_caller);
                    if RunningBody::check_cycle(&flight, &engine.spec.name) {
                        engine.merging.note_recursion();
                        self.unregister(self.registrations.len() - 1);
                        let flight = engine.open_apart(&flight, &tags);
                        self.register(item, &flight, apart.add(&flight, item), is_caller);
                    } else {
                        (self.has_joined, joined) = (true, joined + 1);
                    }
                }
                Lookup::Opened(flight) => {
                    self.register(item, &flight, missing.add(&flight, item), is_caller)
                }
            }
        }
        self.start(missing, front, || Role::First);
        self.start(behind, front, || Role::First);
        self.start(apart, front, || Role::Apart);
        joined
    }

    fn start(&mut self, launch: Launch<'_>, front: &mut dyn Front, role: impl FnMut() -> Role) {
        if launch.is_empty() {
            return;
        }
        assert!(
            front.can_load(),
            "the runtime that was loading `{}` for this call has shut down",
            self.engine.spec.name
        );
        let warming = match &self.mode {
            Mode::Warm(warming) => Some(warming),
            Mode::Get | Mode::Refresh => None,
        };
        launch.start(front, warming, role, &mut self.drivers);
    }

    fn register(
        &mut self,
        item: usize,
        flight: &Arc<Flight>,
        driver: Option<u32>,
        is_caller: bool,
    ) {
        let index = self.registrations.len();
        let place = flight.join(Seat::new(self.signal.clone(), index, is_caller, driver));
        if place.is_none() {
            self.signal.raise(index);
        }
        self.registrations.push(Some(Registration {
            item,
            flight: flight.clone(),
            place,
            driver,
            _awaiting: Awaiting::new(flight),
        }));
    }

    fn unregister(&mut self, index: usize) -> Option<Registration> {
        let registration = self.registrations[index].take()?;
        let Registration { flight, place, .. } = &registration;
        if place.is_some_and(|place| flight.leave(place)) {
            self.engine.publish(
                flight,
                0,
                Ending::Deserted,
                Effect::Pause(std::time::Duration::ZERO),
            );
        }
        Some(registration)
    }

    fn leave_all(&mut self) {
        (0..self.registrations.len()).for_each(|index| drop(self.unregister(index)));
    }

    fn serve(&mut self, item: usize, served: Served) {
        if matches!(self.mode, Mode::Get) && self.drawn.binary_search(&item).is_err() {
            self.engine.counters.count_request(match served {
                Served::Value(_, source) => Some(source),
                _ => None,
            });
        }
        self.track(&served);
        self.keys_left -= 1;
        self.has_error |= matches!(served, Served::Error(..));
        self.served.push((item, served));
    }

    /// Gives every answer, or the answers so far once one is an error.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        front: &mut dyn Front,
    ) -> Poll<SmallVec<[(usize, Served); 1]>> {
        if !self.unanswered.is_empty() && !self.has_error {
            let unanswered = std::mem::take(&mut self.unanswered);
            let wanted = unanswered.iter().map(|(item, key)| Wanted {
                item: *item,
                key,
                drew: None,
            });
            self.ask(&wanted.collect::<Vec<_>>(), None, front, clock::now());
        }
        loop {
            let drivers = self.drivers.len();
            if drivers > 0 && !self.drivers.iter().any(InlineDriver::is_in_body) {
                self.check_deadline();
            }
            for (run, driver) in self
                .drivers
                .iter_mut()
                .enumerate()
                .filter(|_| self.keys_left > 0)
            {
                self.signal.mute();
                driver.poll(run, front, cx);
            }
            self.collect(cx, front);
            if self.keys_left == 0 || self.has_error {
                // What is left would only keep the body that awaits this call from its permit.
                (0..self.drivers.len()).for_each(|run| front.drop_body(run));
                self.drivers.clear();
                self.leave_all();
                let resumed = RunningBody::poll_resume(cx, self.engine.spec.policy.blocks);
                return resumed.map(|()| std::mem::take(&mut self.served));
            }
            self.resume_deferred();
            if !self.unanswered.is_empty() {
                cx.waker().wake_by_ref();
            }
            if self.drivers.len() == drivers {
                ready!(self.poll_timeouts(cx, front));
            }
        }
    }

    /// Takes the answers that have come, and the retries that failures have allowed.
    fn collect(&mut self, cx: &Context<'_>, front: &mut dyn Front) {
        let mut unended = Vec::new();
        while self.keys_left > 0
            && let news = self.signal.poll(cx)
            && !news.is_empty()
        {
            unended.extend(news.into_iter().filter(|index| !self.take_answer(*index)));
        }
        if unended.is_empty() || self.has_error {
            return;
        }
        if self.engine.is_failing() {
            self.take_stand_ins(|_| true);
        }
        self.retry(unended, front);
    }

    /// `false` if this registration's flight has no answer for it yet.
    fn take_answer(&mut self, index: usize) -> bool {
        let Some(Registration { flight, driver, .. }) = &self.registrations[index] else {
            return true;
        };
        // A value serves even a caller whose own load has just failed.
        let ended = flight.ending();
        let serves = |ending: &Ending| match ending {
            Ending::Value { entry, .. } => !entry.meta().dependencies().fell_by(self.moment),
            _ => false,
        };
        let own = driver.and_then(|driver| flight.take_answer(driver));
        let own =
            own.filter(|own| matches!(own, Ending::Value { .. }) || !ended.is_some_and(serves));
        if own.is_none() && ended.is_none() {
            return false;
        }
        if let Some(registration) = self.unregister(index) {
            let ending = own.as_ref().or(registration.flight.ending());
            match ending.and_then(|ending| self.answer(&registration, ending)) {
                Some(served) => self.serve(registration.item, served),
                None => self
                    .unanswered
                    .push((registration.item, registration.flight.key.clone())),
            }
        }
        true
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.leave_all();
        let counters = &self.engine.counters;
        counters.waiters.subtract(1);
        if matches!(self.mode, Mode::Get) {
            (self.drawn.len()..self.keys_left).for_each(|_| counters.count_request(None));
            counters.record_wait(self.since);
        }
    }
}
