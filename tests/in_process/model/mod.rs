//! The engine against a small model of its rules, in paused time, over seeded options and operations.
//! `overload` and `dependencies` are models of their own.

mod dependencies;
mod overload;
mod rules;
mod subject;

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use stampede_cached::{Source, testing};

use rules::Model;
use subject::Subject;

const KEYS: u64 = 3;
const FALLBACK: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Busy,
    Forbidden,
}

type Output = Result<u64, Fault>;
/// What each finished call gave, by its number.
type Answers = BTreeMap<usize, (Output, Option<Source>)>;

/// Times are in milliseconds.
#[derive(Clone, Copy, Debug)]
struct Options {
    ttl: u64,
    stale: u64,
    stale_if_error: u64,
    error_ttl: u64,
    fallback: bool,
}

#[derive(Clone, Copy, Debug)]
enum Operation {
    Get(u64),
    Refresh(u64),
    Peek(u64),
    Set(u64, u64),
    Invalidate(u64),
    InvalidateIfEven(u64),
    InvalidateTag(u64),
    InvalidateAll,
    Cancel(usize),
    Finish(usize, Output),
    Advance(u64),
}

/// Lets every task run as far as it can, without moving the clock.
async fn settle() {
    for _ in 0..6 {
        tokio::task::yield_now().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_engine_answers_and_loads_exactly_as_the_model_does() {
    let mut sources = Vec::new();
    for seed in 0..400 {
        let _guard = testing::isolate();
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut span = |step: u64| rng.random_range(0..3) * step;
        let options = Options {
            ttl: span(200) + 100,
            stale: span(400),
            stale_if_error: span(600),
            error_ttl: span(150),
            fallback: span(1) == 0,
        };
        let (mut model, mut subject) = (Model::default(), Subject::new(options));
        let mut history = Vec::new();
        for call in 0..150 {
            let operation = model.draw(&mut rng, call);
            history.push(operation);
            let found = subject.apply(call, operation).await;
            let expected = model.apply(options, call, operation);
            let answers = std::mem::take(&mut *subject.answers.lock().unwrap());
            sources.extend(answers.values().map(|(_, source)| *source));
            assert_eq!(
                (found, subject.loads.lock().unwrap().len(), answers),
                (expected, model.loads, std::mem::take(&mut model.answers)),
                "seed {seed}, {options:?}, after {history:?}"
            );
        }
    }
    for source in [
        Source::Memory,
        Source::Loaded,
        Source::Joined,
        Source::Stale,
        Source::Fallback,
    ] {
        assert!(
            sources.iter().filter(|seen| **seen == Some(source)).count() > 100,
            "{source:?}"
        );
    }
}
