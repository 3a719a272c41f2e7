//! Everything that is fixed about one cached function, with its types erased.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::tokens::Name;
use super::traits::Traits;
use crate::base::Error;
use crate::base::key::{Key, Part, text};
use crate::base::policy::{Options, Policy};

/// A user's error.
pub type AnyError = Box<dyn Any + Send>;

type Hook<T> = Option<Box<dyn Fn(&dyn Any) -> T + Send + Sync>>;

pub(crate) struct Spec {
    /// The name in stats, metrics and logs.
    pub(crate) name: Arc<str>,
    /// The name as keys begin: escaped, and with `@` and its types if the function is generic.
    pub(crate) label: String,
    /// Whether this is an annotated function, and not a `Cache`.
    pub(crate) annotated: bool,
    /// What its key is made of, as it was written.
    pub(crate) key_parts: Vec<Part>,
    pub(crate) value_type: TypeId,
    /// The escaped name of that type, if the function is generic.
    pub(crate) generic_value: Option<String>,
    pub(crate) policy: Policy,
    pub(crate) hooks: Hooks,
}

impl Spec {
    /// The label without a generic function's types.
    pub(crate) fn family(&self) -> &str {
        family_of(&self.label)
    }

    pub(crate) fn copies_errors(&self) -> bool {
        self.hooks.copy_error.is_some()
    }

    /// What a value depends on if it is made from this key's.
    pub(crate) fn names(&self, key: &Key) -> impl Iterator<Item = Name> + use<> {
        let (function, arguments) = (self.family(), key.text());
        let typed = self
            .generic_value
            .as_deref()
            .map(|value| Name::of_key(function, Some(value), &arguments));
        [
            Name::all_of(function),
            Name::of_key(function, None, &arguments),
        ]
        .into_iter()
        .chain(typed)
    }

    pub(crate) fn key_text(&self, key: &Key) -> String {
        key.text_after(&[&self.label])
    }
}

/// The escaped name of the function that a label or a key belongs to.
pub(crate) fn family_of(key: &str) -> &str {
    key.split(['@', '(']).next().unwrap_or(key)
}

/// The user's functions on values and errors.
#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) is_none: Option<fn(&dyn Any) -> bool>,
    ttl_for: Hook<Option<Duration>>,
    pub(crate) weigher: Hook<Option<usize>>,
    /// The estimated bytes of a value, beyond the size of its type.
    pub(crate) size: Hook<Option<usize>>,
    pub(crate) transient: Hook<bool>,
    pub(crate) copy_error: Hook<AnyError>,
    /// Whether a caller could not tell this error's copy from it. `None` if that is always so.
    pub(crate) is_copy_exact: Hook<bool>,
    pub(crate) timeout_error: Option<Box<dyn Fn(Error) -> AnyError + Send + Sync>>,
    pub(crate) traits: Traits,
    #[cfg(feature = "redis")]
    pub(crate) codec: Option<crate::model::codec::Codec>,
}

impl Hooks {
    /// Whether two stored values are the same, or `None` if their type cannot be compared.
    pub(crate) fn same(&self, a: &dyn Any, b: &dyn Any) -> Option<bool> {
        self.traits.same(a, b)
    }

    /// The longest that `ttl_for` lets a stored value live.
    #[inline]
    pub(crate) fn ttl_cap(&self, value: &dyn Any) -> Option<Duration> {
        self.ttl_for.as_ref()?(value)
    }
}

fn typed<T: 'static>(erased: &dyn Any) -> &T {
    erased
        .downcast_ref()
        .expect("a cache has one value type and one error type")
}

/// A [`Spec`] in the making, for values `V` and errors `E`. The stored type `S` is `V`, or
/// `Option<V>` in a batch, which also remembers absent ids.
pub struct Blueprint<V, E, S = V> {
    /// The options that are plain data.
    pub options: Options,
    hooks: Hooks,
    value_of: fn(&S) -> Option<&V>,
    error: PhantomData<fn() -> E>,
}

impl<V: 'static, E> Blueprint<V, E> {
    pub(crate) fn single() -> Self {
        Self::new(|value| Some(value))
    }
}

impl<V: 'static, E> Blueprint<V, E, Option<V>> {
    pub(crate) fn batch() -> Self {
        let mut blueprint = Self::new(Option::as_ref);
        blueprint.detect_none();
        blueprint
    }
}

impl<V, E, T: 'static> Blueprint<V, E, Option<T>> {
    pub(crate) fn detect_none(&mut self) {
        self.hooks.is_none = Some(|value| typed::<Option<T>>(value).is_none());
    }
}

