//! What a flight's ending means for one caller.

use super::{Registration, Served, Waiter};
use crate::base::{Error, Source, clock};
use crate::engine::flight::{Ending, Failure};
use crate::engine::miss::Mode;
use crate::model::Entry;

impl Waiter {
    /// `None` if the caller must try again.
    pub(super) fn answer(&self, registration: &Registration, ending: &Ending) -> Option<Served> {
        let own = registration.driver;
        match ending {
            // The process was paused, or Redis slow, and this caller came after the value's end.
            Ending::Value { entry, .. } if own.is_none() && self.came_after(entry) => None,
            // This caller came after an invalidation that the load proves to depend on.
            Ending::Value { entry, .. }
                if own.is_none() && entry.meta().dependencies().fell_by(self.moment) =>
            {
                None
            }
            Ending::Failed { failure, .. }
                if own.is_none() && failure.dependencies().fell_by(self.moment) =>
            {
                None
            }
            Ending::Value {
                entry,
                source,
                driver,
            } => {
                let joined = *source == Source::Loaded && own != Some(*driver);
                Some(Served::Value(
                    entry.clone(),
                    if joined { Source::Joined } else { *source },
                ))
            }
            Ending::Failed { failure, driver } => {
                let Registration { item, flight, .. } = registration;
                self.failed(*item, failure, flight.old(), own == Some(*driver))
            }
            Ending::Postponed(stand_in) => self.substitute(stand_in.clone()),
            Ending::Deserted => None,
        }
    }

    /// Tells the body that made this call, if any, what it has been given.
    pub(super) fn track(&self, served: &Served) {
        match served {
            _ if matches!(self.mode, Mode::Warm(_)) => {}
            Served::Value(entry, source) => {
                self.engine.track_value(entry.meta());
                if *source == Source::Stale
                    && clock::now() >= self.engine.spec.policy.served_until(entry.meta().life())
                {
                    self.engine.track_substitute();
                }
            }
            Served::Fallback => self.engine.track_substitute(),
            Served::Error(..) | Served::Failed => {}
        }
    }

    fn came_after(&self, entry: &Entry) -> bool {
        let life = entry.meta().life();
        self.since > self.engine.spec.policy.served_until(life)
    }

    /// What a plain call gets in the place of a value that did not come.
    fn substitute(&self, stand_in: Option<Entry>) -> Option<Served> {
        let fallback = self
            .engine
            .spec
            .policy
            .has_fallback
            .then_some(Served::Fallback);
        let served = stand_in.map(Served::old).or(fallback);
        served.filter(|_| matches!(self.mode, Mode::Get))
    }

    /// `None` for another caller's error that cannot be copied.
    pub(super) fn failed(
        &self,
        item: usize,
        failure: &Failure,
        old: Option<Entry>,
        started_it: bool,
    ) -> Option<Served> {
        let source = if started_it {
            Source::Loaded
        } else {
            Source::Joined
        };
        // A caller that drew a refresh could have left with the old value, so it still may.
        let stand_in = || match self.drawn.binary_search(&item) {
            Ok(_) => old,
            Err(_) => self.engine.stand_in(old),
        };
        let substitute = || self.substitute(stand_in());
        match failure {
            _ if matches!(self.mode, Mode::Warm(_)) => Some(Served::Failed),
            Failure::Panic(panic) => panic.resume(started_it),
            Failure::Timeout => {
                substitute().or_else(|| Some(self.timeout(Error::LoadTimeout, source)))
            }
            Failure::Error(error) => {
                self.engine.track_dependencies(failure.dependencies());
                let substitute = failure.is_transient().then(substitute).flatten();
                let error = || error.take(started_it, &self.engine.spec.hooks);
                substitute.or_else(|| Some(Served::Error(error()?, source)))
            }
        }
    }

    pub(super) fn timeout(&self, error: Error, source: Source) -> Served {
        match &self.engine.spec.hooks.timeout_error {
            _ if matches!(self.mode, Mode::Warm(_)) => Served::Failed,
            Some(from) if !self.engine.spec.policy.has_fallback => {
                Served::Error(from(error), source)
            }
            _ => Served::Fallback,
        }
    }
}

impl Served {
    /// The value that a load was to replace. After an early refresh it is still fresh.
    pub(super) fn old(old: Entry) -> Self {
        let source = if old.meta().is_fresh() {
            Source::Memory
        } else {
            Source::Stale
        };
        Self::Value(old, source)
    }
}
