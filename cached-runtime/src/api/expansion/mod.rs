//! What the attribute's expansion uses. It changes without notice.

mod arguments;
mod callsite;
mod errors;
#[cfg(all(fuzzing, feature = "redis"))]
pub mod fuzzing;
mod handles;
mod probe;
mod sizes;
mod traits;
mod values;
mod witnesses;

pub use std::boxed::Box;
use std::hash::Hash;
pub use std::string::String;
pub use std::time::Duration;

pub use arguments::*;
pub use callsite::Callsite;
pub use errors::*;
use futures_util::future::BoxFuture;
pub use handles::*;
pub use probe::Probe;
pub use sizes::shallow_size;
pub use traits::*;
pub use values::*;

pub use crate::api::blocking::{blocking, wait, wait_for_batch};
use crate::api::typed::{
    Batch, BatchMap, Body, EngineHandle, Inline, InlineRounds, PerId, ReturnKind, Rounds, Single,
    TaskRounds,
};
pub use crate::api::typed::{Keyed, Refused};
use crate::base::key::Key;
pub use crate::base::key::{KeyWriter, Part};
pub use crate::base::policy::CapacityOption;
use crate::base::policy::Options;
use crate::{BatchCall, Call, Load, Origin};

/// The call of a plain function.
#[inline(always)]
#[expect(
    clippy::too_many_arguments,
    reason = "each closure needs a bound of its own to be inferred"
)]
pub fn call<H, A, B, T, L, P, S>(
    handle: &'static EngineHandle,
    _: Probed<H>,
    key: Key,
    arguments: A,
    start: fn(A) -> B,
    tags: T,
    ttl: L,
    fallback: P,
) -> Call<impl Load<Output = H::Output>>
where
    H: ReturnKind<Value: CacheValue, Error: CacheError> + 'static,
    B: Body<Output = H::Output>,
    T: Fn(A) -> (A, Vec<String>),
    L: Fn(A) -> (A, Option<Duration>),
    P: Fn(A) -> (A, S),
    S: FnOnce() -> H::Value,
{
    Call::new(Single::<H, _, _, _, _, _>::new(
        handle,
        key,
        arguments,
        start,
        (tags, ttl),
        fallback,
    ))
}

/// The call of a batch function.
#[inline(always)]
#[expect(clippy::too_many_arguments, reason = "as for `call`")]
pub fn batch_call<H, A, Id, V, G>(
    handle: &'static EngineHandle,
    _: Probed<H>,
    keyed: Keyed<Id>,
    arguments: A,
    start: fn(A) -> G,
    tags: PerId<A, Id, Vec<String>>,
    ttl: Option<PerId<A, Id, Duration>>,
    fallback: PerId<A, Id, V>,
) -> BatchCall<impl Load<Output = H::Output>>
where
    H: ReturnKind<Value: BatchMap<Id, V>, Error: CacheError> + 'static,
    A: Clone,
    Id: Clone + Eq + Hash + Send + Sync + 'static,
    V: CacheValue,
    G: Rounds<Id, Body: Future<Output = H::Output>>,
{
    BatchCall::new(Batch::<H, _, _, _, _>::new(
        handle, keyed, arguments, start, tags, ttl, fallback,
    ))
}

/// For `origin`. It takes a `static`, since each use of a `const` would be a limit of its own.
pub fn origin(options: &mut Options, origin: &'static Origin) {
    options.origin = Some(origin.id());
}

/// A body that runs in a task of its own. The compiler's error quotes the line with the bound.
pub fn task<R>(
    body: impl Future<Output = R> + Send + 'static, // If it cannot be `Send`, add `not_send`.
) -> BoxFuture<'static, R> {
    Box::pin(body)
}

/// A body that its caller runs.
pub fn inline<F>(body: F) -> Inline<F>
where
    F: Future + Send, // If it cannot be `Send`, write `not_send` in place of `inline`.
{
    Inline(Box::pin(body))
}

/// A body that its caller runs, and that need not be `Send`.
pub fn not_send<F: Future>(body: F) -> Inline<F> {
    Inline(Box::pin(body))
}

/// A batch body that runs in a task of its own.
pub fn task_rounds<Id, R>(
    body: impl FnMut(Vec<Id>) -> BoxFuture<'static, R> + Send + 'static,
) -> TaskRounds<Id, R> {
    Box::new(body)
}

/// A batch body that its caller runs.
pub fn inline_rounds<Id, B, G: FnMut(Vec<Id>) -> B>(body: G) -> InlineRounds<G> {
    InlineRounds(body)
}

/// Stands for an absent `tags`.
pub fn no_tags<A>(arguments: A) -> (A, Vec<String>) {
    (arguments, Vec::new())
}

/// Stands for a `ttl` that reads no argument.
pub fn no_ttl<A>(arguments: A) -> (A, Option<Duration>) {
    (arguments, None)
}

/// Stands for an absent `fallback`.
pub fn no_fallback<A, V>(arguments: A) -> (A, fn() -> V) {
    (arguments, || unreachable!("the policy has no fallback"))
}

/// Stands for an absent `tags` in a batch.
pub fn no_batch_tags<A, Id>(_: A, _: Vec<Id>) -> Vec<String> {
    Vec::new()
}

/// Stands for an absent `fallback` in a batch.
pub fn no_batch_fallback<A, Id, V>(_: A, _: Vec<Id>) -> V {
    unreachable!("the policy has no fallback")
}

/// The text of an option.
pub fn text(text: impl Into<String>) -> String {
    text.into()
}

/// The text of each tag.
pub fn tags(tags: &[&dyn std::fmt::Display]) -> Vec<String> {
    tags.iter().map(ToString::to_string).collect()
}

/// The result of a function whose attribute was refused, in a program that does not compile.
pub fn refused<C>(_body: impl Future) -> C {
    unreachable!("the attribute reported an error")
}
