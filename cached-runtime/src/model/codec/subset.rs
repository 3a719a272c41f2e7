//! Whether one encoding says nothing that another does not.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::Unfit;
use super::decode::{Decoder, Item};

/// Whether each item of `part` is in `whole` too, under the same map keys. `whole` may have more
/// keys, for a struct that has lost a field. Order does not count, since that of a `HashMap` or a
/// `HashSet` differs in each copy.
///
/// Both must have passed the limit on depth.
pub(super) fn is_subset(part: &[u8], whole: &[u8]) -> Result<bool, Unfit> {
    if part == whole || sum(part)? == sum(whole)? {
        return Ok(true);
    }
    let mut whole = sorted(whole)?.into_iter();
    let is_in_whole = |hash| whole.any(|other| other == hash);
    Ok(sorted(part)?.into_iter().all(is_in_whole))
}

fn sum(rest: &[u8]) -> Result<u64, Unfit> {
    let mut sum = 0_u64;
    walk(&mut Decoder { rest, depth: 0 }, 0, &mut |hash| {
        sum = sum.wrapping_add(hash)
    })?;
    Ok(sum)
}

fn sorted(rest: &[u8]) -> Result<Vec<u64>, Unfit> {
    let mut hashes = Vec::new();
    walk(&mut Decoder { rest, depth: 0 }, 0, &mut |hash| {
        hashes.push(hash)
    })?;
    hashes.sort_unstable();
    Ok(hashes)
}

/// Gives a hash of each item together with its path, which is the containers and keys above it.
fn walk(decoder: &mut Decoder<'_>, path: u64, each: &mut dyn FnMut(u64)) -> Result<(), Unfit> {
    let hash = |bytes: &[u8]| FixedState::default().hash_one((path, bytes));
    let start = decoder.rest;
    let item = decoder.item()?;
    let own = match item {
        Item::Map(_) => hash(&[]),
        _ => hash(&start[..start.len() - decoder.rest.len()]),
    };
    each(own);
    match item {
        Item::Some => walk(decoder, own, each),
        Item::Array(count) => (0..count).try_for_each(|_| walk(decoder, own, each)),
        Item::Map(count) => (0..count).try_for_each(|_| {
            let mut path = own;
            walk(decoder, own, &mut |key| path = path.rotate_left(1) ^ key)?;
            walk(decoder, path, each)
        }),
        _ => Ok(()),
    }
}
