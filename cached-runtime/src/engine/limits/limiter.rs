//! The one owner of permits: it counts them, queues the loads that want one, and says who is next.
//!
//! The functions of an `Origin` share a limiter, and each has a *lane* in it, with its own queue and
//! its own `max_loads`. A function without an `Origin` has a limiter to itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;

use super::health::{FAILURES, Health, Report};
use super::queue::{Priority, Queue, Ticket};
use crate::base::Signal;
use crate::base::clock::{self, Time};
use crate::base::sync::Mutex;
use crate::model::OriginStats;

pub(crate) struct Limiter {
    /// The `Origin`'s name.
    origin: Option<&'static str>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    all: Usage,
    lanes: Slab<(Usage, Queue)>,
    /// The lanes whose queues are not empty.
    waiting: BTreeSet<usize>,
    /// Numbers tickets and grants.
    serial: u64,
    health: Health,
}

#[derive(Default)]
struct Usage {
    limit: usize,
    in_use: usize,
    /// When a load last succeeded, or else when the permits stopped being idle, by the coarse clock.
    progress: Time,
    last_grant: u64,
}

impl Usage {
    fn of(limit: usize) -> Self {
        Self {
            limit,
            ..Self::default()
        }
    }

    fn has_room(&self) -> bool {
        self.in_use < self.limit
    }

    fn is_stalled_for(&self, span: Duration) -> bool {
        self.in_use > 0 && clock::coarse_now() - self.progress >= span
    }
}

impl State {
    fn has_room(&self, lane: usize, priority: Priority) -> bool {
        self.all.has_room()
            && self.lanes[lane].0.has_room()
            && (priority < Priority::Reload || self.health.admits_reload())
    }

    fn grant(&mut self, lane: usize, (priority, number): Ticket) {
        self.serial += 1;
        for usage in [&mut self.all, &mut self.lanes[lane].0] {
            usage.in_use += 1;
            usage.last_grant = self.serial;
        }
        if priority >= Priority::Reload {
            self.health.reload_began(number);
        }
    }

    fn dequeue(&mut self, lane: usize, ticket: Ticket, gave_up: bool) -> Option<Arc<Signal>> {
        let queue = &mut self.lanes[lane].1;
        let signal = queue.remove(ticket, gave_up)?;
        if queue.len() == 0 {
            self.waiting.remove(&lane);
        }
        Some(signal)
    }

    /// The lane that holds the fewest permits goes first, so a flood in one starves no other.
    /// Background work yields to other lanes' callers, unless its lane has no permit at all. A check
    /// always yields.
    fn next(&self) -> Option<(usize, Ticket)> {
        let heads = self
            .waiting
            .iter()
            .filter_map(|&lane| Some((lane, self.lanes[lane].1.next()?)));
        let ready = heads.filter(|&(lane, (priority, _))| self.has_room(lane, priority));
        ready.min_by_key(|&(lane, (priority, _))| {
            let usage = &self.lanes[lane].0;
            let yields =
                priority == Priority::Check || priority >= Priority::Warm && usage.in_use > 0;
            (
                priority != Priority::Resume,
                yields,
                usage.in_use,
                usage.last_grant,
            )
        })
    }
}

impl Limiter {
    pub(crate) fn new(origin: Option<&'static str>, limit: usize) -> Arc<Self> {
        let state = Mutex::new(State {
            all: Usage::of(limit),
            ..State::default()
        });
        Arc::new(Self { origin, state })
    }

    /// Changes the state, and then grants what that has made room for.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let mut granted = SmallVec::<[_; 2]>::new();
        while state.all.has_room()
            && let Some((lane, ticket)) = state.next()
        {
            granted.extend(state.dequeue(lane, ticket, false));
            state.grant(lane, ticket);
            let (usage, queue) = &mut state.lanes[lane];
            queue.judge_round(usage.in_use);
        }
        drop(state);
        granted.iter().for_each(|signal| signal.raise(0));
        result
    }

    /// Loads that are at work keep their permits.
    pub(crate) fn set_limit(&self, limit: impl FnOnce() -> usize) {
        self.change(|state| state.all.limit = limit());
    }

    pub(crate) fn stats(&self) -> Option<OriginStats> {
        let state = self.state.lock();
        Some(OriginStats {
            name: self.origin?.into(),
            max_loads: state.all.limit,
            running_loads: state.all.in_use,
            queued_loads: state
                .waiting
                .iter()
                .map(|&lane| state.lanes[lane].1.len())
                .sum(),
            failing: state.health.is_failing(),
        })
    }
}

