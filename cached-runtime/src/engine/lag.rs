//! Keeps a lagging replica from undoing an invalidation.
//!
//! A load that begins soon after a write may read a replica that lacks it. Its value is served, but
//! only until the replica must have caught up. The times of recent writes are in the token registry:
//! every notice adds one, and so does a mark that a lease finds in Redis before the notice arrives.

use std::iter::once;
use std::time::Duration;

use super::Engine;
use super::flight::{Flight, RunningBody};
use crate::base::clock::Time;
use crate::base::key::Key;
use crate::model::tokens::{Dependencies, Kind, Name};
use crate::model::{Meta, Removal};

/// Processes hear of a write at slightly different times. Without this margin, the load that follows
/// one process's end could count as too early in another, and cause a third.
const FLEET_MARGIN: Duration = Duration::from_millis(50);

/// Whether the body that this thread is polling began within the replica lag of a write.
pub(crate) fn is_just_invalidated() -> bool {
    RunningBody::with_current(|body| body.kind.is_just_invalidated).unwrap_or(false)
}

impl Engine {
    pub(super) fn replica_lag(&self) -> Duration {
        (self.spec.policy.replica_lag).unwrap_or_else(|| self.env.replica_lag())
    }

    /// The early end of a load's result, if its key, function or `tags` were invalidated within the
    /// replica lag before it `began`, or later. Otherwise [`Time::NEVER`].
    #[inline]
    pub(super) fn end_by_own_names(&self, flight: &Flight, began: Time) -> Time {
        let tags = flight.tags.tokens().iter().map(|token| token.name.clone());
        self.end_after_lag(began, || self.spec.names(&flight.key).chain(tags))
    }

    /// The same for what the load turned out to depend on.
    #[inline]
    pub(super) fn end_by_dependencies(&self, dependencies: &Dependencies, began: Time) -> Time {
        let names = dependencies.tokens().map(|token| token.name.clone());
        self.end_after_lag(began, || names)
    }

    /// Whether a load that `began` to check this value may have read a replica that was behind it.
    pub(super) fn may_lack_write(&self, key: &Key, meta: &Meta, began: Time) -> bool {
        let tags = meta.tags();
        let tokens = tags.tokens().iter().chain(meta.dependencies().tokens());
        let names = || self.spec.names(key).chain(tokens.map(|it| it.name.clone()));
        self.end_after_lag(began, names) != Time::NEVER
    }

    /// What was invalidated just before the load of a value that the replica lag has ended.
    pub(super) fn cause_of_lag(&self, meta: &Meta) -> Removal {
        // Another process may have set the end, by its own time of the write.
        let began = meta.life().end - Duration::from_secs(1);
        let tags = meta.tags();
        let tags = tags.tokens().iter().map(|token| token.name.clone());
        let mut names = self.spec.names(&meta.key.to_key()).chain(tags);
        let was_written =
            |name: &Name| self.end_after_lag(began, || once(name.clone())) != Time::NEVER;
        match names.find(was_written).map(|name| name.kind()) {
            Some(Kind::Key) => Removal::Key,
            Some(Kind::Function) => Removal::Function,
            Some(_) => Removal::Tag,
            None => Removal::Dependency,
        }
    }

    #[inline]
    fn end_after_lag<I: Iterator<Item = Name>>(
        &self,
        began: Time,
        names: impl FnOnce() -> I,
    ) -> Time {
        let lag = self.replica_lag();
        let write = (!lag.is_zero()).then(|| self.env.tags.first_write_within(lag, began, names));
        match (write.flatten(), self.env.tier()) {
            (None, _) => Time::NEVER,
            (Some(write), None) => write + lag,
            (Some(write), Some(_)) => write + lag + FLEET_MARGIN,
        }
    }
}
