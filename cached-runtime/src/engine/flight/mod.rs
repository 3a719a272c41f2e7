//! A flight is one search for a key's value, shared by everyone who needs it.
//!
//! It has one driver, at most one load, and any number of waiters. An extra load, or a retry after
//! an error that cannot be shared, is another flight of the same key. A flight is in one of these
//! states:
//!
//! | state | it is | it leaves by |
//! |---|---|---|
//! | attached | Open: new callers join it, and its value will be stored. | An invalidation, a later flight's result, or its ending. |
//! | detached | Closed to new callers. It answers the waiters that it has, and stores nothing. | Its ending. |
//! | ended | Answered for good. If its load still runs, that is dropped. | |
//!
//! Both changes happen under the key's lock. A flight's own lock may be taken inside that one, and
//! signals are raised outside both.

mod body;
mod failure;
mod old_value;
mod recent_failures;
mod recording;
mod table;
mod waiters;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

pub(super) use body::{Awaiting, BodyKind, RunningBody, tracker, with_tracker};
pub(super) use failure::{Failure, SharedError};
pub(super) use recent_failures::{KeptFailure, RecentFailures};
pub(super) use recording::{Read, Recording};
pub(super) use table::{FlightTable, Opening};
pub(super) use waiters::{Demand, Membership};

use crate::base::Source;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::sync::{AtomicBool, Mutex};
use crate::model::tokens::{Moment, Tags, TokenRegistry};
use crate::model::{Cause, Entry};

/// How a flight ended. A [`Source::Loaded`] is for the caller who opened it; the others have joined.
#[derive(Clone)]
pub(super) enum Ending {
    Value(Entry, Source),
    /// A batch left this id out, but returned others that nobody asked for, which may be its other
    /// spellings. Only the opener, who gets those extra ids, takes this one as absent; the others retry.
    /// After a merged run it is `None`, and all retry.
    LeftOut(Option<Entry>),
    Failed(Failure, Source),
    /// The load was put off. Callers take this old value or their fallback, or else ask again.
    Postponed(Option<Entry>),
    /// Its driver is gone. Callers ask again.
    Deserted,
}

pub(super) struct Flight {
    pub(super) key: Key,
    pub(super) cause: Cause,
    /// Taken before the flight could be joined, or read anything.
    pub(super) tags: Tags,
    /// The thread that opened it.
    pub(super) thread: usize,
    pub(super) opened: Time,
    /// When it was opened, in the order of invalidations.
    pub(super) moment: Moment,
    /// How many flights of its key were allowed at once. It doubles with each round of retries.
    pub(super) most_flights: usize,
    /// The slow flight, if this is its extra load.
    pub(super) slow_flight: Option<Arc<Flight>>,
    /// The hash of its key in the [`FlightTable`].
    hash: u64,
    /// Its driver has been polled.
    has_begun: AtomicBool,
    ending: OnceLock<Ending>,
    shared: Mutex<Shared>,
}

/// What changes under a flight's own lock.
#[derive(Default)]
struct Shared {
    waiters: waiters::Waiters,
    /// Woken when the demand changes.
    driver: Option<Waker>,
    body: Weak<RunningBody>,
    /// When another process was first found to be loading.
    peer_loading_since: Option<Time>,
    old: old_value::OldValue,
}

impl Flight {
    #[inline]
    pub(super) fn ending(&self) -> Option<&Ending> {
        self.ending.get()
    }

    /// Records the ending. [`Self::wake`] follows, once the key's lock is released.
    pub(super) fn end(&self, ending: Ending) -> &Ending {
        self.ending.get_or_init(|| ending)
    }

    pub(super) fn begin(&self) {
        self.has_begun.store(true, SeqCst);
    }

    pub(super) fn has_begun(&self) -> bool {
        self.has_begun.load(SeqCst)
    }

    pub(super) fn set_body(&self, body: &Arc<RunningBody>) {
        self.shared.lock().body = Arc::downgrade(body);
    }

    /// Its body, while that runs.
    pub(super) fn body(&self) -> Option<Arc<RunningBody>> {
        self.shared.lock().body.upgrade()
    }

    /// Whether its body has used something that has been invalidated since.
    pub(super) fn has_outdated_input(&self, registry: &TokenRegistry) -> bool {
        Moment::now() > self.moment
            && (self.body()).is_some_and(|body| body.recording.lock().has_outdated_input(registry))
    }

    pub(super) fn note_peer_loading(&self) {
        self.shared
            .lock()
            .peer_loading_since
            .get_or_insert_with(clock::now);
    }

    /// When its body started, or when it was opened if its driver has never been polled. `None` while it
    /// waits for a permit or a lease, since an extra load would not help then.
    pub(super) fn loading_since(&self) -> Option<Time> {
        match self.has_begun() {
            true => self.body().map(|body| body.started),
            false => Some(self.opened),
        }
    }

    /// Whether the origin, and not a queue, has kept the flight waiting for this long.
    pub(super) fn has_stalled_for(&self, span: Duration) -> bool {
        let since = self.loading_since();
        let since = since.or_else(|| self.shared.lock().peer_loading_since);
        since.is_some_and(|since| since.elapsed() >= span)
    }
}
