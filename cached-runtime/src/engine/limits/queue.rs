//! The loads of one function that wait for a permit.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::Signal;
use crate::base::clock::{self, Time};

/// Who wants a permit. An earlier kind goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    /// A load that has begun, and gave its permit up to await a cached call.
    Resume,
    /// Several callers, or a `refresh`. It goes before [`Self::Caller`] only while callers give up.
    Crowd,
    Caller,
    Warm,
    /// A background refresh, which a failing origin holds back.
    Reload,
    /// A load that verifies a hit. It is held back as a reload is.
    Check,
}

impl Priority {
    pub(super) fn is_for_callers(self) -> bool {
        matches!(self, Self::Crowd | Self::Caller)
    }
}

/// A place in a queue. Its permit has been granted once the queue no longer has it.
pub(super) type Ticket = (Priority, u64);

#[derive(Default)]
pub(super) struct Queue {
    /// Each with when it came.
    waiting: BTreeMap<Ticket, (Arc<Signal>, Time)>,
    /// Until then callers count as giving up, and the oldest as about to leave too.
    newest_first_until: Time,
    /// The callers that came and that were served in this round, which lasts until each permit has
    /// changed hands. Loads tend to end together, so a shorter count would see only bursts and lulls.
    came: usize,
    served: usize,
    /// By how many the served have outnumbered those that came, in the last rounds. While there is a
    /// surplus the origin keeps up, so every caller can be served, and in order is the quickest way.
    surplus: usize,
}

/// With few permits a round still has this many callers, or chance would decide it.
const SHORTEST_ROUND: usize = 16;

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn push(&mut self, ticket: Ticket, signal: &Arc<Signal>) {
        self.came += usize::from(ticket.0.is_for_callers());
        self.waiting.insert(ticket, (signal.clone(), clock::now()));
    }

    /// Gives a ticket another priority. `false` if it is no longer here.
    pub(super) fn change(&mut self, ticket: Ticket, priority: Priority) -> bool {
        if ticket.0 == priority {
            return self.waiting.contains_key(&ticket);
        }
        let Some((signal, since)) = self.waiting.remove(&ticket) else {
            return false;
        };
        self.waiting.insert((priority, ticket.1), (signal, since));
        if ticket.0.is_for_callers() && !priority.is_for_callers() {
            self.turn(since);
        }
        true
    }

    pub(super) fn remove(&mut self, ticket: Ticket, gave_up: bool) -> Option<Arc<Signal>> {
        let (signal, since) = self.waiting.remove(&ticket)?;
        if self.waiting.is_empty() {
            *self = Self::default();
        } else if ticket.0.is_for_callers() {
            match gave_up {
                true => self.turn(since),
                false => self.served += 1,
            }
        }
        Some(signal)
    }

    /// Ends the round if it is complete. `permits` is how many the function holds.
    pub(super) fn judge_round(&mut self, permits: usize) {
        let round = permits.max(SHORTEST_ROUND);
        if self.came >= round + self.surplus {
            // A slow round is known to be one long before it is complete.
            self.surplus = 0;
        }
        if self.served >= round {
            let surplus = (self.surplus + self.served).saturating_sub(self.came);
            self.surplus = surplus.min(round);
            (self.came, self.served) = (0, 0);
        }
    }

    /// Callers that give up turn the order round for as long as they had waited. So one early
    /// cancellation changes little, and steady ones keep it turned.
    fn turn(&mut self, waited_since: Time) {
        let until = clock::now() + waited_since.elapsed();
        self.newest_first_until = self.newest_first_until.max(until);
    }

    pub(super) fn is_newest_first(&self) -> bool {
        self.surplus == 0 && clock::now() < self.newest_first_until
    }

    fn of(&self, priority: Priority) -> impl DoubleEndedIterator<Item = Ticket> {
        let all = self.waiting.range((priority, 0)..=(priority, u64::MAX));
        all.map(|(ticket, _)| *ticket)
    }

    pub(super) fn has(&self, priority: Priority) -> bool {
        self.of(priority).next().is_some()
    }

    /// Whose turn it is.
    pub(super) fn next(&self) -> Option<Ticket> {
        let (&first, _) = self.waiting.first_key_value()?;
        if !first.0.is_for_callers() {
            Some(first)
        } else if self.is_newest_first() {
            self.of(first.0).next_back()
        } else {
            let oldest = [Some(first), self.of(Priority::Caller).next()];
            oldest
                .into_iter()
                .flatten()
                .min_by_key(|(_, number)| *number)
        }
    }
}