impl<V: 'static, E, S: 'static> Blueprint<V, E, S> {
    fn new(value_of: fn(&S) -> Option<&V>) -> Self {
        Self {
            options: Options::default(),
            hooks: Hooks::default(),
            value_of,
            error: PhantomData,
        }
    }

    fn on_value<T>(&self, f: impl Fn(&V) -> T + Send + Sync + 'static) -> Hook<Option<T>> {
        let value_of = self.value_of;
        Some(Box::new(move |stored| value_of(typed(stored)).map(&f)))
    }

    /// The `ttl_for` option.
    pub fn ttl_for(&mut self, ttl_for: impl Fn(&V) -> Duration + Send + Sync + 'static) {
        self.options.has_ttl_for = true;
        self.hooks.ttl_for = self.on_value(ttl_for);
    }

    /// The `weigher` option.
    pub fn weigher(&mut self, weigher: impl Fn(&V) -> usize + Send + Sync + 'static) {
        self.options.has_weigher = true;
        self.hooks.weigher = self.on_value(weigher);
    }

    /// `size` gives the estimated bytes of a value, those of its type included.
    pub fn estimate_sizes(&mut self, size: fn(&V) -> usize) {
        self.hooks.size = self.on_value(move |value| size(value).saturating_sub(size_of::<V>()));
    }

    pub(crate) fn set_traits(&mut self, traits: Traits) {
        self.hooks.traits = traits;
    }

    /// Gives a value that holds an `Err` a ttl of zero, unless the user's `ttl_for` decides.
    pub(crate) fn store_no_errors(&mut self, has_error: fn(&S) -> bool) {
        let ttl_for = move |value: &dyn Any| has_error(typed(value)).then_some(Duration::ZERO);
        self.hooks.ttl_for.get_or_insert(Box::new(ttl_for));
    }

    pub(crate) fn use_serde(&mut self)
    where
        S: Serialize + DeserializeOwned + Send + Sync,
    {
        self.options.has_codec = true;
        #[cfg(feature = "redis")]
        self.hooks
            .codec
            .replace(crate::model::codec::Codec::of::<S>());
    }

    pub(crate) fn erase(self) -> Draft {
        Draft {
            options: self.options,
            hooks: self.hooks,
            value_type: TypeId::of::<S>(),
            value_name: std::any::type_name::<S>(),
        }
    }
}

impl<V, E: Send + 'static, S> Blueprint<V, E, S> {
    pub(crate) fn set_transient(&mut self, transient: impl Fn(&E) -> bool + Send + Sync + 'static) {
        self.hooks.transient = Some(Box::new(move |error| transient(typed(error))));
    }

    pub(crate) fn set_copy_error(&mut self, copy: impl Fn(&E) -> E + Send + Sync + 'static) {
        self.hooks.copy_error = Some(Box::new(move |error| Box::new(copy(typed(error)))));
    }

    pub(crate) fn set_is_copy_exact(&mut self, is_exact: fn(&E) -> bool) {
        self.hooks.is_copy_exact = Some(Box::new(move |error| is_exact(typed(error))));
    }

    pub(crate) fn set_timeout_error(&mut self, from: impl Fn(Error) -> E + Send + Sync + 'static) {
        self.options.has_timeout_error = true;
        self.hooks.timeout_error = Some(Box::new(move |error| Box::new(from(error))));
    }
}

/// A [`Blueprint`] without its types.
pub struct Draft {
    options: Options,
    hooks: Hooks,
    value_type: TypeId,
    value_name: &'static str,
}

impl Draft {
    /// `types` is `None` for a `Cache`, and else holds a generic function's type arguments.
    pub(crate) fn finish(self, name: &str, types: Option<&str>) -> Result<Spec, Error> {
        if name.is_empty() {
            return Err(Error::Config("the name is empty; give one".into()));
        }
        let policy = self.options.resolve();
        let policy = policy.map_err(|fix| Error::Config(format!("in `{name}`, {fix}")))?;
        if self.hooks.copy_error.is_none() && !policy.error_ttl.is_zero() {
            return Err(Error::Config(format!(
                "in `{name}`, `error_ttl` serves one error to many callers, so it needs one that \
                 can be copied; put the error in an `Arc` and use `Cache::builder`"
            )));
        }
        let label = match types {
            None | Some("") => text::name(name),
            Some(types) => format!("{}@{}", text::name(name), text::name(types)),
        };
        Ok(Spec {
            name: name.into(),
            label,
            annotated: types.is_some(),
            key_parts: self.options.key_parts,
            value_type: self.value_type,
            generic_value: types
                .filter(|types| !types.is_empty())
                .map(|_| text::name(self.value_name)),
            policy,
            hooks: self.hooks,
        })
    }
}
