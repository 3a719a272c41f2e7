//! A call: it adopts a value from Redis, or runs the body and commits what that made.

use super::fleet::{Fleet, Held};
use super::scenario::{Call, Guard, Id, Level, Name, Names, Scenario};
use super::store::{Event, Reply, Store, Stored, Token, Value};

/// A call's work at one level. While it awaits the level below, it has a flight there too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Flight {
    pub(super) stage: Stage,
    pub(super) value: Value,
    /// The names whose token still has the id that was fetched or taken.
    pub(super) stamp: Names,
    /// What notices have hit since the fetch or the body began.
    heard: Names,
    /// Its own key has been invalidated, so nobody may join it.
    detached: bool,
    outdated: bool,
    doubted: bool,
    leased: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Stage {
    #[default]
    None,
    /// About to look in memory, for a flight to join, and then in Redis.
    Calling,
    /// Waits for another call's flight.
    Joined(u8),
    /// With the names that are left.
    Checking(Names),
    Adopting,
    Claiming,
    /// The body awaits the level below.
    Running,
    /// With the names that are left.
    Taking(Names),
    ReadingLog,
    Committing,
    /// Only the step in memory is left.
    Landing,
}

impl Flight {
    fn is_open(&self) -> bool {
        !matches!(self.stage, Stage::None | Stage::Calling | Stage::Joined(_))
    }

    pub(super) fn hear(&mut self, level: Level, hits: Names) {
        if !self.is_open() {
            return;
        }
        self.detached |= hits.meets(level.key());
        match self.stage {
            Stage::Checking(_) | Stage::Adopting => self.heard |= hits,
            Stage::Claiming => {}
            _ => self.outdated |= hits.meets(self.value.names),
        }
        if self.stage == Stage::Running {
            self.heard |= hits & Name::LateTag.into();
        }
    }

    pub(super) fn doubt(&mut self) {
        self.doubted |= self.is_open();
    }

    /// Whether its next step asks something of Redis, and so can time out.
    pub(super) fn needs_redis(&self) -> bool {
        use Stage::{Calling, Checking, Claiming, Committing, ReadingLog, Taking};
        matches!(
            self.stage,
            Calling | Checking(_) | Claiming | Taking(_) | ReadingLog | Committing
        )
    }
}

/// One step of one call's innermost flight.
pub(super) struct Load<'a> {
    pub(super) fleet: &'a mut Fleet,
    pub(super) scenario: &'a Scenario,
    pub(super) id: Id,
    pub(super) level: Level,
    /// Whether its request fails.
    pub(super) times_out: bool,
    /// What happened in Redis.
    pub(super) events: &'a mut dyn FnMut(&Store, Event),
}

