//! What a return type must be, and whether it is a `Result`.

use std::any::TypeId;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Probe;
use crate::api::typed::{BatchMap, Fallible, Plain, ReturnKind};
use crate::model::spec::{Blueprint, Draft};

/// A cached value.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached: a value must be `Clone + Send + Sync + 'static`",
    label = "each caller gets a clone of this",
    note = "derive `Clone`, or return it in an `Arc`, which also makes a hit cheap"
)]
pub trait CacheValue: Clone + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> CacheValue for T {}

/// A value in Redis.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored in Redis: it needs `Serialize` and `Deserialize`",
    label = "this shares values through Redis",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]`; a value in an `Arc` also needs serde's `rc` feature"
)]
pub trait SharedValue: Sized {
    /// Has the blueprint encode its values.
    fn use_serde<V: 'static, E>(blueprint: &mut Blueprint<V, E, Self>);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> SharedValue for T {
    fn use_serde<V: 'static, E>(blueprint: &mut Blueprint<V, E, T>) {
        blueprint.use_serde();
    }
}

/// A value that can be `None`.
#[diagnostic::on_unimplemented(
    message = "`none_ttl` needs a value that is an `Option`, and this one is `{Self}`",
    note = "remove `none_ttl`, or use `ttl_for = |value| ..` to give some values a shorter ttl"
)]
pub trait OptionValue: Sized {
    /// Has the blueprint recognise a `None`.
    fn detect_none<V, E>(blueprint: &mut Blueprint<V, E, Self>);
}

#[diagnostic::do_not_recommend]
impl<T: 'static> OptionValue for Option<T> {
    fn detect_none<V, E>(blueprint: &mut Blueprint<V, E, Self>) {
        blueprint.detect_none();
    }
}

impl<T, E> Probe<Result<T, E>> {
    /// The shape of a `Result`.
    #[inline(always)]
    pub fn return_kind(&self) -> Probed<Fallible<T, E>> {
        Probed(PhantomData)
    }
}

impl<R> Probe<R, 1> {
    /// The shape of any other type.
    #[inline(always)]
    pub fn return_kind(&self) -> Probed<Plain<R>> {
        Probed(PhantomData)
    }
}

/// Carries the shape `H` from one expression to another.
pub struct Probed<H>(PhantomData<fn() -> H>);

impl<H> Clone for Probed<H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<H> Copy for Probed<H> {}

impl<H: ReturnKind> Probed<H> {
    /// Tells return types apart.
    pub fn output_type(self) -> fn() -> TypeId {
        TypeId::of::<H::Output>
    }

    /// Starts the options of a plain function.
    pub fn blueprint(self) -> Blueprint<H::Value, H::Error> {
        let returns = std::any::type_name::<H::Output>();
        assert!(
            returns != std::any::type_name::<H::Value>()
                || !returns.starts_with("core::result::Result<"),
            "a cached function returns a type parameter that turned out to be `{returns}`, so its \
             errors would be cached; write the `Result` in the function's signature"
        );
        Blueprint::single()
    }

    /// Starts the options of a batch function.
    pub fn batch_blueprint<Id, V: 'static>(self) -> Blueprint<V, H::Error, Option<V>>
    where
        H::Value: BatchMap<Id, V>,
    {
        Blueprint::batch()
    }
}

/// For `distributed`.
pub fn use_serde<H, V: 'static, E, S: SharedValue>(
    _: Probed<H>,
    blueprint: &mut Blueprint<V, E, S>,
) {
    S::use_serde(blueprint);
}

/// For `none_ttl`.
pub fn detect_none<H, V, E, S: OptionValue>(_: Probed<H>, blueprint: &mut Blueprint<V, E, S>) {
    S::detect_none(blueprint);
}

/// Ends the options.
pub fn draft<V: 'static, E, S: 'static>(blueprint: Blueprint<V, E, S>) -> Draft {
    blueprint.erase()
}
