//! What should happen, with no concurrency in it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::{FUNCTIONS, Function, MAX_LOADS, MERGE, Operation, Seen};

/// So many abandoned loads are always allowed.
const FLOOR: usize = 16;
/// They drain after so many have failed in a row.
const FAILURES: usize = 5;

/// The search for one id's value.
struct Flight {
    id: usize,
    opened: u64,
    callers: Vec<usize>,
    callers_ever: usize,
}

#[derive(Default)]
struct Lane {
    stored: BTreeMap<usize, usize>,
    /// Oldest first.
    queue: Vec<Flight>,
    newest_first_until: u64,
    runs: BTreeMap<usize, Vec<Flight>>,
    /// The runs whose callers have left, in the order in which they did.
    abandoned: Vec<usize>,
    /// The most runs that were awaited at once since none was abandoned.
    most_awaited: usize,
    /// While they drain: when that was last called for, and how many there may be.
    draining: Option<(u64, usize)>,
    /// How many abandoned runs have failed in a row.
    failures: usize,
    last_start: Option<usize>,
}

#[derive(Default)]
pub struct Model {
    now: u64,
    pub limit: usize,
    lanes: [Lane; FUNCTIONS.len()],
    runs_ever: usize,
    answers: BTreeMap<usize, Result<usize, ()>>,
    pub applied: Vec<&'static str>,
}

impl Lane {
    fn flights(&mut self) -> impl Iterator<Item = &mut Flight> {
        self.runs.values_mut().flatten().chain(&mut self.queue)
    }

    /// A queued load is awaited too.
    fn awaited(&self) -> usize {
        self.runs.len() - self.abandoned.len() + self.queue.len()
    }

    fn no_longer_abandoned(&mut self, run: usize) {
        if let Some(place) = self.abandoned.iter().position(|other| *other == run) {
            self.abandoned.remove(place);
            self.draining = self.draining.map(|(at, room)| (at, room.saturating_sub(1)));
        }
    }

    fn abandon(&mut self, run: usize, now: u64, applied: &mut Vec<&str>) {
        if self.abandoned.is_empty() {
            self.most_awaited = self.awaited();
        }
        self.abandoned.push(run);
        let opened = self.runs[&run][0].opened;
        self.draining.take_if(|(at, _)| opened >= *at);
        let room = self.draining.map_or(self.most_awaited, |(_, room)| room);
        if self.abandoned.len() <= room.max(FLOOR) {
            return applied.extend((self.abandoned.len() > FLOOR).then_some("kept over the floor"));
        }
        let flight = |place: usize| &self.runs[&self.abandoned[place]][0];
        let age = |&place: &usize| Reverse((flight(place).opened, place));
        let places = || 0..self.abandoned.len();
        let victim = places().min_by_key(|place| (flight(*place).callers_ever > 1, age(place)));
        applied.push("shed");
        applied.extend((victim != places().min_by_key(age)).then_some("spared for its callers"));
        self.runs.remove(&self.abandoned.remove(victim.unwrap()));
        self.draining = Some((now, room));
    }

    /// Takes the next load out of the queue, with those that are merged into it.
    fn dequeue(&mut self, now: u64, most: usize, applied: &mut Vec<&str>) -> Vec<Flight> {
        let is_newest_first = now < self.newest_first_until && self.queue.len() > 1;
        let end = |queue: &[Flight]| if is_newest_first { queue.len() - 1 } else { 0 };
        let crowd = self
            .queue
            .iter()
            .rposition(|flight| flight.callers.len() > 1);
        let first = crowd
            .filter(|_| is_newest_first)
            .unwrap_or(end(&self.queue));
        applied.extend(is_newest_first.then_some("newest first"));
        applied.extend((first != end(&self.queue)).then_some("a crowd first"));
        let mut run = vec![self.queue.remove(first)];
        while run.len() < most && !self.queue.is_empty() {
            run.push(self.queue.remove(end(&self.queue)));
            applied.push("merged");
        }
        if self.queue.is_empty() {
            self.newest_first_until = 0;
        }
        run
    }
}