impl Load<'_> {
    pub(super) fn step(&mut self) {
        let (id, level, flight) = (self.id, self.level, *self.flight());
        match flight.stage {
            Stage::Calling => self.call(),
            Stage::Checking(left) => self.check(left),
            Stage::Adopting => self.adopt(),
            Stage::Claiming => {
                let leased = self.ask(Event::Claim(level, id)).is_some();
                self.run_body(leased);
            }
            Stage::Taking(left) => self.take(left),
            Stage::ReadingLog => self.read_log(),
            Stage::Committing => {
                let (value, stamp) = (flight.value, flight.stamp);
                self.ask(Event::Commit(level, id, Stored { value, stamp }));
                self.end_commit();
            }
            Stage::Landing => self.land(),
            Stage::None | Stage::Joined(_) | Stage::Running => unreachable!("it is waiting"),
        }
    }

    fn flight(&mut self) -> &mut Flight {
        &mut self.fleet.tasks[self.id].flights[self.level as usize]
    }

    fn process(&self) -> usize {
        self.scenario.process_of(self.id)
    }

    fn ask(&mut self, event: Event) -> Option<Reply> {
        (!self.times_out).then(|| self.fleet.run(event, self.scenario, self.events))
    }

    fn call(&mut self) {
        let (id, level, process) = (self.id, self.level, self.process());
        if let Some(held) = self.fleet.processes[process].memory[level as usize] {
            return self.answer(id, held, false);
        }
        let is_joinable = |&other: &Id| {
            let flight = &self.fleet.tasks[other].flights[level as usize];
            flight.is_open() && !flight.detached
        };
        if let Some(leader) = self.scenario.ids_in(process).find(is_joinable) {
            self.flight().stage = Stage::Joined(leader as u8);
            return;
        }
        let is_covered = self
            .fleet
            .backlog(process, self.scenario)
            .meets(level.key());
        if is_covered || !self.scenario.is_distributed(level) {
            return self.run_body(false);
        }
        match self.ask(Event::Look(level, id)) {
            Some(Reply::Value(Stored { mut value, stamp })) => {
                if self.scenario.is_released(process) {
                    value.names = Names::NONE;
                }
                let flight = self.flight();
                (flight.value, flight.stamp) = (value, stamp);
                self.check_next(value.names);
            }
            reply => self.run_body(reply.is_some()),
        }
    }

    fn check_next(&mut self, left: Names) {
        if left.is_empty() || !self.scenario.has(Guard::TokenCheck) {
            (self.flight().stage, self.flight().stamp) = (Stage::Adopting, Names::NONE);
        } else {
            self.flight().stage = Stage::Checking(left);
        }
    }

    fn check(&mut self, left: Names) {
        let name = left.iter().next().expect("a name is left");
        let is_live = self.ask(Event::Check(name)) == Some(Reply::Found(Token::Live));
        match is_live && self.flight().stamp.meets(name) {
            true => self.check_next(left - name),
            false => self.refuse_value(),
        }
    }

    /// Under the same lock as the store into memory.
    fn adopt(&mut self) {
        let (Flight { value, heard, .. }, scenario) = (*self.flight(), self.scenario);
        let backlog = self.fleet.backlog(self.process(), scenario);
        if (scenario.has(Guard::AdoptionCheck) && heard.meets(value.names))
            || (scenario.has(Guard::BacklogCover) && backlog.meets(value.names))
        {
            return self.refuse_value();
        }
        self.land();
    }

    fn refuse_value(&mut self) {
        let flight = self.flight();
        *flight = Flight {
            stage: Stage::Claiming,
            detached: flight.detached,
            doubted: flight.doubted,
            ..Flight::default()
        };
    }

    /// The body reads the origin as early as it can, since that gives the oldest value.
    fn run_body(&mut self, leased: bool) {
        let level = self.level;
        let reads = match level {
            Level::List => level.key() | Name::LateTag,
            _ => level.key(),
        };
        let predates = self.scenario.changes_of(reads) & !self.fleet.past.changed;
        let flight = self.flight();
        (flight.value.predates, flight.leased) = (predates, leased);
        flight.stage = Stage::Running;
        match level.inner() {
            Some(inner) => self.fleet.tasks[self.id].flights[inner as usize].stage = Stage::Calling,
            None => self.fleet.tasks[self.id].flights[level as usize].end_body(self.scenario),
        }
    }

    fn take(&mut self, left: Names) {
        let name = left.iter().next().expect("a name is left");
        if let None | Some(Reply::Found(Token::Held)) = self.ask(Event::Take(name)) {
            return self.end_commit();
        }
        let takes_first = self.scenario.has(Guard::TakeBeforeLogCheck);
        let flight = self.flight();
        flight.stamp |= name;
        flight.stage = match left - name {
            left if !left.is_empty() => Stage::Taking(left),
            _ if takes_first => Stage::ReadingLog,
            _ => Stage::Committing,
        };
    }

    /// Notes the position, reads the log and looks at the load in one step. Apart, they could only
    /// refuse more: an earlier position reads more of the log, and a later look sees more notices.
    fn read_log(&mut self) {
        let (flight, scenario, process) = (*self.flight(), self.scenario, self.process());
        let (after, by) = (self.fleet.processes[process].applied, process as u8);
        let Some(Reply::Log { hits, has_gap }) = self.ask(Event::ReadLog { after, by }) else {
            return self.end_commit();
        };
        let refusals = [
            (Guard::LogCheck, hits.meets(flight.value.names)),
            (Guard::GapCheck, has_gap),
            (Guard::LocalCheck, flight.outdated),
            (Guard::DoubtCheck, flight.doubted),
        ];
        if (refusals.iter()).any(|&(guard, refuses)| refuses && scenario.has(guard)) {
            return self.end_commit();
        }
        self.flight().stage = match scenario.has(Guard::TakeBeforeLogCheck) {
            true => Stage::Committing,
            false => Stage::Taking(flight.value.names),
        };
    }

    /// A value that Redis did not get is still kept in memory, which is the harder case.
    fn end_commit(&mut self) {
        if self.times_out || self.flight().stage != Stage::Committing {
            let release = Event::Release(self.level, self.id);
            self.fleet.run(release, self.scenario, self.events);
        }
        let flight = self.flight();
        (flight.stage, flight.stamp, flight.leased) = (Stage::Landing, Names::NONE, false);
    }

    fn land(&mut self) {
        let (flight, level, process) = (*self.flight(), self.level, self.process());
        let (value, doubted) = (flight.value, flight.doubted);
        let held = Held { value, doubted };
        if !flight.outdated && !flight.detached {
            self.fleet.processes[process].memory[level as usize] = Some(held);
        }
        let is_outdated = flight.outdated || flight.detached;
        self.answer(self.id, held, is_outdated);
        let scenario = self.scenario;
        for other in scenario.ids_in(process) {
            let stage = &mut self.fleet.tasks[other].flights[level as usize].stage;
            if *stage != Stage::Joined(self.id as u8) {
                continue;
            }
            match flight.outdated && scenario.has(Guard::JoinersRetry) {
                true => *stage = Stage::Calling,
                false => self.answer(other, held, is_outdated),
            }
        }
    }

    /// Gives a value to a call: to the user, or to the body one level up.
    fn answer(&mut self, id: Id, held: Held, is_outdated: bool) {
        let (level, scenario) = (self.level, self.scenario);
        self.fleet.tasks[id].flights[level as usize] = Flight::default();
        let is_for_user = scenario.call(id) == Call::Get(level);
        let Some(outer) = level.outer().filter(|_| !is_for_user) else {
            return self.fleet.past.answered(id, level, held, scenario);
        };
        let is_released = scenario.is_released(self.process());
        let flight = &mut self.fleet.tasks[id].flights[outer as usize];
        flight.value.predates |= held.value.predates;
        if !is_released {
            flight.value.names = scenario.recorded(outer, held.value.names | level.key());
            flight.outdated |= is_outdated && scenario.has(Guard::OutdatedPassesOutwards);
            flight.doubted |= held.doubted && scenario.has(Guard::DoubtPassesOutwards);
            if outer == Level::List {
                flight.depend_on(scenario.recorded(outer, Name::LateTag.into()), scenario);
            }
        }
        flight.end_body(scenario);
    }
}

impl Flight {
    fn depend_on(&mut self, tag: Names, scenario: &Scenario) {
        self.value.names |= tag;
        self.outdated |= self.heard.meets(tag) && scenario.has(Guard::TagFromStart);
    }

    fn end_body(&mut self, scenario: &Scenario) {
        self.heard = Names::NONE;
        self.stage = match self.value.names {
            _ if !self.leased => Stage::Landing,
            Names::NONE => Stage::Committing,
            names if scenario.has(Guard::TakeBeforeLogCheck) => Stage::Taking(names),
            _ => Stage::ReadingLog,
        };
    }
}
