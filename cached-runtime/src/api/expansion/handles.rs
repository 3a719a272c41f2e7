//! The body of the function that `handle` names.

use std::any::type_name;
pub use std::sync::OnceLock;
use std::time::Duration;

use super::Probed;
use super::callsite::function_path;
use crate::Handle;
pub use crate::api::handle::Invalidator;
use crate::api::typed::{EngineHandle, Keyed, ReturnKind};
use crate::base::key::Key;

/// The handle of one key.
pub fn handle<H: ReturnKind, A>(
    handle: &'static EngineHandle,
    _: Probed<H>,
    key: Key,
    arguments: A,
    tags: impl Fn(A) -> (A, Vec<String>),
    ttl: impl Fn(A) -> (A, Option<Duration>),
) -> Handle<H::Output> {
    let (arguments, tags) = tags(arguments);
    Handle::new(handle.engine().clone(), key, tags, ttl(arguments).1)
}

/// Stands for a `ttl` that reads an argument which the handle lacks. `set` then only removes.
pub fn unknown_ttl<A>(arguments: A) -> (A, Option<Duration>) {
    (arguments, Some(Duration::ZERO))
}

/// The name, for a handle that has no cache of its own to ask: the one that is `given`, or else the
/// path. `Item` is a nested `fn` with the name of the function.
pub fn name<Item>(
    name: &'static OnceLock<String>,
    _: Item,
    given: fn() -> Option<String>,
) -> &'static str {
    name.get_or_init(|| given().unwrap_or_else(|| function_path(type_name::<Item>(), true)))
}

/// The handle of one key, in every instantiation.
pub fn invalidator<A>(name: &'static str, key: Key, _arguments: A) -> Invalidator {
    Invalidator::new(name, &[key])
}

/// The handle of a batch's ids.
pub fn batch_invalidator<Id, A>(
    name: &'static str,
    keyed: Keyed<Id>,
    _arguments: A,
) -> Invalidator {
    Invalidator::new(name, keyed.keys())
}
