//! What the sibling function that `handle` names returns.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::invalidation::{Invalidation, Keys};
use super::target::{Target, value_methods};
use crate::Error;
use crate::base::key::Key;
use crate::engine::Engine;

/// One key of a cached function that returns `R`, without the arguments that only its body needs.
/// The attribute's `handle` option defines a function that gives one.
///
/// Each method does what [`Call`](crate::Call)'s of the same name does. Synchronous code passes
/// the futures to [`block_on`](crate::block_on). If the `ttl` reads an argument that the handle
/// lacks, `set` only removes the old value, and the next call loads.
///
/// For a function with `batch`, or with a type parameter that only skipped arguments fix, the result
/// is of a type that has `invalidate` and `invalidate_all` alone.
#[must_use = "a `Handle` does nothing until one of its methods is called"]
pub struct Handle<R>(PlainHandle<R>);

/// Holds the methods of a [`Handle`] whose function returns no `Result`.
#[doc(hidden)]
pub struct PlainHandle<R> {
    target: Target,
    ttl: Option<Duration>,
    output: PhantomData<fn() -> R>,
}

impl<R> Handle<R> {
    pub(crate) fn new(
        engine: Arc<Engine>,
        key: Key,
        tags: Vec<String>,
        ttl: Option<Duration>,
    ) -> Self {
        Self(PlainHandle {
            target: Target { engine, key, tags },
            ttl,
            output: PhantomData,
        })
    }

    /// The function's name and its arguments, as the command line takes them.
    pub fn key(&self) -> String {
        self.0.target.engine.spec.key_text(&self.0.target.key)
    }

    /// Removes the value, stale copy included. A load that is running stores nothing.
    ///
    /// # Errors
    /// As for [`Call::invalidate`](crate::Call::invalidate).
    pub fn invalidate(&self) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<R> {
        Invalidation::new().key(self).into_future()
    }

    /// Invalidates every key of the function.
    ///
    /// # Errors
    /// As for [`Call::invalidate`](crate::Call::invalidate).
    pub fn invalidate_all(
        &self,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<R> {
        Invalidation::of_function(&self.0.target.engine).into_future()
    }
}

impl<R> Keys for Handle<R> {
    fn add_to(&self, invalidation: &mut Invalidation) {
        invalidation.add_keys(
            &self.0.target.engine,
            std::slice::from_ref(&self.0.target.key),
        );
    }
}

impl<R> PlainHandle<R> {
    fn target(&self) -> Target {
        self.target.clone()
    }

    fn ttl(&self) -> Option<Duration> {
        self.ttl
    }
}

impl<T: Clone + Send + Sync + 'static, E> Handle<Result<T, E>> {
    value_methods!(T, use<T, E>);
}

impl<R: Clone + Send + Sync + 'static> PlainHandle<R> {
    value_methods!(R, use<R>);
}

#[doc(hidden)]
impl<R> Deref for Handle<R> {
    type Target = PlainHandle<R>;

    fn deref(&self) -> &PlainHandle<R> {
        &self.0
    }
}

impl<R> fmt::Debug for Handle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle")
            .field(&self.0.target.engine.spec.name)
            .finish()
    }
}

/// A [`Handle`] that offers the invalidations alone: that of a function with `batch`, or with a type
/// parameter that only skipped arguments fix. They cover every instantiation of the function.
#[must_use = "a handle does nothing until one of its methods is called"]
pub struct Invalidator {
    name: &'static str,
    keys: Arc<[Key]>,
}

impl Invalidator {
    pub(crate) fn new(name: &'static str, keys: &[Key]) -> Self {
        Self {
            name,
            keys: keys.into(),
        }
    }

    /// Invalidates the key, or in a batch each id.
    ///
    /// # Errors
    /// As for [`Call::invalidate`](crate::Call::invalidate).
    pub fn invalidate(&self) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<> {
        Invalidation::new().key(self).into_future()
    }

    /// Invalidates every key of the function.
    ///
    /// # Errors
    /// As for [`Call::invalidate`](crate::Call::invalidate).
    pub fn invalidate_all(
        &self,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<> {
        Invalidation::of_function_named(self.name).into_future()
    }
}

impl Keys for Invalidator {
    fn add_to(&self, invalidation: &mut Invalidation) {
        invalidation.add_keys_named(self.name, &self.keys);
    }
}

impl fmt::Debug for Invalidator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Invalidator").field(&self.name).finish()
    }
}
