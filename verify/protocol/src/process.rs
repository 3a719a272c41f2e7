//! A process and its calls, after `engine/job.rs`, `engine/change.rs` and `fleet/session/`.

use crate::fleet::Fleet;
use crate::scenario::{Call, Guard, Id, Scenario};
use crate::store::{Claim, Event, How, Name, Reply, Ticket, Version};

/// A `set` that is fenced this often invalidates instead.
const SET_ATTEMPTS: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Process {
    pub(crate) link: Link,
    pub(crate) memory: Option<Version>,
    pub(crate) backlog: Backlog,
    /// How many notices of the log it has passed.
    pub(crate) read: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Link {
    #[default]
    Up,
    Cut,
    /// It has crashed, or has nothing left to do or to serve.
    Gone,
}

/// How far the replay of a failed invalidation has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Backlog {
    #[default]
    Empty,
    ToErase,
    ToAnnounce(Version),
}

/// A call under way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Task {
    pub(crate) stage: Stage,
    /// No invalidation has been applied in its process since it began.
    pub(crate) attached: bool,
    /// The change that an `invalidate` or a `set` stands for.
    pub(crate) change: Version,
    attempt: u8,
    /// What the callers will get.
    pub(crate) value: Option<Version>,
    pub(crate) effect: Effect,
    /// Redis could not be told.
    pub(crate) failed: bool,
    pub(crate) subscription: Subscription,
    /// A request that timed out. It may still arrive, at any time, or never.
    pub(crate) stray: Option<Event>,
    /// The release that a dropped `Lease` sends. It too may never arrive.
    pub(crate) stray_release: Option<Name>,
}

/// While a request is on its way, any other steps may come first; so too between its reply and the
/// next stage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Stage {
    #[default]
    Unstarted,
    Looking,
    Waiting,
    /// The body runs, or its commit is on its way. It reads the origin as early as it can, since
    /// that gives the oldest value.
    Loading(Ticket),
    Erasing,
    Announcing,
    /// Only the step in memory is left.
    Ending,
    Done,
}

/// What the end of a call does to memory, if it is still attached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Effect {
    #[default]
    Nothing,
    Store,
    Remove,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Subscription {
    #[default]
    None,
    Asked,
    Quiet,
    /// There is a reason to look again.
    News,
    /// A slot has moved, and the waiter does not know that it is deaf.
    Lost,
}

impl Call {
    pub(crate) fn is_flight(self) -> bool {
        matches!(self, Self::Get | Self::Overdue | Self::Refresh)
    }
}

impl Fleet {
    /// A `Get` that finds a flight joins it, which changes no state: every attached flight is
    /// checked as if a caller had joined it at the last moment.
    pub(crate) fn can_start(&self, id: Id, scenario: &Scenario) -> bool {
        let joinable = |other| scenario.call(other).is_flight() && self.task(other).attached;
        !matches!(scenario.call(id), Call::Get | Call::Overdue)
            || !scenario.ids_in(scenario.process_of(id)).any(joinable)
    }

    pub(crate) fn start(&mut self, id: Id, scenario: &Scenario) {
        let call = scenario.call(id);
        match call {
            // It misses, so any copy has expired or been evicted.
            Call::Get | Call::Overdue => self.processes[scenario.process_of(id)].memory = None,
            Call::Refresh => {}
            Call::Set | Call::Invalidate => self.task_mut(id).change = self.past.change_origin(),
        }
        self.task_mut(id).attached = call != Call::Invalidate;
        match call {
            Call::Invalidate => self.task_mut(id).stage = Stage::Erasing,
            _ => self.look(id, scenario),
        }
    }

    pub(crate) fn look(&mut self, id: Id, scenario: &Scenario) {
        let process = self.processes[scenario.process_of(id)];
        let trusts_redis =
            process.backlog == Backlog::Empty || !scenario.has(Guard::IgnoreRedisUntilReplayed);
        if process.link != Link::Up || !trusts_redis {
            return match self.task(id).attempt {
                0 => self.go_alone(id, scenario),
                _ => self.fail_to_tell(id, scenario),
            };
        }
        let task = self.task_mut(id);
        task.stage = Stage::Looking;
        if task.subscription == Subscription::News {
            task.subscription = Subscription::Quiet;
        }
    }

    /// Makes a value that is never committed.
    fn go_alone(&mut self, id: Id, scenario: &Scenario) {
        let origin = self.past.origin;
        let task = self.task_mut(id);
        (task.effect, task.subscription) = (Effect::Store, Subscription::None);
        if scenario.call(id).is_flight() {
            task.value = task.value.or(Some(origin));
        }
        task.stage = match scenario.call(id) {
            Call::Refresh | Call::Set => Stage::Erasing,
            _ => Stage::Ending,
        };
    }

    pub(crate) fn name_of(&self, call: Id) -> Name {
        let attempt = self.task(call).attempt;
        Name { call, attempt }
    }

    pub(crate) fn look_of(&self, id: Id, scenario: &Scenario) -> Event {
        let claim = match scenario.call(id) {
            Call::Overdue => Claim::Extra,
            Call::Refresh | Call::Set => Claim::Force,
            Call::Get | Call::Invalidate => Claim::Free,
        };
        Event::Look(self.name_of(id), claim)
    }

