//! A caller between its miss and its answer.

mod answer;
mod overdue;

use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use smallvec::SmallVec;
use tracing::field::Empty;
use tracing::{Span, info_span};

use super::Mode;
use super::attempt::Attempt;
use super::driver::{Driver, DriverOptions};
use super::front::{Front, Runner};
use super::lookup::{Lookup, Request};
use crate::base::clock::{self, Time};
use crate::base::sync::{Sleep, blocks_rayon_worker, drives_the_tasks_of};
use crate::base::{Signal, Source};
use crate::engine::flight::{Flight, Membership, RunningBody};
use crate::engine::{EngineRef, Hit, bypass};
use crate::model::spec::AnyError;
use crate::model::tokens::Moment;
use crate::model::{Cause, Entry};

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
    /// The drivers of an inline call.
    drivers: Vec<Driver>,
    /// One for each item that memory did not answer.
    slots: SmallVec<[Slot; 1]>,
    /// How many of them are yet to look at their keys, and how many have no answer.
    unasked: usize,
    unanswered: usize,
    engine: EngineRef,
    mode: Mode,
    /// A flight with news raises this, with the place of its slot.
    signal: Arc<Signal>,
    since: Time,
    /// When the call began, in the order of invalidations.
    moment: Moment,
    /// When `on_timeout` next applies.
    alarm: Time,
    /// The timer, and when it fires. It is made only when needed.
    timer: Option<(Time, Pin<Box<Sleep>>)>,
    /// The `cache.wait` span, opened when the caller first joins another's flight.
    joined: Option<Span>,
    /// `None` unless somebody listens.
    span: Option<Span>,
    /// After a pause of the process, it first waits for the invalidations that came meanwhile.
    catch_up: Option<BoxFuture<'static, ()>>,
    has_asked: bool,
    has_error: bool,
}

struct Slot {
    /// Its key's place in the call's list.
    item: usize,
    /// It was a hit, and is only here to run its refresh inline.
    was_hit: bool,
    state: State,
}

enum State {
    Unasked {
        /// How many flights of the key may run at once.
        most_flights: usize,
        /// The hit, if the item is here to refresh it.
        hit: Option<Hit>,
    },
    Waiting(Wait),
    Served(Served),
    /// Between two of those, and after the call has ended.
    Taken,
}

impl Slot {
    fn wait(&self) -> Option<&Wait> {
        match &self.state {
            State::Waiting(wait) => Some(wait),
            _ => None,
        }
    }

    fn take_state(&mut self) -> State {
        mem::replace(&mut self.state, State::Taken)
    }
}

/// An item's wait on a flight.
struct Wait {
    on: Membership,
    /// This caller opened the flight, and its body is the load.
    is_opener: bool,
    /// The slow flight that it left to start an extra load. It returns there if that is replaced.
    slow: Option<Box<Membership>>,
}

impl Waiter {
    /// `items` are those that memory did not answer, each with its hit if the caller is to refresh that.
    #[inline]
    pub(crate) fn new(
        engine: EngineRef,
        mode: Mode,
        items: impl IntoIterator<Item = (usize, Option<Hit>)>,
    ) -> Self {
        let engine = match bypass::is_active() {
            true => EngineRef::new(engine.for_call()),
            false => engine,
        };
        engine.counters.begin_wait();
        if engine.spec.policy.merge.is_some() && RunningBody::is_in(engine.address()) {
            engine.merging.note_recursion();
        }
        let (mut slots, since) = (SmallVec::new(), clock::now());
        for (item, hit) in items {
            let (was_hit, state) = (
                hit.is_some(),
                State::Unasked {
                    most_flights: 1,
                    hit,
                },
            );
            slots.push(Slot {
                item,
                was_hit,
                state,
            });
        }
        let function = &*engine.spec.name;
        // A batch has no items here if its hits only start refreshes.
        let span = (!slots.is_empty())
            .then(|| info_span!("cache.call", function, result = Empty, source = Empty));
        Self {
            drivers: Vec::new(),
            unasked: slots.len(),
            unanswered: slots.len(),
            slots,
            mode,
            signal: Arc::default(),
            since,
            moment: Moment::now(),
            alarm: since + engine.spec.policy.wait_timeout,
            timer: None,
            joined: None,
            span: span.filter(|span| !span.is_none()),
            catch_up: engine.catch_up(),
            has_asked: false,
            has_error: false,
            engine,
        }
    }

