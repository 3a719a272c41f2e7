//! A caller with one key.
//!
//! Most such callers open a flight, start a direct load and get its value, and an [`Opener`] does no
//! more than that. As soon as anything else happens, it hands its place over to a [`Waiter`].

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::{Registration, Served, Waiter, Wanted};
use crate::base::clock::{self, Time};
use crate::base::policy::OnTimeout;
use crate::base::{Signal, Source};
use crate::engine::Engine;
use crate::engine::flight::{Awaiting, Crew, Ending, RunningBody};
use crate::engine::miss::Mode;
use crate::engine::miss::attempt::Attempt;
use crate::engine::miss::direct::{InlineLoad, spawn_load};
use crate::engine::miss::loader::{Front, Item};
use crate::engine::miss::lookup::Lookup;
use crate::model::Entry;
use crate::model::tokens::Moment;

pub(crate) struct SingleWaiter(State);

enum State {
    Opener(Opener),
    Waiter(Box<Waiter>),
}

impl SingleWaiter {
    /// It is made in its `place`, being too large to move for nothing.
    #[inline]
    pub(crate) fn begin<'a>(
        place: &'a mut Option<Self>,
        engine: Arc<Engine>,
        mode: &Mode,
        wanted: Wanted<'_>,
        front: &mut dyn Front,
    ) -> &'a mut Self {
        let is_plain = matches!(mode, Mode::Get) && wanted.drew.is_none() && front.can_load();
        if !(is_plain && engine.loads_directly()) {
            let waiter = Waiter::new(engine, mode.clone(), &[wanted], front);
            return place.insert(Self(State::Waiter(Box::new(waiter))));
        }
        let this = place.insert(Self(State::Opener(Opener::new(engine))));
        if let State::Opener(opener) = &mut this.0
            && let Some(waiter) = opener.open(wanted, front)
        {
            this.0 = State::Waiter(waiter);
        }
        this
    }

    #[inline]
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, front: &mut dyn Front) -> Poll<Served> {
        loop {
            match &mut self.0 {
                State::Opener(opener) => match ready!(opener.poll(cx, front)) {
                    Some(entry) => return Poll::Ready(Served::Value(entry, Source::Loaded)),
                    None => self.0 = State::Waiter(opener.hand_over()),
                },
                State::Waiter(waiter) => {
                    return waiter.poll(cx, front).map(|mut served| served.remove(0).1);
                }
            }
        }
    }
}

struct Opener {
    engine: Arc<Engine>,
    since: Time,
    moment: Moment,
    signal: Arc<Signal>,
    registration: Option<Registration>,
    /// An inline load, while it runs.
    load: Option<InlineLoad>,
    /// It has been served, or has handed over.
    is_over: bool,
}

impl Opener {
    #[inline]
    fn new(engine: Arc<Engine>) -> Self {
        engine.counters.waiters.add(1);
        Self {
            engine,
            since: clock::now(),
            moment: Moment::now(),
            signal: Arc::default(),
            registration: None,
            load: None,
            is_over: false,
        }
    }

    /// Starts a direct load, or else gives the waiter that takes over.
    fn open(&mut self, wanted: Wanted<'_>, front: &mut dyn Front) -> Option<Box<Waiter>> {
        let (engine, key) = (&self.engine, wanted.key);
        let tags = engine.env.tags.take(front.tags(0));
        engine.track_key(key, &tags);
        let task_signal = (!front.is_inline()).then(Arc::default);
        let crew = Crew {
            caller: &self.signal,
            driver: task_signal.as_ref().unwrap_or(&self.signal),
        };
        let lookup = engine.join_or_open(key, &tags, &Mode::Get, false, self.since, Some(crew));
        let Lookup::Opened(flight) = lookup else {
            let mut waiter = self.hand_over();
            waiter.begin(&[wanted], Some((tags, lookup)), front);
            return Some(waiter);
        };
        let mut attempt = Attempt::new(engine.clone(), flight.clone(), Item::at(0), Crew::DRIVER);
        self.registration = Some(Registration {
            item: 0,
            place: Some(Crew::PLACE),
            driver: Some(Crew::DRIVER),
            _awaiting: Awaiting::new(&flight),
            flight,
        });
        attempt.item.ttl = front.ttl(0);
        match task_signal {
            Some(signal) => spawn_load(attempt, signal, front.loader()),
            None if attempt.is_done() => {}
            None => self.load = Some(InlineLoad::new(attempt)),
        }
        None
    }

    /// Gives the value of its own load, or `None` if the rest takes a [`Waiter`].
    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>, front: &mut dyn Front) -> Poll<Option<Entry>> {
        let Some(Registration { flight, driver, .. }) = &self.registration else {
            return Poll::Ready(None);
        };
        if let Some(load) = &mut self.load {
            let loaded = load.poll(front, cx);
            if loaded.is_pending() {
                // Only another driver's ending matters, which the flight itself shows.
                while !self.signal.poll(cx).is_empty() {}
                if flight.ending().is_none() {
                    return Poll::Pending;
                }
            }
            front.drop_body(0);
            self.signal.mute();
            if let Poll::Ready(loaded) = loaded {
                load.publish(loaded);
            }
            self.load = None;
        } else if flight.ending().is_none()
            && !self.needs_alarm()
            && self.signal.poll(cx).is_empty()
        {
            return Poll::Pending;
        }
        let entry = match flight.ending() {
            Some(Ending::Value {
                entry, driver: its, ..
            }) if *driver == Some(*its) => entry,
            _ => return Poll::Ready(None),
        };
        // A body must be told what it has used, and may have to wait for its permit.
        if RunningBody::with_current(|_| ()).is_some() {
            return Poll::Ready(None);
        }
        self.is_over = true;
        let (entry, counters) = (entry.clone(), &self.engine.counters);
        counters.count_request(Some(Source::Loaded));
        counters.waiters.subtract(1);
        counters.record_wait(self.since);
        Poll::Ready(Some(entry))
    }

    /// Whether it has a choice once it has waited for `wait_timeout`.
    fn needs_alarm(&self) -> bool {
        let policy = &self.engine.spec.policy;
        policy.on_timeout == OnTimeout::Error || !policy.grace().is_zero()
    }

    #[cold]
    fn hand_over(&mut self) -> Box<Waiter> {
        self.is_over = true;
        let (engine, signal) = (self.engine.clone(), self.signal.clone());
        let mut waiter = Waiter::blank(engine, Mode::Get, signal, self.since, self.moment, 1);
        if let Some(registration) = self.registration.take() {
            waiter.registrations.push(Some(registration));
            // The opener may have taken the news of it.
            self.signal.mute();
            self.signal.raise(0);
        }
        Box::new(waiter)
    }
}

impl Drop for Opener {
    fn drop(&mut self) {
        if !self.is_over {
            drop(self.hand_over());
        }
    }
}