    /// What the call has sent to Redis, or will when its body ends.
    pub(crate) fn request(&self, id: Id, scenario: &Scenario) -> Option<Event> {
        let (call, task) = (scenario.call(id), self.task(id));
        Some(match task.stage {
            Stage::Looking => self.look_of(id, scenario),
            Stage::Loading(ticket) => match (call, task.value) {
                (Call::Refresh, Some(version)) => Event::Commit(How::Refresh, ticket, version),
                (_, Some(version)) => Event::Commit(How::Load, ticket, version),
                // A `set` may take effect at any moment until it returns, so its value is current.
                (_, None) => Event::Commit(How::Set, ticket, self.past.origin),
            },
            Stage::Erasing => Event::Erase,
            Stage::Announcing => Event::Announce,
            _ => return None,
        })
    }

    pub(crate) fn receive(&mut self, id: Id, request: Event, reply: Reply, scenario: &Scenario) {
        let (call, origin) = (scenario.call(id), self.past.origin);
        let task = self.task_mut(id);
        task.stage = match (request, reply) {
            (_, Reply::Held(_)) => {
                if task.subscription == Subscription::None {
                    task.subscription = Subscription::Asked;
                }
                Stage::Waiting
            }
            (_, Reply::Value(value)) => {
                (task.value, task.effect) = (Some(value.version), Effect::Store);
                Stage::Ending
            }
            (_, Reply::Granted(ticket)) => {
                task.value = call.is_flight().then_some(origin);
                Stage::Loading(ticket)
            }
            (Event::Commit(how, _, version), Reply::Done) => {
                (task.value, task.effect) = (Some(version), Effect::Store);
                match how {
                    How::Load => Stage::Ending,
                    How::Refresh | How::Set => Stage::Announcing,
                }
            }
            (Event::Commit(How::Set, ..), _) => {
                task.attempt += 1;
                return match task.attempt {
                    SET_ATTEMPTS => self.go_alone(id, scenario),
                    _ => self.look(id, scenario),
                };
            }
            (Event::Commit(how, ..), _) => {
                task.effect = Effect::Remove;
                match how {
                    How::Refresh => Stage::Announcing,
                    _ => Stage::Ending,
                }
            }
            (Event::ReleaseFailed(_), _) => {
                task.value = None;
                Stage::Ending
            }
            (Event::ReleaseRevoked(_), _) => {
                (task.value, task.effect) = (None, Effect::Remove);
                Stage::Ending
            }
            (Event::Erase, _) => Stage::Announcing,
            _ => Stage::Ending,
        };
        if task.stage != Stage::Waiting {
            task.subscription = Subscription::None;
        }
    }

    /// Gives up on a request. That covers a lost reply too: the stray then arrives at once.
    pub(crate) fn time_out(&mut self, id: Id, request: Event, scenario: &Scenario) {
        let name = self.name_of(id);
        let task = self.task_mut(id);
        let on_lease = matches!(request, Event::Look(..) | Event::Commit(..));
        // A late notice, or a second stray of one call, could only drop more copies.
        if request != Event::Announce {
            task.stray.get_or_insert(request);
        }
        if on_lease {
            task.stray_release = Some(name);
        }
        match on_lease && scenario.call(id).is_flight() {
            true => self.go_alone(id, scenario),
            false => self.fail_to_tell(id, scenario),
        }
    }

    fn fail_to_tell(&mut self, id: Id, scenario: &Scenario) {
        let task = self.task_mut(id);
        if scenario.call(id) == Call::Set {
            task.effect = Effect::Store;
        }
        (task.stage, task.failed) = (Stage::Ending, true);
        self.processes[scenario.process_of(id)].backlog = Backlog::ToErase;
    }

    /// The step under the engine's lock, after which the call returns.
    pub(crate) fn end(&mut self, id: Id, scenario: &Scenario) {
        let (call, process) = (scenario.call(id), scenario.process_of(id));
        let task = *self.task(id);
        if call.is_flight() {
            self.past.answered(id, process, &task);
            if task.attached && task.effect != Effect::Nothing {
                self.land(id, &task, scenario);
            }
        } else {
            self.forget(process, scenario);
            self.past.returned(process, task.change, !task.failed);
            self.processes[process].memory = match (task.effect, task.value) {
                // A `set` that Redis took gives way to a change that came meanwhile.
                (Effect::Store, Some(version)) => task.attached.then_some(version),
                (Effect::Store, None) => Some(self.past.origin),
                _ => None,
            };
        }
        self.finish(id);
    }

    fn land(&mut self, id: Id, task: &Task, scenario: &Scenario) {
        let process = scenario.process_of(id);
        self.processes[process].memory = task.value.filter(|_| task.effect == Effect::Store);
        for other in scenario.ids_in(process) {
            let is_overruled = match scenario.call(other) {
                // A flight beside a refresh is the older one, or its caller would have joined.
                Call::Get | Call::Overdue => scenario.call(id) == Call::Refresh,
                Call::Set => task.effect == Effect::Remove,
                Call::Refresh | Call::Invalidate => false,
            };
            if is_overruled {
                self.detach(other, scenario);
            }
        }
    }

    /// Applies an invalidation to a process.
    pub(crate) fn forget(&mut self, process: usize, scenario: &Scenario) {
        self.processes[process].memory = None;
        if scenario.has(Guard::Detach) {
            for id in scenario.ids_in(process) {
                self.detach(id, scenario);
            }
        }
    }

    fn detach(&mut self, id: Id, scenario: &Scenario) {
        if std::mem::take(&mut self.task_mut(id).attached) && scenario.call(id).is_flight() {
            self.past.detached(id, scenario.process_of(id));
        }
    }

    /// Leaves nothing of a call but what it has on the wire.
    pub(crate) fn finish(&mut self, id: Id) {
        let task = self.task_mut(id);
        *task = Task {
            stage: Stage::Done,
            stray: task.stray,
            stray_release: task.stray_release,
            ..Task::default()
        };
    }
}
