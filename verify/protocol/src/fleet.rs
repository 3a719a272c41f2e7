//! Three processes and their Redis.

use crate::process::{Backlog, Link, Process, Stage, Subscription, Task};
use crate::properties::Past;
use crate::scenario::{Guard, Id, MOST_CALLS, PROCESSES, Scenario};
use crate::store::{Event, Reply, Store, Version};

/// One atomic step. A number is a process where the name says so, and else a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The user makes the call.
    Start(Id),
    /// Redis runs the call's request.
    Serve(Id),
    /// Redis takes the waiter's `SSUBSCRIBE`.
    Subscribe(Id),
    /// A message or a timer makes the waiter look again.
    Wake(Id),
    /// The call changes memory, and returns.
    End(Id),
    /// The loader renews a lease that has run out, or that it has lost.
    Renew(Id),
    /// The process reads the next notice.
    ProcessHears(usize),
    /// The process sends the next request of its backlog.
    ProcessReplays(usize),
    /// The process reaches Redis again.
    ProcessReconnects(usize),
    /// A fault if its holder could have renewed it: that is a pause.
    LeaseRunsOut,
    /// The extra lease, which nobody renews, runs out.
    ExtraRunsOut,
    /// A request that timed out reaches Redis after all.
    StrayArrives(Id),
    /// The same for the release of a lease that was given up.
    StrayReleaseArrives(Id),
    /// A fault unless the link is cut: the request or its reply is lost or late.
    TimeOut(Id),
    /// A fault: the body fails with a transient error.
    Fail(Id),
    /// A fault: the body fails with an error that removes the old value.
    Revoke(Id),
    /// A fault: the waiter's wake-ups are lost from now on.
    LoseSubscription(Id),
    /// A fault: `kill -9`.
    ProcessCrashes(usize),
    /// A fault: the breaker opens and the log goes unread.
    ProcessIsCutOff(usize),
    /// A fault: Redis drops the key.
    Evict,
    /// Counted as a fault, to bound it: the value in Redis reaches its end.
    ValueExpires,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// It happens sooner or later.
    Sure,
    /// It may never happen, so nobody may depend on it.
    Maybe,
    /// The same, and it counts against the scenario's bound.
    Fault,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Fleet {
    pub(crate) store: Store,
    pub(crate) processes: [Process; PROCESSES],
    tasks: [Task; MOST_CALLS],
    faults: u8,
    pub(crate) past: Past,
}

impl Fleet {
    pub(crate) fn task(&self, id: Id) -> &Task {
        &self.tasks[usize::from(id)]
    }

    pub(crate) fn task_mut(&mut self, id: Id) -> &mut Task {
        &mut self.tasks[usize::from(id)]
    }

    /// Gives every step that can come next.
    pub(crate) fn steps(&self, scenario: &Scenario, mut offer: impl FnMut(Step, Kind)) {
        // When a finished process hears makes no difference to the others, so one order will do.
        if let Some(process) =
            (0..PROCESSES).find(|&p| self.has_unread(p) && self.has_finished(p, scenario))
        {
            return offer(Step::ProcessHears(process), Kind::Sure);
        }
        let mut offer = |step, kind| {
            if kind != Kind::Fault || self.faults < scenario.faults {
                offer(step, kind);
            }
        };
        for id in scenario.ids() {
            self.steps_of_call(id, scenario, &mut offer);
        }
        for (number, process) in self.processes.iter().enumerate() {
            match process.link {
                Link::Gone => continue,
                Link::Cut => offer(Step::ProcessReconnects(number), Kind::Sure),
                Link::Up => {
                    if self.has_unread(number) {
                        offer(Step::ProcessHears(number), Kind::Sure);
                    }
                    if process.backlog != Backlog::Empty {
                        offer(Step::ProcessReplays(number), Kind::Sure);
                    }
                    offer(Step::ProcessIsCutOff(number), Kind::Fault);
                }
            }
            // To the others, a crash at rest is the same as staying at rest.
            if self.is_busy(number, scenario) {
                offer(Step::ProcessCrashes(number), Kind::Fault);
            }
        }
        if scenario.has(Guard::LeaseExpiry) {
            if let Some(lease) = self.store.live_lease() {
                let is_renewed = self.renews(lease.owner.call, scenario);
                let kind = if is_renewed { Kind::Fault } else { Kind::Sure };
                offer(Step::LeaseRunsOut, kind);
            }
            if self.store.live_extra().is_some() {
                offer(Step::ExtraRunsOut, Kind::Sure);
            }
        }
        if self.store.hash.is_some() {
            offer(Step::Evict, Kind::Fault);
        }
        if self.store.value().is_some() {
            offer(Step::ValueExpires, Kind::Fault);
        }
    }

