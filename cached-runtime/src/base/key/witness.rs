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

/// The paths of `C` and of the types within it, from the outside in. A slice or a tuple has an empty one.
fn paths<C>() -> impl Iterator<Item = &'static str> {
    let paths = type_name::<C>().split(['<', '[', '(']);
    paths.map(|path| path.trim_start_matches('&'))
}

/// Whether `C` gives the pairs of a `HashMap`, or makes each of its items from one of a `HashSet`'s. A
/// map's keys or values alone keep their order, which may tie them to each other.
pub(super) fn has_random_order<C>() -> bool {
    let outermost = paths::<C>().next().unwrap_or_default();
    if outermost.ends_with("::HashMap") || outermost.ends_with("::hash::map::Iter") {
        return true;
    }
    let adapters = ["::Map", "::Cloned", "::Copied", "::Filter", "::FilterMap"];
    let is_adapter = |path: &str| {
        path.starts_with("core::iter::") && adapters.iter().any(|it| path.ends_with(it))
    };
    let collection = paths::<C>().find(|path| !is_adapter(path));
    collection.is_some_and(|path| {
        path.ends_with("::HashSet") || path.starts_with("std::collections::hash::set::")
    })
}

/// Whether a collection of type `C`, or an iterator over it, gives its items in an order of no
/// meaning: one that is random, or that follows from the items.
pub(super) fn has_no_order_of_its_own<C>() -> bool {
    let name = type_name::<C>();
    if name.contains("::Chain<") && name.contains("indexmap::") {
        return false;
    }
    let collection = paths::<C>().find(|path| !path.starts_with("core::iter::"));
    let marks = ["HashMap", "::hash::map::", "hashbrown::", "::btree::"];
    collection.is_some_and(|path| marks.iter().any(|mark| path.contains(mark)))
}
