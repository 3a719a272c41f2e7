//! The source of truth behind a fleet. It lives in the test's process.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use harness::wait_for;

use super::Failure;
use super::member::Line;
use super::protocol::Order;

/// Every key has the same text, `v1` at first. A load reads it as it begins.
#[derive(Clone)]
pub struct Origin(Arc<Mutex<State>>);

struct State {
    result: Result<String, Failure>,
    load_time: Duration,
    to_hold: usize,
    held: VecDeque<Held>,
    loads: Vec<(String, Instant)>,
    queries: usize,
}

/// A load that has read the origin, and ends when the test says so.
pub struct Held {
    pub member: usize,
    pub keys: Vec<String>,
    pub began: Instant,
    id: u64,
    result: Result<String, Failure>,
    line: Arc<Line>,
}

impl Held {
    pub fn finish(self) {
        self.finish_after(Duration::ZERO);
    }

    pub fn fail(mut self, failure: Failure) {
        self.result = Err(failure);
        self.finish();
    }

    fn finish_after(self, after: Duration) {
        self.line.send(&Order::EndLoad {
            id: self.id,
            after,
            result: self.result,
        });
    }
}

impl Origin {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            result: Ok("v1".into()),
            load_time: Duration::ZERO,
            to_hold: 0,
            held: VecDeque::new(),
            loads: Vec::new(),
            queries: 0,
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub(super) fn begin_load(&self, line: &Arc<Line>, id: u64, keys: Vec<String>) {
        let mut state = self.state();
        let began = Instant::now();
        state.queries += 1;
        state
            .loads
            .extend(keys.iter().map(|key| (key.clone(), began)));
        let load = Held {
            member: line.member,
            keys,
            began,
            id,
            result: state.result.clone(),
            line: line.clone(),
        };
        if state.to_hold > 0 {
            state.to_hold -= 1;
            state.held.push_back(load);
        } else {
            let load_time = state.load_time;
            drop(state);
            load.finish_after(load_time);
        }
    }

    pub fn set(&self, text: &str) {
        self.state().result = Ok(text.into());
    }

    pub fn fail(&self, failure: Failure) {
        self.state().result = Err(failure);
    }

    pub fn take(&self, load_time: Duration) {
        self.state().load_time = load_time;
    }

    /// Holds the next `count` loads back, for [`held`](Self::held).
    pub fn hold(&self, count: usize) {
        self.state().to_hold = count;
    }

    /// Waits for the next load that is held back.
    #[track_caller]
    pub fn held(&self) -> Held {
        wait_for("a load begins", || self.state().held.pop_front())
    }

    /// Does something that starts a load, and holds that load back.
    #[track_caller]
    pub fn catch<T>(&self, start: impl FnOnce() -> T) -> (T, Held) {
        self.hold(1);
        (start(), self.held())
    }

    /// How many loads have begun. A batch counts once for each key.
    pub fn loads(&self) -> usize {
        self.state().loads.len()
    }

    /// How many times a body has run.
    pub fn queries(&self) -> usize {
        self.state().queries
    }

    pub fn loads_of(&self, key: &str) -> usize {
        self.starts_of(key).len()
    }

    pub fn starts_of(&self, key: &str) -> Vec<Instant> {
        self.state()
            .loads
            .iter()
            .filter(|(loaded, _)| loaded == key)
            .map(|(_, began)| *began)
            .collect()
    }
}