    fn steps_of_call(&self, id: Id, scenario: &Scenario, offer: &mut impl FnMut(Step, Kind)) {
        let task = self.task(id);
        let is_up = self.processes[scenario.process_of(id)].link == Link::Up;
        match task.stage {
            Stage::Unstarted if self.can_start(id, scenario) => offer(Step::Start(id), Kind::Maybe),
            Stage::Waiting if self.has_reason_to_look(id, scenario) => {
                offer(Step::Wake(id), Kind::Sure);
            }
            Stage::Ending => offer(Step::End(id), Kind::Sure),
            Stage::Loading(_) if is_up && scenario.call(id).is_flight() => {
                offer(Step::Fail(id), Kind::Fault);
                offer(Step::Revoke(id), Kind::Fault);
                if self.store.live_lease().is_none_or(|l| l.owner.call != id) {
                    offer(Step::Renew(id), Kind::Maybe);
                }
            }
            _ => {}
        }
        match (self.request(id, scenario), is_up) {
            (Some(_), true) => {
                offer(Step::Serve(id), Kind::Sure);
                offer(Step::TimeOut(id), Kind::Fault);
            }
            (Some(_), false) => offer(Step::TimeOut(id), Kind::Sure),
            (None, _) => {}
        }
        match task.subscription {
            Subscription::Asked if is_up => offer(Step::Subscribe(id), Kind::Sure),
            // Nothing but the poll makes up for this.
            Subscription::Quiet if scenario.has(Guard::SafetyPoll) => {
                offer(Step::LoseSubscription(id), Kind::Fault);
            }
            _ => {}
        }
        if task.stray.is_some() {
            offer(Step::StrayArrives(id), Kind::Maybe);
        }
        if task.stray_release.is_some() {
            offer(Step::StrayReleaseArrives(id), Kind::Maybe);
        }
    }

    pub(crate) fn is_busy(&self, process: usize, scenario: &Scenario) -> bool {
        let is_running = |id| !matches!(self.task(id).stage, Stage::Unstarted | Stage::Done);
        self.processes[process].backlog != Backlog::Empty
            || scenario.ids_in(process).any(is_running)
    }

    fn has_finished(&self, process: usize, scenario: &Scenario) -> bool {
        let is_done = |id| self.task(id).stage == Stage::Done;
        self.processes[process].backlog == Backlog::Empty && scenario.ids_in(process).all(is_done)
    }

    fn has_unread(&self, process: usize) -> bool {
        let Process { link, read, .. } = self.processes[process];
        link == Link::Up && read < self.store.notices
    }

    fn renews(&self, id: Id, scenario: &Scenario) -> bool {
        matches!(self.task(id).stage, Stage::Loading(_))
            && self.processes[scenario.process_of(id)].link == Link::Up
    }

    /// Timers that would find the lease still held are left out, or no run would end.
    fn has_reason_to_look(&self, id: Id, scenario: &Scenario) -> bool {
        let look = self.look_of(id, scenario);
        self.task(id).subscription == Subscription::News
            || match { self.store }.apply(look, scenario).reply {
                Reply::Granted(_) => true,
                Reply::Value(_) => scenario.has(Guard::SafetyPoll),
                _ => false,
            }
    }

