//! What should happen, with no concurrency in it.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::rngs::SmallRng;
use stampede_cached::Source;

use super::{Answers, FALLBACK, Fault, KEYS, Operation, Options, Output};

#[derive(Clone, Copy)]
struct Stored {
    value: u64,
    expires: u64,
    refresh_after: u64,
    failures: u32,
}

struct Running {
    key: u64,
    attached: bool,
    old: Option<Stored>,
    /// Each waiting call's number and its source, which a `refresh` lacks.
    callers: Vec<(usize, Option<Source>)>,
}

#[derive(Default)]
pub struct Model {
    now: u64,
    stored: BTreeMap<u64, Stored>,
    failed: BTreeMap<u64, (Fault, u64)>,
    running: BTreeMap<usize, Running>,
    pub loads: usize,
    pub answers: Answers,
}

impl Model {
    fn usable(&self, old: Option<Stored>, past_expiry: u64) -> Option<Stored> {
        old.filter(|old| self.now < old.expires + past_expiry)
    }

    fn lane(&mut self, key: u64) -> impl Iterator<Item = (&usize, &mut Running)> {
        self.running
            .iter_mut()
            .filter(move |(_, load)| load.key == key && load.attached)
    }

    fn start(&mut self, key: u64, callers: Vec<(usize, Option<Source>)>) {
        let old = self.stored.get(&key).copied();
        self.running.insert(
            self.loads,
            Running {
                key,
                attached: true,
                old,
                callers,
            },
        );
        self.loads += 1;
        self.stored
            .entry(key)
            .and_modify(|old| old.refresh_after = u64::MAX);
    }

    fn drop_value(&mut self, key: u64) {
        self.stored.remove(&key);
        self.lane(key).for_each(|(_, load)| load.old = None);
    }

    fn invalidate(&mut self, key: u64) {
        self.drop_value(key);
        self.failed.remove(&key);
        self.lane(key).for_each(|(_, load)| load.attached = false);
    }

    fn store(&mut self, options: Options, key: u64, value: u64) {
        let expires = self.now + options.ttl;
        self.stored.insert(
            key,
            Stored {
                value,
                expires,
                refresh_after: 0,
                failures: 0,
            },
        );
        self.failed.remove(&key);
    }

    fn failure(
        &self,
        options: Options,
        fault: Fault,
        old: Option<Stored>,
        source: Source,
    ) -> (Output, Option<Source>) {
        let (output, source) = match self.usable(old, options.stale.max(options.stale_if_error)) {
            _ if fault == Fault::Forbidden => (Err(fault), source),
            Some(old) => (Ok(old.value), Source::Stale),
            None if options.fallback => (Ok(FALLBACK), Source::Fallback),
            None => (Err(fault), source),
        };
        (output, Some(source))
    }

    fn get(&mut self, options: Options, call: usize, key: u64) {
        let old = self.stored.get(&key).copied();
        let failed = self.failed.get(&key).filter(|(_, until)| self.now < *until);
        if let Some(old) = self.usable(old, options.stale) {
            let source = if self.now < old.expires {
                Source::Memory
            } else {
                Source::Stale
            };
            self.answers.insert(call, (Ok(old.value), Some(source)));
            if source == Source::Stale
                && self.now >= old.refresh_after
                && self.lane(key).count() == 0
            {
                self.start(key, Vec::new());
            }
        } else if let Some(&(fault, _)) = failed {
            self.answers
                .insert(call, self.failure(options, fault, old, Source::Joined));
        } else if let Some((_, newest)) = self.lane(key).last() {
            newest.callers.push((call, Some(Source::Joined)));
        } else {
            self.start(key, vec![(call, Some(Source::Loaded))]);
        }
    }

    fn finish(&mut self, options: Options, number: usize, output: Output) {
        let Running {
            key,
            attached,
            old,
            callers,
        } = self.running.remove(&number).unwrap();
        for (call, source) in callers {
            let answer = match (output, source) {
                (Err(fault), Some(source)) => self.failure(options, fault, old, source),
                answer => answer,
            };
            self.answers.insert(call, answer);
        }
        if !attached {
            return;
        }
        if output != Err(Fault::Busy) {
            for (_, older) in self.lane(key).filter(|(other, _)| **other < number) {
                (older.attached, older.old) = (false, None);
            }
        }
        match output {
            Ok(value) => return self.store(options, key, value),
            Err(Fault::Forbidden) => self.drop_value(key),
            Err(Fault::Busy) => {}
        }
        if let Some(old) = self.stored.get_mut(&key) {
            old.refresh_after = self.now
                + (100 << old.failures.min(7))
                    .min(10_000)
                    .max(options.error_ttl);
            old.failures += 1;
        }
        if options.error_ttl > 0 {
            self.failed
                .insert(key, (output.unwrap_err(), self.now + options.error_ttl));
        }
    }

    /// Gives what `peek` or `invalidate_if` found.
    pub fn apply(&mut self, options: Options, call: usize, operation: Operation) -> Option<u64> {
        let stored = |key| self.stored.get(&key).copied();
        match operation {
            Operation::Get(key) => self.get(options, call, key),
            Operation::Refresh(key) => self.start(key, vec![(call, None)]),
            Operation::Peek(key) => return Some(self.usable(stored(key), 0)?.value),
            Operation::Set(key, value) => {
                self.invalidate(key);
                self.store(options, key, value);
            }
            Operation::Invalidate(key) => self.invalidate(key),
            Operation::InvalidateIfEven(key) => {
                let old = self.usable(stored(key), options.stale.max(options.stale_if_error));
                old.filter(|old| old.value % 2 == 0)?;
                self.drop_value(key);
                return Some(0);
            }
            Operation::InvalidateTag(tag) => {
                (tag..KEYS).step_by(2).for_each(|key| self.invalidate(key))
            }
            Operation::InvalidateAll => (0..KEYS).for_each(|key| self.invalidate(key)),
            Operation::Cancel(call) => {
                self.running
                    .values_mut()
                    .for_each(|load| load.callers.retain(|(c, _)| *c != call));
            }
            Operation::Finish(number, output) => self.finish(options, number, output),
            Operation::Advance(span) => self.now += span,
        }
        None
    }

    pub fn draw(&self, rng: &mut SmallRng, call: usize) -> Operation {
        let (key, value) = (rng.random_range(0..KEYS), call as u64);
        let running = self
            .running
            .keys()
            .nth(rng.random_range(0..3))
            .or(self.running.keys().next());
        match (rng.random_range(0..40), running) {
            (0..2, _) => Operation::Refresh(key),
            (2..4, _) => Operation::Peek(key),
            (4, _) => Operation::Set(key, value),
            (5, _) => Operation::Invalidate(key),
            (6, _) => Operation::InvalidateIfEven(key),
            (7, _) => Operation::InvalidateTag(key % 2),
            (8, _) => Operation::InvalidateAll,
            (9..11, _) => Operation::Cancel(call.saturating_sub(rng.random_range(1..5))),
            (11..18, _) => Operation::Advance(rng.random_range(1..8) * 50),
            (18..23, Some(number)) => Operation::Finish(*number, Ok(value)),
            (23..27, Some(number)) => Operation::Finish(*number, Err(Fault::Busy)),
            (27, Some(number)) => Operation::Finish(*number, Err(Fault::Forbidden)),
            _ => Operation::Get(key),
        }
    }
}
