//! Whether an origin is failing, and how fast its reloads come back when it returns.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::clock::{self, Time};

/// This many transient failures in a row, with no success between, mean that the origin is failing.
pub(super) const FAILURES: u32 = 5;

/// What the end of a load says of the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Report {
    /// It gave a value, or an error that is not transient.
    Answered,
    /// It gave an error that may be either. So it is not hanging, at least.
    Unclear,
    Failed,
}

#[derive(Default)]
pub(super) struct Health {
    failures: u32,
    /// How many reloads may be at work at once. `None` while the origin is well.
    window: Option<usize>,
    /// The reloads that count against the window: each one's ticket, and when it began.
    probes: VecDeque<(u64, Time)>,
}

impl Health {
    pub(super) fn is_failing(&self) -> bool {
        self.window.is_some()
    }

    /// Doubles the window. The origin is well once that holds nothing back.
    pub(super) fn succeeded(&mut self, limit: usize, has_reloads_queued: bool) {
        self.failures = 0;
        let doubled = self.window.map(|window| window.saturating_mul(2));
        self.window = doubled.filter(|window| *window < limit && has_reloads_queued);
    }

    pub(super) fn failed(&mut self) {
        self.failures = self.failures.saturating_add(1);
        if self.failures >= FAILURES {
            self.hung();
        }
    }

    pub(super) fn hung(&mut self) {
        self.window = Some(1);
    }

    pub(super) fn admits_reload(&self) -> bool {
        self.window.is_none_or(|window| self.probes.len() < window)
    }

    pub(super) fn reload_began(&mut self, ticket: u64) {
        if self.is_failing() {
            self.probes.push_back((ticket, clock::now()));
        }
    }

    pub(super) fn load_ended(&mut self, ticket: u64) {
        self.probes.retain(|(probe, _)| *probe != ticket);
    }

    /// Stops counting the reloads that have hung, or one of them would keep the window shut.
    pub(super) fn forget_probes_older_than(&mut self, age: Duration) {
        self.probes.retain(|(_, began)| began.elapsed() < age);
    }
}