impl Model {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            ..Self::default()
        }
    }

    pub fn runs(&self) -> impl Iterator<Item = usize> {
        self.lanes.iter().flat_map(|lane| lane.runs.keys().copied())
    }

    pub fn callers(&self) -> impl Iterator<Item = usize> {
        let lanes = self.lanes.iter();
        let flights = lanes.flat_map(|lane| lane.runs.values().flatten().chain(&lane.queue));
        flights.flat_map(|flight| flight.callers.iter().copied())
    }

    fn get(&mut self, call: usize, function: Function, id: usize) {
        let lane = &mut self.lanes[function as usize];
        if let Some(run) = lane.stored.get(&id) {
            self.answers.insert(call, Ok(*run));
            return;
        }
        if !lane.flights().any(|flight| flight.id == id) {
            lane.queue.push(Flight {
                id,
                opened: self.now,
                callers: Vec::new(),
                callers_ever: 0,
            });
        }
        let flight = lane.flights().find(|flight| flight.id == id).unwrap();
        flight.callers.push(call);
        flight.callers_ever += 1;
        let has_it = |(_, run): &(&usize, &Vec<Flight>)| run.iter().any(|flight| flight.id == id);
        if let Some((&run, _)) = lane.runs.iter().find(has_it) {
            lane.no_longer_abandoned(run);
        }
        lane.most_awaited = lane.most_awaited.max(lane.awaited());
    }

    fn cancel(&mut self, call: usize) {
        for lane in &mut self.lanes {
            lane.flights()
                .for_each(|flight| flight.callers.retain(|other| *other != call));
            let is_left = |flight: &Flight| flight.callers.is_empty();
            if let Some(place) = lane.queue.iter().position(is_left) {
                let waited = self.now - lane.queue.remove(place).opened;
                lane.newest_first_until = match lane.queue.is_empty() {
                    true => 0,
                    false => lane.newest_first_until.max(self.now + waited),
                };
                self.applied.push("dropped from the queue");
            }
            let mut runs = lane
                .runs
                .iter()
                .filter(|(run, _)| !lane.abandoned.contains(run));
            if let Some((&run, _)) = runs.find(|(_, flights)| flights.iter().all(is_left)) {
                lane.abandon(run, self.now, &mut self.applied);
            }
        }
    }

    fn finish(&mut self, run: usize, result: Result<(), ()>) {
        for lane in &mut self.lanes {
            if lane.abandoned.contains(&run) {
                lane.failures = result.map_or(lane.failures + 1, |()| 0);
                if lane.failures >= FAILURES {
                    lane.draining = Some((self.now, lane.abandoned.len()));
                    self.applied.push("drained for failures");
                }
            }
            lane.no_longer_abandoned(run);
            for flight in lane.runs.remove(&run).unwrap_or_default() {
                lane.stored.extend(result.map(|()| (flight.id, run)));
                let answer = |call| (call, result.map(|()| run));
                self.answers.extend(flight.callers.into_iter().map(answer));
            }
        }
    }

    fn start_loads(&mut self) {
        while self.runs().count() < self.limit {
            let lane = |function: Function| &self.lanes[function as usize];
            let ready = FUNCTIONS.into_iter().filter(|&function| {
                let has_room = function == Function::Plain || lane(function).runs.len() < MAX_LOADS;
                has_room && !lane(function).queue.is_empty()
            });
            let longest_idle = ready
                .clone()
                .min_by_key(|&function| lane(function).last_start);
            let rank =
                |&function: &Function| (lane(function).runs.len(), lane(function).last_start);
            let Some(function) = ready.min_by_key(rank) else {
                return;
            };
            if longest_idle != Some(function) {
                self.applied.push("the lane with fewest permits first");
            }
            let most = if function == Function::Merged {
                MERGE
            } else {
                1
            };
            let lane = &mut self.lanes[function as usize];
            let flights = lane.dequeue(self.now, most, &mut self.applied);
            lane.runs.insert(self.runs_ever, flights);
            lane.last_start = Some(self.runs_ever);
            self.runs_ever += 1;
        }
    }

    pub fn apply(&mut self, step: usize, operation: Operation) -> Seen {
        match operation {
            Operation::Get(function, id) => self.get(step, function, id),
            Operation::Cancel(call) => self.cancel(call),
            Operation::Finish(run, result) => self.finish(run, result),
            Operation::SetLimit(limit) => self.limit = limit,
            Operation::Advance(span) => self.now += span,
        }
        self.start_loads();
        let mut seen = Seen {
            answers: std::mem::take(&mut self.answers),
            ..Seen::default()
        };
        for (function, lane) in FUNCTIONS.into_iter().zip(&self.lanes) {
            for (&run, flights) in &lane.runs {
                let ids: BTreeSet<_> = flights.iter().map(|flight| flight.id).collect();
                seen.runs.insert(run, (function, ids));
            }
        }
        seen
    }
}
