//! Over random arguments: equal ones share a key, and different ones never do.

use std::collections::{BTreeMap, HashMap};

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde::Serialize;

use crate::support::*;

/// Its `Debug` text tells any two values apart, `0.0` and `-0.0` too, and so serves as the oracle.
#[derive(Clone, Debug, Serialize)]
enum Argument {
    Unit,
    Bool(bool),
    Int(i128),
    Float(f64),
    Char(char),
    Text(String),
    Maybe(Option<Option<Box<Argument>>>),
    List(Vec<Vec<Argument>>),
    Pair(Box<Argument>, Box<Argument>),
    Map(BTreeMap<String, Argument>),
    Record { left: String, right: String },
}

/// Short texts made of what an encoding might use as syntax, so that near misses are common, and
/// long ones that differ in one place.
fn text() -> impl Strategy<Value = String> {
    let pieces = [
        "a", "A", "'", "\"", ",", ":", "(", ")", "[", "{", "}", "\\", "%", "%27", "#", "~", " ",
        "\0", "\n", "é", "\u{202e}", "🦀", "None",
    ];
    let short = vec(prop::sample::select(pieces.to_vec()), 0..3).prop_map(|pieces| pieces.concat());
    let long = (0..300usize, short.clone(), 0..3usize).prop_map(|(before, middle, after)| {
        "x".repeat(before) + &middle + &"x".repeat(after * 500)
    });
    prop_oneof![4 => short, 1 => long]
}

fn argument() -> impl Strategy<Value = Argument> {
    let floats = [
        0.0,
        -0.0,
        1.0,
        1.0 + f64::EPSILON,
        1e300,
        5e-324,
        f64::INFINITY,
        f64::NEG_INFINITY,
        f64::NAN,
    ];
    let ints = [
        0,
        1,
        -1,
        127,
        128,
        255,
        256,
        1 << 32,
        u64::MAX.into(),
        1 << 64,
        i128::MIN,
        i128::MAX,
    ];
    let leaf = prop_oneof![
        Just(Argument::Unit),
        any::<bool>().prop_map(Argument::Bool),
        prop::sample::select(ints.to_vec()).prop_map(Argument::Int),
        prop::sample::select(floats.to_vec()).prop_map(Argument::Float),
        any::<char>().prop_map(Argument::Char),
        text().prop_map(Argument::Text),
        (text(), text()).prop_map(|(left, right)| Argument::Record { left, right }),
    ];
    leaf.prop_recursive(4, 16, 3, |inner| {
        let boxed = inner.clone().prop_map(Box::new);
        prop_oneof![
            prop::option::of(prop::option::of(boxed.clone())).prop_map(Argument::Maybe),
            vec(vec(inner.clone(), 0..3), 0..3).prop_map(Argument::List),
            (boxed.clone(), boxed).prop_map(|(a, b)| Argument::Pair(a, b)),
            btree_map(text(), inner, 0..3).prop_map(Argument::Map),
        ]
    })
}

/// Checks every generated value against all before it, in memory and in its readable key.
async fn assert_keys_match_values<T>(values: impl Strategy<Value = T>)
where
    T: Serialize + Clone + std::fmt::Debug + Send + Sync + 'static,
{
    #[stampede_cached(ttl = "1h")]
    async fn describe<T: Serialize + std::fmt::Debug + Send + Sync + 'static>(value: T) -> String {
        format!("{value:?}")
    }
    let mut runner = TestRunner::deterministic();
    let mut owners = HashMap::new();
    let mut repeats = 0;
    for _ in 0..10_000 {
        let value = values.new_tree(&mut runner).unwrap().current();
        let description = format!("{value:?}");
        let key = describe(value.clone()).key();
        assert!(!key.contains(char::is_control), "{key:?}");

        let (answer, source) = served(describe(value).detailed()).await;
        assert_eq!(answer, description, "two arguments share an entry");
        let owner = owners.insert(key.clone(), description.clone());
        assert_eq!(
            owner.is_some(),
            source == Source::Memory,
            "{key} for {description}"
        );
        if let Some(owner) = owner {
            assert_eq!(owner, description, "two arguments share {key}");
            repeats += 1;
        }
    }
    assert!(
        (100..9000).contains(&repeats),
        "{repeats} repeats test only one direction"
    );
}

#[tokio::test(start_paused = true)]
async fn nested_arguments_share_a_key_exactly_when_they_are_equal() {
    let _guard = isolate();
    assert_keys_match_values(argument()).await;
}

#[tokio::test(start_paused = true)]
async fn the_borders_between_texts_are_part_of_the_key() {
    let _guard = isolate();
    assert_keys_match_values(vec(vec(text(), 0..3), 0..3)).await;
}
