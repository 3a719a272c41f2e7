use std::any::Any;
use std::sync::Arc;

use foldhash::HashMap;

use super::Flight;
use crate::clock::{self, Time};
use crate::key::Key;
use crate::memory::tags::Tags;
use crate::spec::{AnyError, Hooks};
use crate::sync::Mutex;

/// Why a load gave no value.
#[derive(Clone)]
pub(crate) enum Failure {
    Error(Arc<SharedError>),
    Timeout,
    Panic(Arc<str>),
}

impl Failure {
    pub(crate) fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<&str>().copied();
        let text = text.or(payload.downcast_ref::<String>().map(String::as_str));
        Self::Panic(
            text.unwrap_or("the load of a cached function panicked")
                .into(),
        )
    }

    /// Whether the old value is still worth serving.
    pub(crate) fn is_transient(&self) -> bool {
        !matches!(self, Self::Error(error) if !error.transient)
    }
}

/// A user's error, for any number of callers. The locks spare it from having to be `Sync`.
pub(crate) struct SharedError {
    /// For the caller that started the load, since a copy may not downcast as the original does.
    original: Mutex<Option<AnyError>>,
    template: Mutex<AnyError>,
    transient: bool,
}

impl SharedError {
    pub(crate) fn new(error: AnyError, hooks: &Hooks) -> Self {
        Self {
            transient: hooks.transient.as_ref().is_none_or(|is| is(&*error)),
            template: Mutex::new(copy(&*error, hooks)),
            original: Mutex::new(Some(error)),
        }
    }

    pub(crate) fn take(&self, started_the_load: bool, hooks: &Hooks) -> AnyError {
        let original = started_the_load.then(|| self.original.lock().take());
        original
            .flatten()
            .unwrap_or_else(|| copy(&**self.template.lock(), hooks))
    }
}

fn copy(error: &dyn Any, hooks: &Hooks) -> AnyError {
    let copy = hooks.copy_error.as_ref();
    copy.expect("a function that can fail can copy its errors")(error)
}

/// The failures that `error_ttl` keeps.
#[derive(Default)]
pub(crate) struct RecentFailures(HashMap<Key, (Failure, Time, Tags)>);

impl RecentFailures {
    pub(crate) fn get(&self, key: &Key) -> Option<&Failure> {
        let (failure, until, tags) = self.0.get(key)?;
        (clock::now() < *until && tags.hold()).then_some(failure)
    }

    /// When there are too many, all are forgotten, which costs a hot key one more load.
    pub(crate) fn insert(
        &mut self,
        flight: &Flight,
        failure: &Failure,
        until: Time,
        capacity: usize,
    ) {
        if self.0.len() >= capacity.clamp(64, 100_000) {
            self.clear();
        }
        self.0.insert(
            flight.key.clone(),
            (failure.clone(), until, flight.tags().clone()),
        );
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        if !self.0.is_empty() {
            self.0.remove(key);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    /// Forgets those that have run out, and says when the next one does.
    pub(crate) fn expire(&mut self, now: Time) -> Time {
        self.0.retain(|_, (_, until, _)| now < *until);
        self.0.shrink_to_fit();
        self.0
            .values()
            .map(|(_, until, _)| *until)
            .min()
            .unwrap_or(Time::NEVER)
    }
}
