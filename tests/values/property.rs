//! Over random nestings of serde's attributes, and pairs of old and new types inside them, a second
//! process gets what its own body would return. A failure names its seed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::marker::PhantomData;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use stampede_cached::Source;

use crate::support::{Process, Value, pair};

const SEEDS: u64 = 150;

macro_rules! values {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        $item
    )*};
}

type Inner<R> = Box<Shape<R>>;

values! {
    /// Each variant is one way to hold others, so a value of it stands for a generated type. `R` is
    /// the part that a deploy changes.
    enum Shape<R> {
        Row(R),
        Scalars(u128, f64, char, PhantomData<u8>, Option<Option<()>>),
        Set(HashSet<u8>, BTreeSet<Option<Option<u8>>>),
        Optional(Option<Option<Inner<R>>>),
        List(Vec<Shape<R>>),
        Map(HashMap<u8, Shape<R>>),
        Fields {
            #[serde(rename = "other", alias = "another")]
            renamed: Inner<R>,
            #[serde(skip)]
            skipped: bool,
            #[serde(skip_deserializing)]
            unread: bool,
            #[serde(skip_serializing_if = "Vec::is_empty", default)]
            with_default: Vec<u8>,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            without_default: Vec<u8>,
        },
        Flattened(Flat<R>),
        Untagged(Untagged<R>),
        Internal(Internal<R>),
        Adjacent(Adjacent<R>),
    }
    struct Flat<R> {
        id: u8,
        #[serde(flatten)]
        rest: HashMap<String, Shape<R>>,
    }
    #[serde(untagged)]
    enum Untagged<R> {
        First { inner: Inner<R> },
        Second { inner: Inner<R> },
    }
    #[serde(tag = "kind")]
    enum Internal<R> {
        Only { inner: Inner<R> },
    }
    #[serde(tag = "kind", content = "content")]
    enum Adjacent<R> {
        Only(Inner<R>),
    }

    struct Base { id: u8, size: u8 }
    struct Reordered { size: u8, id: u8 }
    struct Optional { id: u8, size: u8, note: Option<u8> }
    struct Defaulted { id: u8, size: u8, #[serde(default)] count: u8 }
    struct Terse { id: u8, size: u8, #[serde(skip_serializing_if = "Option::is_none")] note: Option<u8> }
    struct Skipped { id: u8, size: u8, #[serde(skip)] is_draft: bool }
    struct FlatTerse { #[serde(flatten)] row: Terse }
    struct Converted<T> { id: u8, size: T }
    enum Size { Small, Large, #[serde(other)] Unknown }
}

fn shape<R>(random: &mut SmallRng, depth: u8, row: fn(u8) -> R) -> Shape<R> {
    let kind = random.random_range(if depth == 0 { 0..5 } else { 4..14 });
    let (number, rarely) = (random.random_range(0..4), random.random_ratio(1, 8));
    let mut inner = || shape(random, depth - 1, row);
    let option = [None, Some(None), Some(Some(number)), None][usize::from(number)];
    match kind {
        0 => {
            let units = option.map(|option| option.map(drop));
            Shape::Scalars(u128::MAX, number.into(), 'é', PhantomData, units)
        }
        1 => Shape::Set((0..number * 9).collect(), [option, None].into()),
        2..=4 => Shape::Row(row(number)),
        5 => Shape::Optional(option.map(|option| option.map(|_| inner().into()))),
        6 => Shape::List((0..number).map(|_| inner()).collect()),
        7 => Shape::Map((0..number).map(|key| (key, inner())).collect()),
        8 | 9 => Shape::Fields {
            renamed: inner().into(),
            skipped: rarely && number == 0,
            unread: rarely && number == 1,
            with_default: (0..number % 2).collect(),
            without_default: (0..u8::from(!rarely || number < 2)).collect(),
        },
        10 => {
            let rest = (0..number).map(|key| (format!("f{key}"), inner()));
            let (id, rest) = (number, rest.collect());
            Shape::Flattened(Flat { id, rest })
        }
        11 => Shape::Untagged(match (inner().into(), rarely) {
            (inner, false) => Untagged::First { inner },
            (inner, true) => Untagged::Second { inner },
        }),
        12 => Shape::Internal(Internal::Only {
            inner: inner().into(),
        }),
        _ => Shape::Adjacent(Adjacent::Only(inner().into())),
    }
}

fn generate<R>(seed: u64, row: fn(u8) -> R) -> Shape<R> {
    shape(&mut SmallRng::seed_from_u64(seed), (seed % 4) as u8, row)
}

/// Calls with each seed, and gives how many of the values came from Redis.
fn hits<R: Value>(process: &Process, row: fn(u8) -> R) -> u64 {
    let is_hit = |seed: &u64| {
        let (value, source) = process.get(*seed, generate(*seed, row));
        assert_eq!(value, generate(*seed, row), "seed {seed}");
        source == Source::Redis
    };
    (0..SEEDS).filter(is_hit).count() as u64
}

fn base(id: u8) -> Base {
    Base { id, size: id }
}

/// The old build stores each value, the new one calls, and then both again.
fn deploy<R: Value>(row: fn(u8) -> R) -> u64 {
    let (_redis, old, new) = pair();
    assert_eq!(hits(&old, base), 0);
    let at_once = hits(&new, row);
    // Or a cache that shared nothing would pass.
    assert!(hits(&old, base) > SEEDS * 3 / 4);
    assert!(hits(&new, row) > SEEDS * 3 / 4);
    at_once
}

#[test]
fn the_same_type_or_a_reordered_one_reads_most_values() {
    let hits = deploy(base);
    assert!((SEEDS * 3 / 4..SEEDS).contains(&hits), "{hits}");
    assert_eq!(deploy(|id| Reordered { size: id, id }), hits);
}

#[test]
fn a_new_field_is_never_invented() {
    deploy(|id| {
        let (size, note) = (id, Some(id));
        Optional { id, size, note }
    });
    deploy(|id| {
        let (size, count) = (id, id);
        Defaulted { id, size, count }
    });
    deploy(|id| {
        let (size, note) = (id, id.checked_sub(1));
        Terse { id, size, note }
    });
    deploy(|id| {
        let (size, note) = (id, id.checked_sub(1));
        let row = Terse { id, size, note };
        FlatTerse { row }
    });
}

#[test]
fn a_new_field_that_serde_skips_is_never_invented() {
    let (_redis, old, new) = pair();
    assert_eq!(hits(&old, base), 0);
    let row = |id| {
        let (size, is_draft) = (id, id == 3);
        Skipped { id, size, is_draft }
    };
    assert!(hits(&new, row) < hits(&new, row));
}

#[test]
fn a_field_is_never_converted() {
    deploy(|id| {
        let size = f32::from(id) / 2.0;
        Converted { id, size }
    });
    deploy(|id| {
        let size = if id > 1 { Size::Large } else { Size::Small };
        Converted { id, size }
    });
}