    /// Ready with every answer, or with those so far once one is an error.
    pub(crate) fn poll(&mut self, front: &mut dyn Front, cx: &mut Context<'_>) -> Poll<()> {
        let _entered = self.span.clone().map(Span::entered);
        if let Some(catch_up) = &mut self.catch_up {
            ready!(catch_up.as_mut().poll(cx));
            (self.catch_up, self.since, self.moment) = (None, clock::now(), Moment::now());
        }
        // Only here and not in the loop: a runtime that is shutting down drops each driver as it is
        // spawned, and asking again would spin.
        let may_have_waker = self.has_asked;
        if self.may_ask() {
            self.ask(front);
        }
        loop {
            let drivers = self.drivers.len();
            if drivers > 0 && !self.drivers.iter().any(Driver::is_in_body) {
                // Before they are polled, or one could start a load only to drop it.
                self.check_deadline();
            }
            if drivers > 0 && self.unanswered > 0 {
                if may_have_waker {
                    self.signal.mute();
                }
                for (run, driver) in self.drivers.iter_mut().enumerate() {
                    let _ = driver.poll(front, run, cx);
                }
            }
            self.collect(front, cx);
            if self.unanswered == 0 || self.has_error {
                // Drop these first, or the body that awaits this call might not get its permit back.
                (0..self.drivers.len()).for_each(|run| front.drop_body(run));
                self.drivers.clear();
                if self.unanswered > 0 {
                    let waiting = self.slots.iter_mut().filter(|it| it.wait().is_some());
                    waiting.for_each(|slot| slot.state = State::Taken);
                }
                ready!(RunningBody::poll_resume(
                    cx,
                    front.runner() == Runner::Blocking
                ));
                return Poll::Ready(());
            }
            if self.may_ask() {
                cx.waker().wake_by_ref();
            }
            ready!(self.poll_overdue(front, cx));
        }
    }

    /// Takes the answers, each with its item.
    #[inline]
    pub(crate) fn answers(&mut self) -> impl Iterator<Item = (usize, Served)> {
        self.slots
            .iter_mut()
            .filter_map(|slot| match slot.take_state() {
                State::Served(served) => Some((slot.item, served)),
                _ => None,
            })
    }

    /// A batch's ids may have to ask again one by one, and a load for each would cost the origin more
    /// than having no cache. So they wait until the caller's own loads have ended, and then ask together.
    fn may_ask(&self) -> bool {
        let is_opener = |slot: &Slot| slot.wait().is_some_and(|wait| wait.is_opener);
        self.unasked > 0 && !self.has_error && !self.slots.iter().any(is_opener)
    }

    /// Finds each unasked item an answer or a flight, and starts the loads.
    fn ask(&mut self, front: &mut dyn Front) {
        let is_first = !mem::replace(&mut self.has_asked, true);
        let now = if is_first { self.since } else { clock::now() };
        let origin_is_failing = matches!(self.mode, Mode::Get) && self.engine.is_failing();
        let is_caller = self.mode.warming().is_none();
        // Misses and refreshes get separate drivers, so that no caller waits for background work.
        let (mut missing, mut refreshes) = (Vec::new(), Vec::new());
        let (mut joined, mut cannot_wait) = (0, Vec::new());

        let unasked = mem::take(&mut self.unasked);
        for place in 0..self.slots.len() {
            let Slot {
                item,
                state: State::Unasked { most_flights, hit },
                ..
            } = self.slots[place]
            else {
                continue;
            };
            // The user's expressions run before a flight exists, so nobody waits for them.
            let tags = self.engine.env.tags.take(front.tags(item));
            let (engine, key) = (&self.engine, front.key(item));
            if is_caller {
                engine.track_key(key, &tags);
            }
            if let Some(flight) = hit.and_then(|hit| engine.open_refresh(key, &tags, hit, None)) {
                refreshes.push(engine.attempt(flight.clone(), item));
                self.wait_on(flight, place, true, false);
                continue;
            }
            if matches!(self.mode, Mode::Refresh) {
                // A refresh joins no running load, so the check on joining would miss its cycles.
                let running = engine.store.lock(key).state().flights.of(key).to_vec();
                for flight in running {
                    RunningBody::check_cycle(&flight, &engine.spec.name, true);
                }
            }
            let request = Request {
                key,
                tags: &tags,
                mode: &self.mode,
                now,
                most_flights,
                origin_is_failing,
            };
            let lookup = loop {
                match engine.join_or_open(&request) {
                    Lookup::Joined(flight) if engine.detach_if_invalid(&flight) => {}
                    lookup => break lookup,
                }
            };
            match lookup {
                Lookup::Value(entry, source) => self.serve(place, Served::Value(entry, source)),
                Lookup::Failed(failure, old) => self.take_recent_failure(place, &failure, old),
                Lookup::Old(old) => {
                    let hit = Hit {
                        source: Source::Stale,
                        born: old.meta().life().born,
                        refresh: Some(Cause::Stale),
                    };
                    let may_reload = front.can_load();
                    let reload = || engine.open_refresh(front.key(item), &tags, hit, None);
                    let reload = may_reload.then(reload).flatten();
                    if let Some(flight) = &reload {
                        flight.mark_overdue();
                        refreshes.push(engine.attempt(flight.clone(), item));
                    }
                    match reload.filter(|_| front.is_inline()) {
                        Some(flight) => self.wait_on(flight, place, true, false),
                        None => self.serve(place, Served::Value(old, Source::Stale)),
                    }
                }
                Lookup::Joined(flight) => {
                    // It joins first, so that of two bodies which close a cycle at once, one sees it.
                    self.wait_on(flight.clone(), place, false, is_caller);
                    match self.may_wait_for(&flight, front.runner()) {
                        true => joined += 1,
                        false => cannot_wait.push(place),
                    }
                }
                Lookup::Opened(flight) => {
                    missing.reserve_exact(unasked - missing.len());
                    missing.push(engine.attempt(flight.clone(), item));
                    self.wait_on(flight, place, true, is_caller);
                }
            }
        }

        if !missing.is_empty() {
            self.launch(missing, None, front);
        }
        if !refreshes.is_empty() {
            self.launch(refreshes, None, front);
        }
        if !cannot_wait.is_empty() {
            self.load_without_redis(cannot_wait, front);
        }
        if joined > 0 {
            self.joined
                .get_or_insert_with(|| info_span!("cache.wait", on = "load"));
            self.engine
                .counters
                .coalesced
                .add(if is_first { joined } else { 0 });
            self.look_for_overdue_flights(front);
        }
    }

