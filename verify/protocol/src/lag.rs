//! One write under an `Invalidation`, a replica that lags behind it, and two processes that read it.
//!
//! There is no clock. Every time that a process notes is no earlier than the write, so every early end
//! comes after the replica has caught up, and one step stands for them all.

use stateright::{Checker, HasDiscoveries, Model, Property};

const PROCESSES: usize = 2;

/// What an `Invalidation` names. Each covers the one key that the processes read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The key.
    Key,
    /// Its tag.
    Tag,
    /// Its function.
    Function,
}

/// A part of the protocol that can be taken out, to see the checker miss it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// The write and its invalidation run in a task, which a dropped caller does not stop.
    OwnTask,
    /// An invalidation that fails is sent again.
    Replay,
    /// A process notes the time of each notice.
    NoticeTime,
    /// A process that starts reads the end of the log.
    LogTail,
    /// A deletion leaves a mark.
    Mark,
    /// The mark of a function is written before its scan.
    MarkBeforeScan,
}

/// The bounds of one search.
#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    /// What the write invalidates, in one bulk.
    pub targets: &'static [Target],
    /// Whether the function keeps its values in Redis.
    pub distributed: bool,
    /// Whether its body reads the primary when `just_invalidated()` is true.
    pub heeds: bool,
    /// The guard that is taken out.
    pub without: Option<Guard>,
}

