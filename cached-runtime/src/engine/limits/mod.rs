//! How many loads may be at work.

mod abandoned;
mod extra_load;
mod health;
mod limiter;
mod queue;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(super) use abandoned::{AbandonedLoads, Rank};
pub(super) use extra_load::ExtraLoad;
use extra_load::ExtraLoadLimit;
pub(super) use health::Report;
use limiter::Lane;
pub(crate) use limiter::Limiter;
pub(super) use queue::Priority;
use queue::{Queue, Ticket};

use crate::base::Signal;
use crate::base::clock::{self, SharedTime, Time};
use crate::base::policy::Policy;
use crate::model::Stats;

/// The limits of one function.
#[derive(Default)]
pub(super) struct Limits {
    /// `None` with neither `max_loads` nor an `Origin`.
    lane: Option<Arc<Lane>>,
    extra_load: OnceLock<Arc<ExtraLoadLimit>>,
    /// Kept only under `load_timeout`.
    last_success: Option<SharedTime>,
}

impl Limits {
    pub(super) fn new(policy: &Policy, origin: Option<Arc<Limiter>>) -> Self {
        let limiter = origin.or_else(|| policy.max_loads.map(|_| Limiter::new(None, usize::MAX)));
        let max_loads = policy.max_loads.unwrap_or(usize::MAX);
        Self {
            lane: limiter.map(|limiter| Arc::new(Lane::new(limiter, max_loads))),
            extra_load: OnceLock::new(),
            last_success: policy.load_timeout.map(|_| SharedTime::default()),
        }
    }

    pub(super) fn with_same_permits(&self) -> Self {
        Self {
            lane: self.lane.clone(),
            extra_load: OnceLock::new(),
            last_success: self.last_success.as_ref().map(|_| SharedTime::default()),
        }
    }

    /// The right to run the function's one extra load, if that is to be had.
    pub(super) fn extra_load(&self, patience: Duration) -> Option<ExtraLoad> {
        self.extra_load.get_or_init(Arc::default).try_take(patience)
    }

    /// A permit that has yet to be acquired. `None` if the function's loads need none.
    pub(super) fn permit(&self) -> Option<Permit> {
        Some(Permit {
            lane: self.lane.clone()?,
            state: PermitState::Idle,
        })
    }

    /// Notes the end of a load.
    #[inline]
    pub(super) fn report(&self, report: Report) {
        if let Some(last_success) = self
            .last_success
            .as_ref()
            .filter(|_| report == Report::Answered)
        {
            last_success.set(clock::now());
        }
        self.lane.iter().for_each(|lane| lane.report(report));
    }

    pub(super) fn last_success(&self) -> Time {
        self.last_success
            .as_ref()
            .map_or(Time::ZERO, SharedTime::get)
    }

    /// Whether a caller with an old value should take it at once.
    pub(super) fn is_failing(&self, patience: Duration) -> bool {
        self.lane
            .as_ref()
            .is_some_and(|lane| lane.is_failing(patience))
    }

    pub(super) fn is_newest_first(&self) -> bool {
        self.lane
            .as_ref()
            .is_some_and(|lane| lane.queue(Queue::is_newest_first))
    }

    pub(super) fn add_stats(&self, stats: &mut Stats) {
        if let Some(lane) = &self.lane {
            stats.queued_loads = lane.queue(Queue::len);
            stats.origin = lane.limiter.stats();
        }
    }
}

/// A load's right to be at work. Dropping it while it is queued counts as giving up.
pub(super) struct Permit {
    lane: Arc<Lane>,
    state: PermitState,
}

#[derive(Clone, Copy)]
enum PermitState {
    Idle,
    Queued(Ticket),
    Held(Ticket),
}

impl Permit {
    /// Says whether it is held. If it is not, it queues, and `signal` says when to ask again.
    /// Without a signal it stays idle.
    pub(super) fn acquire(&mut self, priority: Priority, signal: Option<&Arc<Signal>>) -> bool {
        let (ticket, is_held) = match self.state {
            PermitState::Idle => self.lane.request(priority, signal),
            PermitState::Queued(mut ticket) => {
                let is_held = self.lane.check(&mut ticket, priority);
                (ticket, is_held)
            }
            PermitState::Held(_) => return true,
        };
        self.state = match (is_held, signal) {
            (true, _) => PermitState::Held(ticket),
            (false, Some(_)) => PermitState::Queued(ticket),
            (false, None) => PermitState::Idle,
        };
        is_held
    }

    pub(super) fn is_held(&self) -> bool {
        matches!(self.state, PermitState::Held(_))
    }

    pub(super) fn is_queued(&self) -> bool {
        matches!(self.state, PermitState::Queued(_))
    }

    pub(super) fn release(&mut self) {
        self.give_back(false);
    }

    fn give_back(&mut self, gave_up: bool) {
        match std::mem::replace(&mut self.state, PermitState::Idle) {
            PermitState::Idle => {}
            PermitState::Queued(ticket) | PermitState::Held(ticket) => {
                self.lane.release(ticket, gave_up)
            }
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.give_back(true);
    }
}
