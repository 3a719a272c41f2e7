//! What tells apart arguments that serialise alike.

use std::any::type_name;
use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::FixedState;

/// The same in every process of one build, so that they share values in Redis.
#[inline(always)]
#[expect(clippy::manual_hash_one, reason = "`hash_one` is not inlined")]
pub(crate) fn witness_of(argument: &(impl Hash + ?Sized)) -> u64 {
    let mut hasher = FixedState::default().build_hasher();
    argument.hash(&mut hasher);
    hasher.finish()
}

/// Whether `T` is more than strings, numbers and std's containers of them, all of which serialise
/// whatever they hash. It is for a `Cache`, which cannot ask for traits as the attribute does.
pub(crate) fn needs_witness<T>() -> bool {
    let is_in_path = |c: char| c.is_alphanumeric() || matches!(c, '_' | ':');
    type_name::<T>()
        .split(|c| !is_in_path(c))
        .any(|path| path.contains("::") && !path.starts_with("alloc::") && path != OPTION)
}

const OPTION: &str = "core::option::Option";

/// The path of the collection `C`, or of the one that `C` iterates over.
fn collection_of<C>() -> &'static str {
    let mut paths = type_name::<C>().trim_start_matches('&').split('<');
    let is_adapter = |path: &str| path.starts_with("core::iter::") && !path.ends_with("::Chain");
    paths.find(|path| !is_adapter(path)).unwrap_or_default()
}

/// Whether `C` gives its items in a random order.
pub(super) fn has_random_order<C>() -> bool {
    let path = collection_of::<C>();
    path.ends_with("::HashSet") || path.starts_with("std::collections::hash::")
}

/// Whether a map gives its entries in an order of no meaning: one that is random, or that follows from
/// the keys.
pub(super) fn has_no_order_of_its_own<C>() -> bool {
    let marks = ["HashMap", "::hash::map::", "hashbrown::", "::btree::"];
    marks.iter().any(|mark| collection_of::<C>().contains(mark))
}
