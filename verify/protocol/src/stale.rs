//! `stale_if_invalidated`, for one key in one process, with a clock of a few ticks.

use stateright::{Checker, HasDiscoveries, Model, Property};

const WINDOW: u8 = 2;
const LAST_TICK: u8 = 8;
const MOST_WRITES: usize = 4;

/// A part of the design that can be taken out, to see the checker miss it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// Only the first invalidation of a value starts its window.
    MarkOnce,
    /// The window of an overruled load's value starts when that load did.
    MarkFromStart,
    /// While an old value is served, no load starts beside an overruled one.
    OneLoad,
}

/// One atomic step. A number is a running load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Time passes.
    Tick,
    /// The source changes, and the key is invalidated.
    Write,
    /// A call finds no fresh value, and starts a load if it may.
    Call,
    /// The load reads the source.
    Read(usize),
    /// It ends.
    Finish(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Held {
    /// How many writes it has.
    version: usize,
    /// When its window started. `None` while it is fresh.
    mark: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Load {
    opened: u8,
    version: Option<usize>,
    is_overruled: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    now: u8,
    /// When each came.
    writes: Vec<u8>,
    held: Option<Held>,
    loads: Vec<Load>,
    /// A call that was served an old value has started a load beside another.
    has_piled_up: bool,
}

impl State {
    fn served(&self) -> Option<Held> {
        let is_served = |held: &Held| held.mark.is_none_or(|mark| self.now < mark + WINDOW);
        self.held.filter(is_served)
    }

    fn holds(&self) -> bool {
        let outdated_at = self.served().and_then(|held| self.writes.get(held.version));
        !self.has_piled_up && outdated_at.is_none_or(|write| self.now < write + WINDOW)
    }
}

/// Gives the number of states, or a shortest run that serves too old a value or piles up loads.
pub fn search(without: Option<Guard>) -> Result<usize, Vec<Step>> {
    let checker = Explorer { without }.checker();
    let checker = checker.finish_when(HasDiscoveries::AnyFailures);
    let checker = checker.spawn_bfs().join();
    match checker.discovery(HOLDS) {
        Some(path) => Err(path.into_actions()),
        None => Ok(checker.unique_state_count()),
    }
}

const HOLDS: &str = "an old value is recent, and costs one load at a time";

struct Explorer {
    without: Option<Guard>,
}

impl Model for Explorer {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let held = Some(Held {
            version: 0,
            mark: None,
        });
        vec![State {
            held,
            ..State::default()
        }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        steps.extend((state.now < LAST_TICK).then_some(Step::Tick));
        steps.extend((state.writes.len() < MOST_WRITES).then_some(Step::Write));
        let is_fresh = state.held.is_some_and(|held| held.mark.is_none());
        let can_join = state.loads.iter().any(|load| !load.is_overruled);
        steps.extend((!is_fresh && !can_join && state.loads.len() < 2).then_some(Step::Call));
        for (number, load) in state.loads.iter().enumerate() {
            steps.push(
                load.version
                    .map_or(Step::Read(number), |_| Step::Finish(number)),
            );
        }
    }

    fn next_state(&self, last: &State, step: Step) -> Option<State> {
        let (has, mut state) = (|guard| self.without != Some(guard), last.clone());
        match step {
            Step::Tick => state.now += 1,
            Step::Write => {
                state.writes.push(last.now);
                state
                    .loads
                    .iter_mut()
                    .for_each(|load| load.is_overruled = true);
                if let Some(held) = &mut state.held {
                    held.mark = held
                        .mark
                        .filter(|_| has(Guard::MarkOnce))
                        .or(Some(last.now));
                }
            }
            Step::Call => {
                state.has_piled_up = last.served().is_some() && !last.loads.is_empty();
                if state.has_piled_up && has(Guard::OneLoad) {
                    return None;
                }
                state.loads.push(Load {
                    opened: last.now,
                    version: None,
                    is_overruled: false,
                });
            }
            Step::Read(number) => state.loads[number].version = Some(last.writes.len()),
            Step::Finish(number) => {
                let load = state.loads.remove(number);
                let start = if has(Guard::MarkFromStart) {
                    load.opened
                } else {
                    last.now
                };
                let (version, mark) = (load.version?, load.is_overruled.then_some(start));
                let is_better =
                    |held: Held| mark.is_none() || held.mark.is_some_and(|it| it <= start);
                if last.held.is_none_or(is_better) {
                    state.held = Some(Held { version, mark });
                }
            }
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always(HOLDS, |_, state: &State| state.holds())]
    }
}