    /// Whether a flight that the caller has joined can end while the caller waits.
    ///
    /// # Panics
    /// If the caller is a body that awaits its own key.
    fn may_wait_for(&self, flight: &Arc<Flight>, runner: Runner) -> bool {
        // A rayon worker runs other jobs while a body on it waits, so an apparent cycle must not panic.
        if blocks_rayon_worker() {
            return !self.engine.has_stalled_rayon() && !RunningBody::is_awaited_by(flight);
        }
        let is_cycle = RunningBody::check_cycle(flight, &self.engine.spec.name, false);
        if is_cycle {
            self.engine.merging.note_recursion();
        }
        // A `Cache` has both blocking and async calls, and an async load may need the blocked thread.
        !(is_cycle || (runner == Runner::Blocking && drives_the_tasks_of(flight.thread)))
    }

    /// Moves these waits to new flights that skip Redis, since the flights they leave may hold the lease.
    fn load_without_redis(&mut self, places: Vec<usize>, front: &mut dyn Front) {
        let outer = RunningBody::with_current(|body| body.kind).unwrap_or_default();
        let options = DriverOptions {
            avoids_redis: true,
            repeats: (outer.repeats).saturating_add((places.len() >= outer.keys as usize).into()),
            ..DriverOptions::default()
        };
        self.move_to_new_flights(places, options, front);
    }

    /// Opens a flight beside that of each of these waits, and moves the wait to it.
    fn move_to_new_flights(
        &mut self,
        places: Vec<usize>,
        options: DriverOptions,
        front: &mut dyn Front,
    ) {
        let (is_extra_load, mut attempts) = (options.extra_load.is_some(), Vec::new());
        for place in places {
            let item = self.slots[place].item;
            let State::Waiting(Wait { on, .. }) = self.slots[place].take_state() else {
                unreachable!("only a wait is moved")
            };
            let (engine, cause) = (&self.engine, self.mode.cause());
            let tags = engine.env.tags.take(front.tags(item));
            let flight = engine.open_second_flight(&on.flight, cause, tags, is_extra_load);
            attempts.push(engine.attempt(flight.clone(), item));
            self.slots[place].state = State::Waiting(Wait {
                on: flight.join(&self.signal, place, cause != Cause::Warm),
                is_opener: true,
                slow: is_extra_load.then(|| Box::new(on)),
            });
        }
        self.launch(attempts, Some(Box::new(options)), front);
    }

    #[inline]
    fn launch(
        &mut self,
        attempts: Vec<Attempt>,
        mut options: Option<Box<DriverOptions>>,
        front: &mut dyn Front,
    ) {
        if let Some(warming) = self.mode.warming() {
            options.get_or_insert_default().warming = Some(warming.clone());
        }
        self.engine
            .launch(attempts, options, front, &mut self.drivers);
    }

    #[inline]
    fn wait_on(&mut self, flight: Arc<Flight>, place: usize, is_opener: bool, is_caller: bool) {
        self.slots[place].state = State::Waiting(Wait {
            on: flight.join(&self.signal, place, is_caller),
            is_opener,
            slow: None,
        });
    }

    /// Acts on the flights that have ended, or have other news.
    fn collect(&mut self, front: &mut dyn Front, cx: &Context<'_>) {
        let mut was_nudged = false;
        while self.unanswered > 0
            && let news = self.signal.poll(cx)
            && !news.is_empty()
        {
            for &place in &news {
                // An error that cannot be copied is taken once, and answers for the whole batch.
                was_nudged |= !self.has_error && !self.take_ending(place, front);
            }
        }
        // News without an ending means that a driver has found an old value in Redis.
        if was_nudged && !self.has_error && self.engine.is_failing() {
            self.leave_overdue_flights(false, |_| true);
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let counters = &self.engine.counters;
        counters.end_wait();
        if matches!(self.mode, Mode::Get) {
            if self.unanswered > 0 {
                let hits = self.slots.iter().filter(|slot| slot.was_hit).count();
                (hits..self.unanswered).for_each(|_| counters.count_request(None));
            }
            counters.record_wait(self.since);
        }
    }
}