    /// Takes a step, and says what happened in Redis.
    pub(crate) fn take(&mut self, step: Step, kind: Kind, scenario: &Scenario) -> Option<Event> {
        self.faults += u8::from(kind == Kind::Fault);
        let event = self.event_of(step, scenario);
        let reply = event.map(|event| self.run(event, scenario));
        match step {
            Step::Start(id) => self.start(id, scenario),
            Step::Serve(id) | Step::Fail(id) | Step::Revoke(id) => {
                if event == Some(Event::Announce) {
                    let change = self.task(id).change;
                    self.past.logged(scenario.process_of(id), change);
                }
                self.receive(id, event?, reply?, scenario);
            }
            Step::Subscribe(id) => {
                // The confirmation counts as news, so the waiter looks once more, subscribed.
                self.task_mut(id).subscription = match scenario.has(Guard::SubscribeBeforeLooking) {
                    true => Subscription::News,
                    false => Subscription::Quiet,
                };
            }
            Step::Wake(id) => self.look(id, scenario),
            Step::End(id) => self.end(id, scenario),
            Step::TimeOut(id) => self.time_out(id, self.request(id, scenario)?, scenario),
            Step::StrayArrives(id) => self.task_mut(id).stray = None,
            Step::StrayReleaseArrives(id) => self.task_mut(id).stray_release = None,
            Step::LoseSubscription(id) => self.task_mut(id).subscription = Subscription::Lost,
            Step::ProcessHears(process) => self.hear(process, scenario),
            Step::ProcessReplays(process) => self.replay(process),
            Step::ProcessIsCutOff(process) => self.cut(process, scenario),
            Step::ProcessReconnects(process) => self.reconnect(process, scenario),
            Step::ProcessCrashes(process) => self.remove(process, scenario),
            Step::Renew(_)
            | Step::LeaseRunsOut
            | Step::ExtraRunsOut
            | Step::Evict
            | Step::ValueExpires => {}
        }
        (0..PROCESSES).for_each(|process| self.settle(process, scenario));
        self.tidy(scenario);
        event
    }

    fn event_of(&self, step: Step, scenario: &Scenario) -> Option<Event> {
        let ticket = |id| match self.task(id).stage {
            Stage::Loading(ticket) => Some(ticket),
            _ => None,
        };
        match step {
            Step::Serve(id) => self.request(id, scenario),
            Step::Fail(id) => ticket(id).map(Event::ReleaseFailed),
            Step::Revoke(id) => ticket(id).map(Event::ReleaseRevoked),
            Step::Renew(id) => Some(Event::Renew(self.name_of(id))),
            Step::StrayArrives(id) => self.task(id).stray,
            Step::StrayReleaseArrives(id) => self.task(id).stray_release.map(Event::ReleaseDropped),
            Step::ProcessReplays(process) => match self.processes[process].backlog {
                Backlog::ToAnnounce(_) => Some(Event::Announce),
                _ => Some(Event::Erase),
            },
            Step::LeaseRunsOut => Some(Event::LeaseRunsOut),
            Step::ExtraRunsOut => Some(Event::ExtraRunsOut),
            Step::ValueExpires => Some(Event::ValueExpires),
            Step::Evict => Some(Event::Evict),
            _ => None,
        }
    }

    fn run(&mut self, event: Event, scenario: &Scenario) -> Reply {
        let before = self.store;
        let outcome = self.store.apply(event, scenario);
        self.past.ran(event, outcome.reply, &before, &self.store);
        for task in &mut self.tasks {
            if outcome.wakes && task.subscription == Subscription::Quiet {
                task.subscription = Subscription::News;
            }
        }
        outcome.reply
    }

    /// Skips what changes nothing: a process's own notices, and all that a spent process does.
    fn settle(&mut self, number: usize, scenario: &Scenario) {
        while self.has_unread(number) && self.past.sender_of(self.processes[number].read) == number
        {
            self.pass_notice(number);
        }
        if self.processes[number].memory.is_none() && self.has_finished(number, scenario) {
            self.remove(number, scenario);
        }
    }

    fn hear(&mut self, process: usize, scenario: &Scenario) {
        self.forget(process, scenario);
        self.pass_notice(process);
    }

    fn pass_notice(&mut self, process: usize) {
        self.past.passed(process, self.processes[process].read);
        self.processes[process].read += 1;
    }

    fn replay(&mut self, process: usize) {
        let covers: Version = self.past.owed_by(process);
        let backlog = &mut self.processes[process].backlog;
        match std::mem::take(backlog) {
            Backlog::ToAnnounce(covers) => self.past.logged(process, covers),
            _ => *backlog = Backlog::ToAnnounce(covers),
        }
    }

    fn cut(&mut self, process: usize, scenario: &Scenario) {
        self.processes[process].link = Link::Cut;
        for id in scenario.ids_in(process) {
            let task = self.task_mut(id);
            if task.subscription != Subscription::None {
                task.subscription = Subscription::News;
            }
        }
    }

    fn reconnect(&mut self, process: usize, scenario: &Scenario) {
        self.processes[process].link = Link::Up;
        while !scenario.has(Guard::CatchUp) && self.has_unread(process) {
            self.pass_notice(process);
        }
    }

    fn remove(&mut self, process: usize, scenario: &Scenario) {
        self.processes[process] = Process {
            link: Link::Gone,
            ..Process::default()
        };
        scenario.ids_in(process).for_each(|id| self.finish(id));
    }
}
