//! What must hold in every state.

use crate::fleet::{Fleet, Kind};
use crate::process::{Link, Stage, Task};
use crate::scenario::{Id, MOST_CALLS, PROCESSES, Scenario};
use crate::store::{Claim, Event, How, Name, Reply, Store, Version};

/// A promise of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// A process neither holds nor hands out a value from before a change, once its own call for
    /// that change has returned or it has passed the notice. Redis holds none once the call has
    /// returned `Ok`.
    InvalidationWins,
    /// A load never lands once a load that was granted after it has.
    LaterLoadStays,
    /// A second load is granted only to a `refresh` or `set`, as the one extra load, or after the first has
    /// failed or its lease, its value or the key is gone.
    OneLoad,
    /// While a call or a replay is unfinished, some step that is sure to happen can.
    NobodyIsStuck,
}

impl Property {
    pub(crate) fn holds(self, fleet: &Fleet, scenario: &Scenario) -> bool {
        let past = &fleet.past;
        match self {
            Self::InvalidationWins => {
                let mut copies = fleet.processes.iter().zip(past.owed);
                let in_redis = fleet.store.value();
                !past.served_old
                    && copies.all(|(process, owed)| process.memory.is_none_or(|v| v >= owed))
                    && in_redis.is_none_or(|value| value.version >= past.acknowledged)
            }
            Self::LaterLoadStays => !past.landed_out_of_order,
            Self::OneLoad => !past.loaded_twice,
            Self::NobodyIsStuck => {
                let mut is_fine = !(0..PROCESSES).any(|process| fleet.is_busy(process, scenario));
                fleet.steps(scenario, |_, kind| is_fine |= kind == Kind::Sure);
                is_fine
            }
        }
    }
}

/// What an onlooker remembers. It judges by events, not by the tokens and start numbers that are
/// on trial. The protocol reads only who sent a notice, and the origin.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Past {
    pub(crate) origin: Version,
    /// The latest change whose call has returned `Ok`.
    acknowledged: Version,
    /// The latest change that each process must honour.
    owed: [Version; PROCESSES],
    /// What a flight's process owed when the last caller could have joined it.
    owed_when_detached: [Version; MOST_CALLS],
    /// Each notice's sender, and the change that it covers. A call leads to one at most.
    log: [(u8, Version); MOST_CALLS],
    logged: u8,
    /// For each call, as a set of bits, the loads that were granted before its own.
    granted_before: [u8; MOST_CALLS],
    granted: u8,
    overtaken: u8,
    /// The load, running or landed, that every caller should share.
    shared: Option<Id>,
    served_old: bool,
    landed_out_of_order: bool,
    loaded_twice: bool,
}

impl Past {
    pub(crate) fn change_origin(&mut self) -> Version {
        self.origin += 1;
        self.origin
    }

    pub(crate) fn owed_by(&self, process: usize) -> Version {
        self.owed[process]
    }

    pub(crate) fn returned(&mut self, process: usize, change: Version, is_ok: bool) {
        self.owed[process] = self.owed[process].max(change);
        if is_ok {
            self.acknowledged = self.acknowledged.max(change);
        }
    }

    pub(crate) fn logged(&mut self, sender: usize, change: Version) {
        self.log[usize::from(self.logged)] = (sender as u8, change);
        self.logged += 1;
    }

    pub(crate) fn sender_of(&self, place: u8) -> usize {
        self.log[usize::from(place)].0.into()
    }

    pub(crate) fn passed(&mut self, process: usize, place: u8) {
        if self.sender_of(place) != process {
            self.owed[process] = self.owed[process].max(self.log[usize::from(place)].1);
        }
    }

    pub(crate) fn detached(&mut self, id: Id, process: usize) {
        self.owed_when_detached[usize::from(id)] = self.owed[process];
    }

    pub(crate) fn answered(&mut self, id: Id, process: usize, task: &Task) {
        let owed = match task.attached {
            true => self.owed[process],
            false => self.owed_when_detached[usize::from(id)],
        };
        self.served_old |= task.value.is_some_and(|version| version < owed);
    }

    pub(crate) fn ran(&mut self, event: Event, reply: Reply, before: &Store, after: &Store) {
        let mut lose = |load: Option<Id>| _ = self.shared.take_if(|shared| Some(*shared) == load);
        match (event, reply) {
            (Event::Look(Name { call: id, .. }, claim), Reply::Granted(_)) => {
                self.granted_before[usize::from(id)] = self.granted;
                // A `set` may have been granted before.
                self.granted_before
                    .iter_mut()
                    .for_each(|set| *set &= !(1 << id));
                self.granted |= 1 << id;
                if claim == Claim::Extra && before.live_lease().is_some() {
                    self.loaded_twice |= before.live_extra().is_some();
                } else {
                    self.loaded_twice |= self.shared.is_some() && claim != Claim::Force;
                    self.shared = Some(id);
                }
            }
            (Event::Commit(how, ticket, _), Reply::Done) => {
                let earlier = match how {
                    How::Set => self.granted,
                    _ => self.granted_before[usize::from(ticket.owner.call)],
                };
                self.landed_out_of_order |= self.overtaken & (1 << ticket.owner.call) != 0;
                self.overtaken |= earlier;
                if self.shared.is_none_or(|id| earlier & (1 << id) != 0) {
                    self.shared = Some(ticket.owner.call);
                }
            }
            (Event::ReleaseFailed(ticket), _) => lose(Some(ticket.owner.call)),
            (Event::ReleaseDropped(owner), _) => lose(Some(owner.call)),
            (Event::LeaseRunsOut, _) => lose(before.live_lease().map(|lease| lease.owner.call)),
            (Event::ValueExpires, _) => lose(before.value().map(|value| value.by)),
            (Event::ReleaseRevoked(_), _) if after.value().is_none() => self.shared = None,
            (Event::ReleaseRevoked(ticket), _) => lose(Some(ticket.owner.call)),
            (Event::Erase | Event::Evict, _) => self.shared = None,
            _ => {}
        }
    }
}

impl Fleet {
    /// Forgets what can no longer matter, so that states which differ only in that count as one.
    pub(crate) fn tidy(&mut self, scenario: &Scenario) {
        let mut may_commit = 0;
        for id in scenario.ids() {
            let task = *self.task(id);
            if matches!(task.stage, Stage::Loading(_))
                || matches!(task.stray, Some(Event::Commit(..)))
            {
                may_commit |= 1 << id;
            } else {
                self.past.granted_before[usize::from(id)] = 0;
            }
            if task.stage == Stage::Done {
                self.past.owed_when_detached[usize::from(id)] = 0;
            }
        }
        let past = &mut self.past;
        let matter = may_commit | past.shared.map_or(0, |id| 1 << id);
        past.granted &= matter;
        past.overtaken &= may_commit;
        past.granted_before
            .iter_mut()
            .for_each(|set| *set &= matter);
        let mut unread = past.logged;
        for (process, owed) in self.processes.iter().zip(&mut past.owed) {
            match process.link {
                Link::Gone => *owed = 0,
                Link::Up | Link::Cut => unread = unread.min(process.read),
            }
        }
        past.log[..usize::from(unread)].fill((0, 0));
    }
}
