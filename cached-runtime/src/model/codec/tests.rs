use std::collections::BTreeMap;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::net::IpAddr;

use serde::Deserialize;

use super::*;
use crate::model::traits::{equals, shows};

const LIMITS: Limits = Limits {
    size: 100_000,
    depth: 8,
};

fn round_trip<V>(value: &V) -> Result<Vec<u8>, Unfit>
where
    V: Serialize + DeserializeOwned + PartialEq + Debug + Send + Sync + 'static,
{
    let traits = Traits {
        eq: Some(equals::<V>),
        debug: Some(shows::<V>),
    };
    let Encoded { bytes, fields } = Codec::of::<V>().write(value, traits, LIMITS)?;
    let read = Codec::of::<V>().read(&bytes, Some(fields), traits, LIMITS);
    assert_eq!(read.unwrap().value::<V>(), value);
    Ok(bytes)
}

/// The first two releases used `rmp-serde`.
#[track_caller]
fn assert_released_format<V>(value: V)
where
    V: Serialize + DeserializeOwned + PartialEq + Debug + Send + Sync + 'static,
{
    let encoder = rmp_serde::Serializer::new(Vec::new());
    let mut encoder = encoder.with_struct_map().with_human_readable();
    value.serialize(&mut encoder).unwrap();
    assert_eq!(round_trip(&value).unwrap(), encoder.into_inner());
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Deep {
    End,
    In(Box<Deep>),
    Pair(u8, PhantomData<u8>),
    Named { letter: char },
}

fn deep(levels: usize) -> Deep {
    (0..levels).fold(Deep::End, |inner, _| Deep::In(Box::new(inner)))
}

#[test]
fn nested_options_keep_their_depth() {
    assert_eq!(round_trip(&None::<Option<u8>>).unwrap(), [NIL]);
    assert_eq!(round_trip(&Some(None::<u8>)).unwrap(), [SOME, NIL]);
    assert_eq!(round_trip(&Some(Some(()))).unwrap(), [SOME, SOME, NIL]);
    assert_eq!(round_trip(&Some(Some(7))).unwrap(), [7]);
    assert_eq!(round_trip(&Some([Some(())])).unwrap(), [0x91, SOME, NIL]);
}

#[test]
fn everything_else_is_written_as_earlier_releases_wrote_it() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Host {
        #[serde(flatten)]
        addresses: BTreeMap<String, IpAddr>,
    }
    for length in [0, 15, 16, 31, 32, 255, 256, 70_000] {
        assert_released_format("x".repeat(length));
        assert_released_format(vec![true; length]);
        assert_released_format(std::ffi::CString::new("x".repeat(length)).unwrap());
        let address = |n: usize| (n.to_string(), [10, 0, 0, 1].into());
        let addresses = (0..length.min(300)).map(address).collect();
        assert_released_format([Host { addresses }]);
    }
    for shift in 0..64 {
        assert_released_format((1_u64 << shift, -1_i64 << shift, i64::MAX >> shift));
    }
    let map: BTreeMap<_, _> = (0..300).map(|n| ((n, -n), f64::from(n))).collect();
    assert_released_format((map, u128::MAX, i128::MIN, 0.5_f32, ()));
    let letter = 'é';
    assert_released_format([deep(2), Deep::Pair(1, PhantomData), Deep::Named { letter }]);
}

#[test]
fn the_limits_hold_in_both_directions() {
    assert!(round_trip(&deep(8)).is_ok());
    assert_eq!(round_trip(&deep(9)), Err(Unfit::TooDeep));
    assert_eq!(round_trip(&"x".repeat(100_000)), Err(Unfit::TooLarge));
    assert_eq!(round_trip(&vec![0_u8; 100_000]), Err(Unfit::TooLarge));

    let too_deep = rmp_serde::to_vec(&deep(9)).unwrap();
    assert_eq!(decode::<Deep>(&too_deep, LIMITS), Err(Unfit::TooDeep));
    let somes = decode::<serde::de::IgnoredAny>(&[SOME; 1000], LIMITS);
    assert_eq!(somes, Err(Unfit::TooDeep));
    let too_large = rmp_serde::to_vec(&"x".repeat(100_000)).unwrap();
    assert_eq!(decode::<String>(&too_large, LIMITS), Err(Unfit::TooLarge));
}

#[test]
fn only_one_whole_value_decodes() {
    for bytes in [
        &[][..],
        &[0x91],
        &[0x91, 1, 1],
        &[0xdd, 255, 255, 255, 255],
        &[SOME],
        &[SOME, 0x90],
    ] {
        let decoded = decode::<Option<Vec<u8>>>(bytes, LIMITS);
        assert_eq!(decoded, Err(Unfit::NotDecoded), "{bytes:?}");
    }
}
