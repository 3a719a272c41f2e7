//! Redis, as far as one key goes. Each script is one step; `replay` holds these to the real ones.

use std::fmt;

use crate::scenario::{Guard, Id, Scenario};

/// The version of the origin's data. Each `invalidate` and `set` follows a change of it.
pub(crate) type Version = u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Value {
    pub(crate) by: Id,
    pub(crate) version: Version,
}

/// Stands for the random name that a look draws. Only a `set` makes more than one attempt.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name {
    pub(crate) call: Id,
    pub(crate) attempt: u8,
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.call, "'".repeat(self.attempt.into()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Token {
    /// Drawn by the look that made the hash.
    Look(Name),
    Set(Id),
}

/// What a grant gives, and a commit shows at the fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket {
    pub(crate) owner: Name,
    pub(crate) token: Token,
    pub(crate) start: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Lease {
    pub(crate) owner: Name,
    pub(crate) start: u8,
    /// There is no clock: a lease is live until a step says that it has run out.
    pub(crate) live: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Hash {
    pub(crate) token: Token,
    pub(crate) starts: u8,
    pub(crate) landed: u8,
    pub(crate) value: Option<Value>,
    pub(crate) lease: Option<Lease>,
    pub(crate) extra: Option<Lease>,
    pub(crate) failed: bool,
    /// It has the mark that a `set` leaves, which here lasts as long as a value.
    pub(crate) marked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Claim {
    Free,
    Extra,
    Force,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum How {
    Load,
    Refresh,
    Set,
}

/// Something that happens in Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Event {
    Look(Name, Claim),
    Renew(Name),
    Commit(How, Ticket, Version),
    ReleaseFailed(Ticket),
    ReleaseRevoked(Ticket),
    ReleaseDropped(Name),
    Erase,
    Announce,
    // The rest are not scripts: time passes, or Redis drops the key.
    LeaseRunsOut,
    ExtraRunsOut,
    ValueExpires,
    Evict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    Value(Value),
    Granted(Ticket),
    /// With the start number of the holder.
    Held(u8),
    /// With the count in the entry's id.
    Logged(u8),
    Done,
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub(crate) reply: Reply,
    /// Whether a message went out on the key's channel.
    pub(crate) wakes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Store {
    pub(crate) hash: Option<Hash>,
    /// How many notices the log holds.
    pub(crate) notices: u8,
}

impl Store {
    pub(crate) fn apply(&mut self, event: Event, scenario: &Scenario) -> Outcome {
        let reply = match event {
            Event::Look(owner, claim) => self.look(owner, claim, scenario),
            Event::Erase | Event::Evict => {
                self.hash = None;
                Reply::Done
            }
            Event::Announce => {
                self.notices += 1;
                Reply::Logged(self.notices)
            }
            _ => self.change(event, scenario),
        };
        // `update_expiry`: the hash lives as long as its longest-lived field.
        self.hash.take_if(|hash| {
            let has_lease = hash.lease.is_some() || hash.extra.is_some();
            hash.value.is_none() && !(has_lease || hash.failed || hash.marked)
        });
        let wakes = matches!(
            event,
            Event::Commit(..)
                | Event::ReleaseFailed(_)
                | Event::ReleaseRevoked(_)
                | Event::ReleaseDropped(_)
                | Event::Erase
        );
        Outcome { reply, wakes }
    }

    pub(crate) fn value(&self) -> Option<Value> {
        self.hash?.value
    }

    pub(crate) fn live_lease(&self) -> Option<Lease> {
        self.hash?.lease.filter(|lease| lease.live)
    }

    pub(crate) fn live_extra(&self) -> Option<Lease> {
        self.hash?.extra.filter(|lease| lease.live)
    }

    fn look(&mut self, owner: Name, claim: Claim, scenario: &Scenario) -> Reply {
        let mut is_extra = false;
        if claim != Claim::Force {
            if let Some(value) = self.value() {
                return Reply::Value(value);
            }
            if let Some(lease) = self.live_lease()
                && scenario.has(Guard::LeaseExclusion)
            {
                if claim != Claim::Extra || self.live_extra().is_some() {
                    return Reply::Held(lease.start);
                }
                is_extra = true;
            }
        }
        let hash = self.hash.get_or_insert(Hash::new(Token::Look(owner)));
        hash.starts += 1;
        let (token, start, live) = (hash.token, hash.starts, true);
        let place = match is_extra {
            true => &mut hash.extra,
            false => &mut hash.lease,
        };
        *place = Some(Lease { owner, start, live });
        Reply::Granted(Ticket {
            owner,
            token,
            start,
        })
    }

    fn change(&mut self, event: Event, scenario: &Scenario) -> Reply {
        // Where there is no hash, a blank one stands in that no ticket fits, and `update_expiry` drops it.
        let hash = self.hash.get_or_insert(Hash::new(Token::Set(Id::MAX)));
        match event {
            Event::Renew(owner) => match &mut hash.lease {
                Some(lease) if lease.owner == owner => lease.live = true,
                _ => return Reply::Refused,
            },
            Event::Commit(how, ticket, version) => {
                return hash.commit(how, ticket, version, scenario);
            }
            Event::ReleaseFailed(ticket) => {
                hash.end_leases(ticket.owner, 0);
                hash.failed |= hash.may_commit(ticket, scenario);
            }
            Event::ReleaseRevoked(ticket) => {
                hash.end_leases(ticket.owner, 0);
                if hash.may_commit(ticket, scenario) {
                    (hash.value, hash.landed) = (None, ticket.start);
                }
            }
            Event::ReleaseDropped(owner) => hash.end_leases(owner, 0),
            Event::LeaseRunsOut => hash.lease.iter_mut().for_each(|lease| lease.live = false),
            Event::ExtraRunsOut => hash.extra.iter_mut().for_each(|lease| lease.live = false),
            Event::ValueExpires => (hash.value, hash.marked) = (None, false),
            Event::Look(..) | Event::Erase | Event::Evict | Event::Announce => {
                unreachable!("`apply` handles {event:?}")
            }
        }
        Reply::Done
    }
}

impl Hash {
    fn new(token: Token) -> Self {
        Self {
            token,
            starts: 0,
            landed: 0,
            value: None,
            lease: None,
            extra: None,
            failed: false,
            marked: false,
        }
    }

    fn may_commit(&self, ticket: Ticket, scenario: &Scenario) -> bool {
        let in_order = self.landed < ticket.start || !scenario.has(Guard::StartOrder);
        (self.token == ticket.token && in_order) || !scenario.has(Guard::CommitFence)
    }

    fn commit(&mut self, how: How, ticket: Ticket, version: Version, scenario: &Scenario) -> Reply {
        let (owner, by) = (ticket.owner, ticket.owner.call);
        let lands = self.may_commit(ticket, scenario)
            || (how == How::Set && !scenario.has(Guard::SetFence));
        if !lands {
            self.end_leases(owner, 0);
            return Reply::Refused;
        }
        match how {
            How::Set => {
                *self = Self::new(Token::Set(by));
                self.marked = true;
            }
            How::Load | How::Refresh => self.landed = ticket.start,
        }
        (self.value, self.failed) = (Some(Value { by, version }), false);
        self.end_leases(owner, ticket.start);
        Reply::Done
    }

    fn end_leases(&mut self, owner: Name, started_before: u8) {
        for place in [&mut self.lease, &mut self.extra] {
            place.take_if(|lease| lease.owner == owner || lease.start < started_before);
        }
    }
}
