//! Visits every state of a scenario, and keeps a trace for each thing that Redis is asked in each
//! state of its own.

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex};

use stateright::{Checker, HasDiscoveries, Model};

use crate::fleet::{Fleet, Kind, Step};
use crate::properties::Property;
use crate::scenario::Scenario;
use crate::store::{Event, Outcome, Store};

const PROPERTIES: [(&str, Property); 4] = [
    ("invalidation wins", Property::InvalidationWins),
    ("a later load stays", Property::LaterLoadStays),
    ("one load", Property::OneLoad),
    ("nobody is stuck", Property::NobodyIsStuck),
];

/// What Redis saw of one run of the model: each event, its outcome, and the state that it left.
#[derive(Clone, Debug)]
pub struct Trace(pub(crate) Vec<(Event, Outcome, Store)>);

/// The result of a search in which every property held.
#[derive(Debug)]
pub struct Search {
    /// How many distinct states there are.
    pub states: usize,
    /// Between them, they take every transition that Redis makes anywhere in the scenario.
    pub traces: Vec<Trace>,
}

/// A run that breaks a property.
pub struct Counterexample {
    /// What it breaks.
    pub property: Property,
    /// The run.
    pub steps: Vec<Step>,
    scenario: Scenario,
}

impl Scenario {
    /// Checks every property in every state.
    pub fn search(&self) -> Result<Search, Counterexample> {
        let properties = PROPERTIES.map(|(_, property)| property);
        let (states, transitions) = self.explore(&properties)?;
        let mut histories: Vec<_> = transitions.values().map(History::events).collect();
        // A trace that another begins with is replayed as part of that one.
        histories.sort_unstable();
        let mut longest: Vec<Vec<Event>> = Vec::new();
        for events in histories {
            longest.pop_if(|last| events.starts_with(last));
            longest.push(events);
        }
        let traces = longest.iter().map(|events| self.trace(events)).collect();
        Ok(Search { states, traces })
    }

    /// A shortest run that breaks this property, if there is any.
    pub fn counterexample(&self, property: Property) -> Option<Counterexample> {
        self.explore(&[property]).err()
    }

    fn explore(&self, properties: &[Property]) -> Result<(usize, Transitions), Counterexample> {
        let explorer = Explorer {
            scenario: self.clone(),
            properties: properties.to_vec(),
            transitions: Mutex::default(),
        };
        // Breadth first on one thread: traces are short, and the same in every run.
        let checker = explorer.checker().finish_when(HasDiscoveries::AnyFailures);
        let checker = checker.spawn_bfs().join();
        for (name, property) in PROPERTIES {
            if let Some(path) = checker.discovery(name) {
                let steps = path.into_actions().into_iter().map(|(step, _)| step);
                return Err(Counterexample {
                    property,
                    steps: steps.collect(),
                    scenario: self.clone(),
                });
            }
        }
        let transitions = std::mem::take(&mut *checker.model().transitions.lock().unwrap());
        Ok((checker.unique_state_count(), transitions))
    }

    fn trace(&self, events: &[Event]) -> Trace {
        let mut store = Store::default();
        let run = |&event| (event, store.apply(event, self), store);
        Trace(events.iter().map(run).collect())
    }
}

/// For each state of Redis and each event there, the first run that led to it.
type Transitions = HashMap<(Store, Event), History>;

/// The events of a run, newest first. Runs share their beginnings.
#[derive(Clone, Default)]
struct History(Option<Arc<(Event, History)>>);

impl History {
    fn events(&self) -> Vec<Event> {
        let links = std::iter::successors(self.0.as_deref(), |(_, earlier)| earlier.0.as_deref());
        let mut events: Vec<_> = links.map(|(event, _)| *event).collect();
        events.reverse();
        events
    }
}

/// A state, and one way to reach it, which is no part of its identity.
#[derive(Clone, Default)]
struct Reached(Fleet, History);

impl Hash for Reached {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl PartialEq for Reached {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

struct Explorer {
    scenario: Scenario,
    properties: Vec<Property>,
    transitions: Mutex<Transitions>,
}

impl Explorer {
    /// stateright takes plain functions, so each property gets an instance of this one.
    fn property<const N: usize>() -> (Property, stateright::Property<Self>) {
        let (name, property) = PROPERTIES[N];
        let holds =
            |explorer: &Self, state: &Reached| PROPERTIES[N].1.holds(&state.0, &explorer.scenario);
        (property, stateright::Property::always(name, holds))
    }
}

impl Model for Explorer {
    type State = Reached;
    type Action = (Step, Kind);

    fn init_states(&self) -> Vec<Reached> {
        vec![Reached::default()]
    }

    fn actions(&self, state: &Reached, actions: &mut Vec<Self::Action>) {
        let offer = |step, kind| actions.push((step, kind));
        state.0.steps(&self.scenario, offer);
    }

    fn next_state(&self, last: &Reached, (step, kind): Self::Action) -> Option<Reached> {
        let Reached(mut fleet, mut history) = last.clone();
        if let Some(event) = fleet.take(step, kind, &self.scenario) {
            history = History(Some(Arc::new((event, history))));
            // The hash and the log are two keys, and no script sees both.
            let mut seen = last.0.store;
            match event {
                Event::Announce => seen.hash = None,
                _ => seen.notices = 0,
            }
            let mut transitions = self.transitions.lock().unwrap();
            let place = transitions.entry((seen, event));
            place.or_insert_with(|| history.clone());
        }
        Some(Reached(fleet, history))
    }

    fn properties(&self) -> Vec<stateright::Property<Self>> {
        let all: [_; PROPERTIES.len()] = [
            Self::property::<0>(),
            Self::property::<1>(),
            Self::property::<2>(),
            Self::property::<3>(),
        ];
        let wanted = |(property, check)| self.properties.contains(&property).then_some(check);
        all.into_iter().filter_map(wanted).collect()
    }
}

/// Tells the run step by step, with what Redis was asked and what it answered.
impl fmt::Debug for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (property, calls) = (self.property, &self.scenario.calls);
        writeln!(f, "{property:?} is broken; (process, call): {calls:?}")?;
        let mut fleet = Fleet::default();
        for &step in &self.steps {
            let mut store = fleet.store;
            write!(f, "  {step:?}")?;
            if let Some(event) = fleet.take(step, Kind::Maybe, &self.scenario) {
                let reply = store.apply(event, &self.scenario).reply;
                write!(f, ": {event:?} -> {reply:?}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
