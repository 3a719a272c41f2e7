//! Which loads start, with which ids, and which are dropped: three functions on one `Origin`, against
//! a model of the queue, of `merge` and of the bound on abandoned loads.

mod rules;
mod subject;

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use stampede_cached::testing;

use rules::Model;
use subject::Subject;

/// The `max_loads` of the narrow and the merged function.
const MAX_LOADS: usize = 2;
const MERGE: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Function {
    Plain,
    Narrow,
    Merged,
}

const FUNCTIONS: [Function; 3] = [Function::Plain, Function::Narrow, Function::Merged];

#[derive(Clone, Copy, Debug)]
enum Operation {
    Get(Function, usize),
    Cancel(usize),
    Finish(usize, Result<(), ()>),
    SetLimit(usize),
    Advance(u64),
}

/// What can be seen after an operation.
#[derive(Debug, Default, PartialEq)]
struct Seen {
    /// The runs of a body that go on, by their number.
    runs: BTreeMap<usize, (Function, BTreeSet<usize>)>,
    /// The calls that it ended, each with the number of the run that gave its value.
    answers: BTreeMap<usize, Result<usize, ()>>,
}

/// Gives how often each of the model's rules applied.
async fn compare(limit: usize, seeds: u64, draw: Draw) -> BTreeMap<&'static str, usize> {
    let mut applied = BTreeMap::new();
    for seed in 0..seeds {
        let _guard = testing::isolate();
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut model, mut subject) = (Model::new(limit), Subject::new(limit));
        let mut history = Vec::new();
        for step in 0..300 {
            let operation = draw(&model, &mut rng, step);
            history.push(operation);
            assert_eq!(
                subject.apply(step, operation).await,
                model.apply(step, operation),
                "seed {seed}, after {history:?}"
            );
        }
        for rule in model.applied {
            *applied.entry(rule).or_default() += 1;
        }
    }
    applied
}

type Draw = fn(&Model, &mut SmallRng, usize) -> Operation;

fn pick(all: impl Iterator<Item = usize>, rng: &mut SmallRng) -> Option<usize> {
    let all: Vec<_> = all.collect();
    all.get(rng.random_range(0..all.len().max(1))).copied()
}

#[track_caller]
fn assert_often(applied: &BTreeMap<&str, usize>, rules: &[&str]) {
    for rule in rules {
        assert!(applied.get(rule) > Some(&20), "{rule}: {applied:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn queued_loads_start_merge_and_are_dropped_exactly_as_in_the_model() {
    let applied = compare(3, 60, |model, rng, step| {
        let (run, caller) = (pick(model.runs(), rng), pick(model.callers(), rng));
        match (rng.random_range(0..40), run, caller) {
            (0..9, Some(run), _) => Operation::Finish(run, Ok(())),
            (9..11, Some(run), _) => Operation::Finish(run, Err(())),
            (11..14, _, Some(caller)) => Operation::Cancel(caller),
            (14, ..) => Operation::SetLimit((model.limit - 1).max(1)),
            (15, ..) => Operation::SetLimit((model.limit + 1).min(5)),
            (16..21, ..) => Operation::Advance(rng.random_range(1..100)),
            _ => {
                let function = FUNCTIONS[rng.random_range(0..FUNCTIONS.len())];
                Operation::Get(function, step / 6 + rng.random_range(0..5))
            }
        }
    })
    .await;
    let rules = [
        "dropped from the queue",
        "newest first",
        "a crowd first",
        "the lane with fewest permits first",
        "merged",
    ];
    assert_often(&applied, &rules);
}

#[tokio::test(start_paused = true)]
async fn abandoned_loads_are_shed_exactly_as_in_the_model() {
    let applied = compare(1000, 20, |model, rng, step| {
        let (run, caller) = (pick(model.runs(), rng), pick(model.callers(), rng));
        // Callers first pile up, and then leave faster than they come.
        let is_leaving = step % 150 > 30;
        match (rng.random_range(0..40), run, caller) {
            (0..3, Some(run), _) if step > 150 => Operation::Finish(run, Err(())),
            (0..3, Some(run), _) => Operation::Finish(run, Ok(())),
            (3..22, _, Some(caller)) if is_leaving => Operation::Cancel(caller),
            (22..25, ..) => Operation::Advance(rng.random_range(1..100)),
            (25..29, ..) => Operation::Get(
                Function::Plain,
                step.saturating_sub(rng.random_range(1..30)),
            ),
            _ => Operation::Get(Function::Plain, step),
        }
    })
    .await;
    assert_often(
        &applied,
        &[
            "shed",
            "kept over the floor",
            "spared for its callers",
            "drained for failures",
        ],
    );
}
