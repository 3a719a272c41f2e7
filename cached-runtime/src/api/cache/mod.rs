//! The engine without the attribute.

mod builder;

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;

pub use builder::CacheBuilder;

use crate::api::blocking::{blocking, wait};
use crate::api::invalidation::Invalidation;
use crate::api::typed::{Body, EngineHandle, Fallible, Inline, Single};
use crate::base::key::{Key, KeyWriter, witness_of};
use crate::model::Entry;
use crate::{Call, Error, Load};

type OfKey<K, T> = Box<dyn Fn(&K) -> T + Send + Sync>;

/// Comes with the `Clone` of `K`, which only a cache with a fallback needs.
type Fallback<K, V> = (fn(&K) -> K, OfKey<K, V>);

/// A cache from keys `K` to values `V` whose loads may fail with `E`, with the guarantees of the
/// attribute. Clones share one cache. Every caller of a failed load gets a clone of its error, so
/// for one that is not `Clone`, start with [`builder_unshared`](Self::builder_unshared).
///
/// A key is named by its `Serialize`. Keys that serialise alike and differ by their `Hash` have
/// separate values, and invalidating one of them invalidates all.
///
/// ```
/// # use cached_runtime::Cache;
/// # use std::time::Duration;
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let names: Cache<u64, String, String> =
///     Cache::builder("names").ttl(Duration::from_secs(300)).build()?;
///
/// let name = names.get_or_load(7, || async { Ok("Ann".to_owned()) }).await?;
/// assert_eq!(names.peek(&7).await, Some(name));
/// # Ok(())
/// # }
/// ```
pub struct Cache<K, V, E>(Arc<Shared<K, V, E>>);

struct Shared<K, V, E> {
    handle: EngineHandle,
    needs_witness: bool,
    tags: Option<OfKey<K, Vec<String>>>,
    fallback: Option<Fallback<K, V>>,
    error: PhantomData<fn() -> E>,
}