/// One function's share in a limiter.
pub(super) struct Lane {
    pub(super) limiter: Arc<Limiter>,
    lane: usize,
}

impl Lane {
    pub(super) fn new(limiter: Arc<Limiter>, limit: usize) -> Self {
        let lane = limiter
            .state
            .lock()
            .lanes
            .insert((Usage::of(limit), Queue::default()));
        Self { limiter, lane }
    }

    /// A ticket, and whether its permit is granted at once. If not, it is queued, and `signal` is
    /// raised when it is granted. Without a signal it is not queued.
    pub(super) fn request(
        &self,
        priority: Priority,
        signal: Option<&Arc<Signal>>,
    ) -> (Ticket, bool) {
        let state = &mut *self.limiter.state.lock();
        state.serial += 1;
        let ticket = (priority, state.serial);
        let has_room = state.has_room(self.lane, priority);
        if has_room {
            for usage in [&mut state.all, &mut state.lanes[self.lane].0] {
                if usage.in_use == 0 {
                    usage.progress = clock::coarse_now();
                }
            }
            state.grant(self.lane, ticket);
        } else if let Some(signal) = signal {
            let (usage, queue) = &mut state.lanes[self.lane];
            if usage.in_use + queue.len() == 0 {
                usage.progress = clock::coarse_now();
            }
            queue.push(ticket, signal);
            state.waiting.insert(self.lane);
        }
        (ticket, has_room)
    }

    /// Says whether a queued ticket has been granted, and else gives it this priority.
    pub(super) fn check(&self, ticket: &mut Ticket, priority: Priority) -> bool {
        let is_queued = self
            .limiter
            .change(|state| state.lanes[self.lane].1.change(*ticket, priority));
        ticket.0 = priority;
        !is_queued
    }

    /// Gives back a place in the queue, or the permit.
    pub(super) fn release(&self, ticket: Ticket, gave_up: bool) {
        self.limiter.change(|state| {
            if state.dequeue(self.lane, ticket, gave_up).is_none() {
                state.all.in_use -= 1;
                state.lanes[self.lane].0.in_use -= 1;
                state.health.load_ended(ticket.1);
            }
        });
    }

    pub(super) fn report(&self, report: Report) {
        self.limiter.change(|state| {
            if report != Report::Failed {
                let now = clock::coarse_now();
                (state.all.progress, state.lanes[self.lane].0.progress) = (now, now);
            }
            if report == Report::Answered {
                let mut queues = state.waiting.iter().map(|&lane| &state.lanes[lane].1);
                let has_reloads = queues.any(|queue| queue.has(Priority::Reload));
                state.health.succeeded(state.all.limit, has_reloads);
            } else if report == Report::Failed && self.limiter.origin.is_some() {
                state.health.failed();
            }
        });
    }

    /// Whether the origin is failing, or this lane's queue has stood for `patience` with no success.
    pub(super) fn is_failing(&self, patience: Duration) -> bool {
        self.limiter.change(|state| {
            // Another function's load may be slow by nature, so one or two of those prove nothing.
            let is_evident = state.lanes[self.lane].0.is_stalled_for(patience)
                || !state.all.has_room()
                || state.all.in_use >= FAILURES as usize;
            if self.limiter.origin.is_some() && is_evident && state.all.is_stalled_for(patience) {
                state.health.hung();
            }
            state.health.forget_probes_older_than(patience);
            let is_stuck = !state.has_room(self.lane, Priority::Caller)
                && state.lanes[self.lane].0.is_stalled_for(patience);
            is_stuck || state.health.is_failing()
        })
    }

    pub(super) fn queue<T>(&self, read: impl FnOnce(&Queue) -> T) -> T {
        read(&self.limiter.state.lock().lanes[self.lane].1)
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.limiter.state.lock().lanes.remove(self.lane);
    }
}
