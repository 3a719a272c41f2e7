//! Guarantee 9 from both sides, on three levels of caches whose bodies are told what to use: no call
//! gets a value that has fallen, and no load starts beside one that has not.

mod rules;
mod subject;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use stampede_cached::testing;

use rules::Ledger;
use subject::Subject;

const LEVELS: usize = 3;
const ROWS: usize = 3;
const TAGS: usize = 4;

/// A level and a row. A body uses only lower levels.
type Key = (usize, usize);
/// A value is the place in the ledger of the load or the `set` that made it.
type Value = usize;

/// The option `tags` of the lowest level.
fn tag_of((level, row): Key) -> Option<usize> {
    (level == 0).then_some(row)
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Key(Key),
    Level(usize),
    Tag(usize),
}

/// What a body does next.
#[derive(Clone, Copy, Debug)]
enum Order {
    Get(Key),
    Peek(Key),
    Untracked(Key),
    DependOn(usize),
    Finish,
}

#[derive(Clone, Copy, Debug)]
enum Operation {
    Get(Key),
    Set(Key),
    Invalidate(Change),
    Tell(Value, Order),
}

fn draw(ledger: &Ledger, rng: &mut SmallRng) -> Operation {
    let idle = ledger.idle_loads();
    let load = idle.get(rng.random_range(0..idle.len().max(1)));
    let (row, tag) = (rng.random_range(0..ROWS), rng.random_range(0..TAGS));
    let key = (rng.random_range(0..LEVELS), row);
    match (rng.random_range(0..100), load) {
        (0..4, _) => Operation::Invalidate(Change::Key(key)),
        (4..6, _) => Operation::Invalidate(Change::Tag(tag)),
        (6, _) => Operation::Invalidate(Change::Level(key.0)),
        (7, _) => Operation::Set(key),
        (8..65, Some(&(load, (level, _)))) => {
            let inner = (level > 0).then(|| (rng.random_range(0..level), row));
            let order = match (rng.random_range(0..20), inner) {
                (0..10, Some(inner)) => Order::Get(inner),
                (10, Some(inner)) => Order::Peek(inner),
                (11, Some(inner)) => Order::Untracked(inner),
                (12..14, _) => Order::DependOn(tag),
                _ => Order::Finish,
            };
            Operation::Tell(load, order)
        }
        _ => Operation::Get(key),
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_falls_with_what_it_was_made_from_and_with_nothing_else() {
    let (mut answers, mut reloads) = (0, 0);
    for seed in 0..200 {
        let _guard = testing::isolate();
        let (mut rng, subject) = (SmallRng::seed_from_u64(seed), Subject::new());
        let mut history = Vec::new();
        for _ in 0..250 {
            let operation = draw(&subject.ledger(), &mut rng);
            history.push(operation);
            subject.apply(operation).await;
        }
        loop {
            let Some(&(load, _)) = subject.ledger().idle_loads().first() else {
                break;
            };
            subject.apply(Operation::Tell(load, Order::Finish)).await;
        }
        let ledger = subject.ledger();
        assert_eq!(ledger.faults, [""; 0], "seed {seed}, after {history:?}");
        assert_eq!(ledger.open_calls, 0, "seed {seed}, after {history:?}");
        answers += ledger.answers_with_parts;
        reloads += ledger.reloads_for_a_part;
    }
    assert!(answers > 2000 && reloads > 200, "{answers}, {reloads}");
}
