use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde::Serialize;

use super::{Key, KeyWriter, Variants, needs_witness};

fn key(argument: &impl Serialize) -> Key {
    let mut writer = KeyWriter::open();
    writer.add(argument);
    writer.close()
}

#[derive(Clone, Debug, Serialize)]
enum Tree {
    #[serde(rename = "7 up")]
    Leaf,
    Int(i128),
    Small(i16, u64),
    Float(f64),
    Text(Option<String>),
    List(Vec<Tree>),
    Map {
        by_name: BTreeMap<String, Tree>,
    },
}

#[test]
fn the_text_form_is_pinned() {
    let by_name = BTreeMap::from([("b".into(), Tree::Leaf), ("a".into(), Tree::Int(-1))]);
    for (key, text) in [
        (key(&42_u8), "(42)"),
        (
            key(&i128::MIN),
            "(-170141183460469231731687303715884105728)",
        ),
        (key(&(true, (), -0.0, 0.1_f32)), "((true,(),-0f64,0.1f32))"),
        (key(&f64::NAN), "(NaN_7ff8000000000000_f64)"),
        (key(&"a b:{c}'é"), "('a b:%7Bc%7D%27%C3%A9')"),
        (key(&vec![None, Some('x')]), "([None,Some('x')])"),
        (key(&c"hi"), "(b'hi')"),
        (key(&HashSet::from([3, 20, 1])), "([1,20,3])"),
        (
            key(&Tree::Map { by_name }),
            "(.Map(.by_name=<'a'=.Int(-1),'b'=.7%20up>))",
        ),
    ] {
        assert_eq!(key.text(), text);
        assert!(Key::parse(text) == Some(key), "{text}");
    }
}

#[test]
fn digests_are_the_sha256_of_the_text_form() {
    let mut writer = KeyWriter::open();
    writer.add_secret("hunter2");
    assert_eq!(
        writer.close().text(),
        "(#710d7bffec6b0a119c43c404841ea136c9414d6254ff05a52ca5c83436336184)"
    );

    assert_eq!(key(&"x".repeat(196)).text().len(), 200);
    let digest = "1c64396ac7dd8a13fb9c70a57af71cb20cdfe552a2f1f6f9c616ab61ba30a485";
    assert_eq!(
        key(&"x".repeat(197)).text(),
        format!("(~'{}~{digest})", "x".repeat(47))
    );
}

#[test]
fn text_that_no_key_has_does_not_parse() {
    for text in ["", "42", "(042)", "('a)", "('{')", "(é)", "(\0)"] {
        assert!(Key::parse(text).is_none(), "{text:?}");
    }
}

fn trees() -> impl Strategy<Value = Tree> {
    let leaves = prop_oneof![
        Just(Tree::Leaf),
        any::<i128>().prop_map(Tree::Int),
        any::<(i16, u64)>().prop_map(|(a, b)| Tree::Small(a, b)),
        any::<u64>().prop_map(|bits| Tree::Float(f64::from_bits(bits))),
        any::<Option<String>>().prop_map(Tree::Text),
    ];
    leaves.prop_recursive(3, 12, 3, |tree| {
        prop_oneof![
            prop::collection::vec(tree.clone(), 0..3).prop_map(Tree::List),
            prop::collection::btree_map(".{0,4}", tree, 0..3)
                .prop_map(|by_name| Tree::Map { by_name }),
        ]
    })
}

proptest! {
    #![proptest_config(Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn the_text_form_leads_back_to_the_key(tree in trees()) {
        let key = key(&tree);
        prop_assert!(Key::parse(&key.text()) == Some(key));
    }
}

#[test]
fn a_key_is_shortened_exactly_when_its_text_is_over_200_bytes() {
    for character in (0..=127).map(char::from).chain(['é']) {
        let each = key(&character).text().len() - "('')".len();
        for count in 0..260 {
            let text = key(&character.to_string().repeat(count)).text();
            assert_eq!(text.starts_with("(~"), 4 + count * each > 200, "{text}");
        }
    }
    for (number, count) in [0, -9, 10, i64::MIN]
        .into_iter()
        .flat_map(|n| (1..110).map(move |c| (n, c)))
    {
        let whole = format!("([{}])", vec![number.to_string(); count].join(","));
        assert_eq!(
            key(&vec![number; count]).text() == whole,
            whole.len() <= 200
        );
    }
}

#[test]
fn keys_that_differ_only_in_trailing_zeros_differ() {
    let keys = Vec::from_iter((0..60).map(|len| key(&"\0".repeat(len))));
    for key in &keys {
        assert_eq!(keys.iter().filter(|other| *other == key).count(), 1);
    }
}

#[test]
fn a_uuid_as_text_takes_48_bytes_in_all() {
    let key = key(&"67e55044-10b1-426f-9247-bb680e5fe0c8");
    assert_eq!(size_of_val(&key) + key.name.heap_size(), 48);
}

#[test]
fn a_string_of_any_length_at_any_offset_keeps_its_bytes() {
    let letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    for (first, second) in (0..36).flat_map(|first| (0..36).map(move |second| (first, second))) {
        let (first, second) = (&letters[..first], &letters[52 - second..]);
        assert_eq!(key(&first).text(), format!("('{first}')"));
        assert_eq!(
            key(&(first, second)).text(),
            format!("(('{first}','{second}'))")
        );
    }
}

#[test]
fn a_variant_is_listed_for_as_long_as_a_clone_of_its_key_lives() {
    for name in ["short".into(), "long".repeat(20)] {
        let [first, second] = [1, 2].map(|witness| Key {
            witness,
            ..key(&name)
        });
        let variants = Arc::new(Variants::default());
        let listed = || {
            Vec::from_iter(
                key(&name)
                    .variants_in(&variants)
                    .filter_map(|key| key.witness()),
            )
        };

        let (held, clashes) = first.listed_in(&variants);
        assert!(held == first && held != second && !clashes);
        assert!(!first.listed_in(&variants).1 && second.listed_in(&variants).1);
        let clone = held.clone();
        drop(held);
        assert_eq!(listed(), [1]);
        drop(clone);
        assert_eq!(listed(), []);
    }
}

#[test]
fn only_strings_numbers_and_containers_of_them_need_no_witness() {
    assert!(!needs_witness::<(
        u64,
        &str,
        Option<Vec<String>>,
        [Arc<str>; 2]
    )>());
    assert!(needs_witness::<Option<Vec<Tree>>>());
    assert!(needs_witness::<std::net::SocketAddr>());
}