impl<K, V, E> Cache<K, V, E>
where
    K: Serialize + Hash,
    V: Clone + Send + Sync + 'static,
    E: Send + 'static,
{
    /// Starts a cache. `name` is its identity in keys, metrics and tools: with Redis configured,
    /// caches of one name share their invalidations, and if distributed their values. Without Redis
    /// they share nothing.
    pub fn builder(name: impl Into<String>) -> CacheBuilder<K, V, E>
    where
        E: Clone,
    {
        CacheBuilder::new(name.into(), Some(E::clone))
    }

    /// Starts a cache whose errors are never copied, like the attribute's `error = "unshared"`. A
    /// failed load's own caller gets the error, and its waiters load for themselves, a few at first.
    pub fn builder_unshared(name: impl Into<String>) -> CacheBuilder<K, V, E> {
        CacheBuilder::new(name.into(), None)
    }

    /// The cached call. If a load is needed, `load` runs in a task of its own, so it owns what it
    /// uses: clone a pool before moving it in.
    #[inline]
    pub fn get_or_load<F, Fut>(
        &self,
        key: K,
        load: F,
    ) -> Call<impl Load<Output = Result<V, E>> + Send>
    where
        K: Send,
        F: FnOnce() -> Fut + Send + 'static,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.call(key, load, |(_, load)| -> BoxFuture<'static, _> {
            Box::pin(async move { load().await })
        })
    }

    /// The cached call, with a `load` that may borrow, because this caller runs it: the attribute's
    /// `inline`. On a hit, `load` is dropped unpolled. The call is `Send` if `key` and `load` are.
    ///
    /// ```
    /// # use cached_runtime::Cache;
    /// struct Users {
    ///     table: Vec<String>,
    ///     names: Cache<usize, String, String>,
    /// }
    ///
    /// impl Users {
    ///     async fn name(&self, id: usize) -> Result<String, String> {
    ///         self.names.get_with(id, async { Ok(self.table[id].clone()) }).await
    ///     }
    /// }
    /// ```
    #[inline]
    pub fn get_with<F>(&self, key: K, load: F) -> Call<impl Load<Output = Result<V, E>>>
    where
        F: Future<Output = Result<V, E>>,
    {
        self.call(key, load, |(_, load)| -> Inline<F> {
            Inline(Box::pin(load))
        })
    }

    /// The cached call for synchronous code, as a cached `fn` makes it. The first thread to miss runs
    /// `load`, and others with the same key block until it ends. It needs no runtime.
    ///
    /// ```
    /// # use cached_runtime::Cache;
    /// # use std::num::ParseIntError;
    /// # use std::time::Duration;
    /// let ports: Cache<&str, u16, ParseIntError> =
    ///     Cache::builder("ports").ttl(Duration::MAX).build()?;
    ///
    /// assert_eq!(ports.blocking_get_with("http", || "80".parse())?, 80);
    /// assert_eq!(ports.blocking_get_with("http", || unreachable!())?, 80);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// `load_timeout` cannot interrupt `load`. In async code, call it through `spawn_blocking` if
    /// async loads share its keys, `max_loads` or `origin`: one that it waits for may need this thread.
    ///
    /// # Errors
    /// That of `load`, or of the load that this call has waited for.
    #[inline]
    pub fn blocking_get_with(&self, key: K, load: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        wait(self.call(key, load, |(_, load)| blocking(load)))
    }

    #[inline(always)]
    fn call<F, B>(
        &self,
        key: K,
        load: F,
        start: fn((K, F)) -> B,
    ) -> Call<impl Load<Output = Result<V, E>>>
    where
        B: Body<Output = Result<V, E>>,
    {
        let shared = &*self.0;
        let tags = move |arguments: (K, F)| {
            let tags = shared.tags_of(&arguments.0);
            (arguments, tags)
        };
        let fallback = move |arguments: (K, F)| {
            let (clone, fallback) = shared.fallback.as_ref().expect("the policy has a fallback");
            let key = clone(&arguments.0);
            (arguments, move || fallback(&key))
        };
        Call::new(Single::<Fallible<V, E>, _, _, _, _, _>::new(
            &shared.handle,
            self.key_of(&key),
            (key, load),
            start,
            (tags, |arguments| (arguments, None)),
            fallback,
        ))
    }

    #[inline(always)]
    fn key_of(&self, key: &K) -> Key {
        let mut writer = KeyWriter::open();
        writer.add(key);
        if self.0.needs_witness {
            writer.add_witness(witness_of(key));
        }
        writer.close()
    }

    /// The fresh value, if any. See [`Call::peek`].
    pub fn peek(&self, key: &K) -> impl Future<Output = Option<V>> + Send + use<K, V, E> {
        let entry =
            self.0
                .handle
                .engine()
                .clone()
                .peek(self.key_of(key), self.0.tags_of(key), None);
        async move { Some(entry.await?.value::<V>().clone()) }
    }

    /// Stores a value. A load that is running cannot replace it.
    ///
    /// # Errors
    /// As for [`Call::set`].
    pub fn set(
        &self,
        key: K,
        value: V,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<K, V, E> {
        let engine = self.0.handle.engine().clone();
        engine.set(
            self.key_of(&key),
            self.0.tags_of(&key),
            Entry::new(value),
            None,
        )
    }

    /// Removes a value. A load that is running stores nothing.
    ///
    /// # Errors
    /// As for [`Call::invalidate`].
    pub fn invalidate(
        &self,
        key: &K,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<K, V, E> {
        Invalidation::of_keys(&self.0.handle.engine(), &[self.key_of(key)]).into_future()
    }

    /// Invalidates every key.
    ///
    /// # Errors
    /// As for [`Call::invalidate`].
    pub fn invalidate_all(&self) -> impl Future<Output = Result<(), Error>> + Send + use<K, V, E> {
        Invalidation::of_function(&self.0.handle.engine()).into_future()
    }
}

impl<K, V, E> Shared<K, V, E> {
    fn tags_of(&self, key: &K) -> Vec<String> {
        self.tags.as_ref().map_or_else(Vec::new, |tags| tags(key))
    }
}

impl<K, V, E> Clone for Cache<K, V, E> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, V, E> fmt::Debug for Cache<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache")
            .field(&self.0.handle.spec().name)
            .finish()
    }
}