/// One atomic step. A number is a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The primary commits.
    Write,
    /// The writer's caller is dropped.
    HangUp,
    /// The writer's next request to Redis succeeds.
    Send,
    /// It fails. That happens once at most.
    Fail,
    /// The replica has the write, and whatever had an early end has expired.
    LagIsOver,
    /// The process installs its `Config`.
    Start(usize),
    /// It applies the next entry of the log.
    Hear(usize),
    /// Its memory drops the value, as when it is full.
    Evict(usize),
    /// A call that has missed takes its next step.
    Load(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Value {
    /// It lacks the write.
    is_old: bool,
    ends_early: bool,
}

/// The tokens that a load began under: how often the hash, and the tag, had been deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Tokens {
    hash: u8,
    tag: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Load {
    #[default]
    None,
    /// It has read the tag's token.
    Stamped(u8),
    Leased(Tokens),
    Loaded(Tokens, Value),
    Answered(Value),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Process {
    /// How many entries of the log it has passed. `None` until it starts.
    heard: Option<usize>,
    /// It has noted a write whose lag is not over.
    knows: bool,
    memory: Option<Value>,
    load: Load,
    is_detached: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Request {
    Erase(Target),
    MarkFunction,
    Announce,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    is_written: bool,
    is_lag_over: bool,
    /// How many of the writer's requests are done.
    sent: usize,
    has_failed: bool,
    tokens: Tokens,
    /// With the token of its tag.
    stored: Option<(Value, u8)>,
    /// By [`Target`].
    marks: [bool; 3],
    /// How many entries the log has.
    log: usize,
    processes: [Process; PROCESSES],
}

impl State {
    fn valid_in_redis(&self) -> Option<Value> {
        let (value, tag) = self.stored?;
        (tag == self.tokens.tag).then_some(value)
    }
}

impl Scenario {
    /// Gives the number of states, or a shortest run that leaves an old value for its whole ttl.
    pub fn search(self) -> Result<usize, Vec<Step>> {
        let checker = Explorer(self).checker();
        let checker = checker.finish_when(HasDiscoveries::AnyFailures);
        let checker = checker.spawn_bfs().join();
        match checker.discovery(NO_OLD_VALUE_LASTS) {
            Some(path) => Err(path.into_actions()),
            None => Ok(checker.unique_state_count()),
        }
    }

    fn has(self, guard: Guard) -> bool {
        self.without != Some(guard)
    }

    /// Deletions come first, and then one request logs them all.
    fn requests(self) -> Vec<Request> {
        let mut requests = Vec::from_iter(self.targets.iter().copied().map(Request::Erase));
        if self.targets.contains(&Target::Function) {
            let is_first = self.has(Guard::MarkBeforeScan);
            let place = if is_first { 0 } else { requests.len() };
            requests.insert(place, Request::MarkFunction);
        }
        requests.push(Request::Announce);
        requests
    }

    fn send(self, state: &mut State, request: Request) {
        let mut mark = |target: Target| state.marks[target as usize] = self.has(Guard::Mark);
        match request {
            Request::MarkFunction => mark(Target::Function),
            Request::Erase(Target::Tag) => {
                mark(Target::Tag);
                state.tokens.tag += 1;
            }
            Request::Erase(target) => {
                if target == Target::Key {
                    mark(Target::Key);
                }
                state.tokens.hash += 1;
                state.stored = None;
            }
            Request::Announce => state.log += 1,
        }
    }

    fn load(self, state: &mut State, number: usize) -> Option<()> {
        let mut process = state.processes[number];
        let is_marked = |target: Target| state.marks[target as usize] && !state.is_lag_over;
        process.load = match process.load {
            Load::None if process.memory.is_some() => return None,
            Load::None if !self.distributed => Load::Leased(Tokens::default()),
            Load::None => {
                process.knows |= is_marked(Target::Tag);
                Load::Stamped(state.tokens.tag)
            }
            Load::Stamped(tag) => match state.stored {
                Some((value, stamp)) if stamp == tag => Load::Answered(value),
                _ => {
                    process.knows |= is_marked(Target::Key) || is_marked(Target::Function);
                    Load::Leased(Tokens {
                        tag,
                        ..state.tokens
                    })
                }
            },
            Load::Leased(tokens) => {
                let reads_primary = self.heeds && process.knows;
                let value = Value {
                    is_old: !state.is_written || !(reads_primary || state.is_lag_over),
                    ends_early: process.knows,
                };
                Load::Loaded(tokens, value)
            }
            Load::Loaded(_, value) if !self.distributed => Load::Answered(value),
            Load::Loaded(tokens, _) if tokens.hash != state.tokens.hash => Load::None,
            Load::Loaded(tokens, value) => {
                state.stored = Some((value, tokens.tag));
                Load::Answered(value)
            }
            Load::Answered(value) => {
                process.memory = (!process.is_detached).then_some(value);
                Load::None
            }
        };
        process.is_detached &= process.load != Load::None;
        state.processes[number] = process;
        Some(())
    }

    /// Once the writer has nothing left to send, an old value must have an early end: in Redis, and in
    /// each process that has applied the log. A body that heeds `just_invalidated()` must leave no old
    /// value at all.
    fn no_old_value_lasts(self, state: &State) -> bool {
        let is_wrong = |value: Value| value.is_old && (self.heeds || !value.ends_early);
        if state.sent < self.requests().len() {
            return true;
        }
        let processes = state.processes.iter();
        let current = processes.filter(|process| process.heard == Some(state.log));
        let held = current.filter_map(|process| process.memory);
        !held.chain(state.valid_in_redis()).any(is_wrong)
    }
}

const NO_OLD_VALUE_LASTS: &str = "no old value lasts";

struct Explorer(Scenario);

impl Model for Explorer {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        if !state.is_written {
            steps.push(Step::Write);
        } else if state.sent < self.0.requests().len() {
            steps.extend([Step::Send, Step::HangUp]);
            steps.extend((!state.has_failed).then_some(Step::Fail));
        }
        steps.extend((state.is_written && !state.is_lag_over).then_some(Step::LagIsOver));
        for (number, process) in state.processes.iter().enumerate() {
            match process.heard {
                None => steps.push(Step::Start(number)),
                Some(_) => steps.extend([Step::Hear, Step::Evict, Step::Load].map(|it| it(number))),
            }
        }
    }

    fn next_state(&self, last: &State, step: Step) -> Option<State> {
        let (scenario, mut state) = (self.0, last.clone());
        let requests = scenario.requests();
        match step {
            Step::Write => state.is_written = true,
            Step::HangUp if scenario.has(Guard::OwnTask) => return None,
            Step::Fail if scenario.has(Guard::Replay) => (state.sent, state.has_failed) = (0, true),
            Step::HangUp | Step::Fail => state.sent = requests.len(),
            Step::Send => {
                scenario.send(&mut state, requests[last.sent]);
                state.sent += 1;
            }
            Step::LagIsOver => {
                state.is_lag_over = true;
                state.stored.take_if(|(value, _)| value.ends_early);
                for process in &mut state.processes {
                    process.knows = false;
                    process.memory.take_if(|value| value.ends_early);
                }
            }
            Step::Start(number) => {
                let process = &mut state.processes[number];
                process.heard = Some(last.log);
                process.knows = scenario.has(Guard::LogTail) && last.log > 0 && !last.is_lag_over;
            }
            Step::Hear(number) => {
                let process = &mut state.processes[number];
                process.heard = Some(process.heard.filter(|heard| *heard < last.log)? + 1);
                process.knows |= scenario.has(Guard::NoticeTime) && !last.is_lag_over;
                (process.memory, process.is_detached) = (None, process.load != Load::None);
            }
            Step::Evict(number) => state.processes[number].memory = None,
            Step::Load(number) => scenario.load(&mut state, number)?,
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let holds = |explorer: &Self, state: &State| explorer.0.no_old_value_lasts(state);
        vec![Property::always(NO_OLD_VALUE_LASTS, holds)]
    }
}
