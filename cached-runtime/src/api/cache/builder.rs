use std::any::type_name;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Cache, Fallback, OfKey, Shared};
use crate::api::typed::EngineHandle;
use crate::base::Error;
use crate::base::key::{Part, needs_witness};
use crate::base::policy::CapacityOption;
use crate::model::size;
use crate::model::spec::Blueprint;
use crate::model::traits::{Traits, equals, shows};
use crate::process::Origin;

/// The options of a [`Cache`]. Each means what the attribute's option of the same name does.
#[must_use = "call `build` to get the cache"]
pub struct CacheBuilder<K, V, E> {
    name: String,
    blueprint: Blueprint<V, E>,
    tags: Option<OfKey<K, Vec<String>>>,
    fallback: Option<Fallback<K, V>>,
}

macro_rules! plain_options {
    ($($(#[$doc:meta])* $name:ident: $type:ty;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $name: $type) -> Self {
            self.blueprint.options.$name = Some($name.into());
            self
        }
    )*};
}

impl<K, V, E> CacheBuilder<K, V, E>
where
    V: Clone + Send + Sync + 'static,
    E: Send + 'static,
{
    pub(super) fn new(name: String, copy_error: Option<fn(&E) -> E>) -> Self {
        let mut blueprint = Blueprint::single();
        blueprint.options.key_parts = vec![Part {
            source: "key",
            type_name: std::any::type_name::<K>(),
            is_secret: false,
        }];
        blueprint.estimate_sizes(size::of_any);
        if let Some(copy) = copy_error {
            blueprint.set_copy_error(copy);
        }
        Self {
            name,
            blueprint,
            tags: None,
            fallback: None,
        }
    }

    plain_options! {
        /// How long a value is fresh, from the end of its load. Required. Zero stores nothing, and
        /// [`Duration::MAX`] is "forever".
        ttl: Duration;
        /// Each value's ttl is drawn uniformly from plus or minus this fraction.
        jitter: f64;
        /// `"singleflight"` (the default), `"xfetch"`, `"swr"`, or `"lock"`, which also needs
        /// [`distributed`](Self::distributed).
        strategy: &str;
        /// How early `"xfetch"` refreshes, in load times. The default is 1.0.
        beta: f64;
        /// How long past expiry a value is served while it is refreshed.
        stale: Duration;
        /// The life of the fleet lease. The default is 5 s.
        lease: Duration;
        /// How long a caller waits before `on_timeout` applies. The default is 10 s.
        wait_timeout: Duration;
        /// `"load"` (the default), `"wait"`, or `"error"`, which needs a
        /// [`fallback`](Self::fallback) or a [`timeout_error`](Self::timeout_error).
        on_timeout: &str;
        /// A load is dropped after this long, and counts as failed. Needs a
        /// [`fallback`](Self::fallback) or a [`timeout_error`](Self::timeout_error).
        load_timeout: Duration;
        /// How long past expiry a value is served in place of a failed or overdue load.
        stale_if_error: Duration;
        /// How long after an invalidation callers get the old value at once, while one load runs.
        stale_if_invalidated: Duration;
        /// How long a failure is served with no new load.
        error_ttl: Duration;
        /// A value that nobody has read for this long leaves memory, up to a quarter later.
        idle: Duration;
        /// Replaces [`Config::replica_lag`](crate::Config::replica_lag) for this cache. Zero turns it off.
        replica_lag: Duration;
        /// The most loads at work at once in this process.
        max_loads: usize;
        /// Raise it when the meaning of the values changes.
        version: u64;
    }

    /// How much is kept in memory: a number of entries, or estimated bytes such as `"64MiB"`. With a
    /// [`weigher`](Self::weigher), either is the total weight.
    ///
    /// The default is 100,000 entries or about 256 MiB, whichever comes first. Estimated bytes never
    /// push a cache below 16 entries.
    pub fn capacity(mut self, capacity: impl Into<CapacityOption>) -> Self {
        self.blueprint.options.capacity = Some(capacity.into());
        self
    }

    /// Shares `origin`'s limit on loads with its other functions and caches.
    pub fn origin(mut self, origin: &Origin) -> Self {
        self.blueprint.options.origin = Some(origin.id());
        self
    }

    /// Shares values and the lease through Redis. `PartialEq` and `Debug` show whether a value would
    /// come back from there unchanged.
    pub fn distributed(mut self, distributed: bool) -> Self
    where
        V: Serialize + DeserializeOwned + PartialEq + fmt::Debug,
    {
        self.blueprint.options.distributed = Some(distributed);
        self.blueprint.estimate_sizes(size::of_serialized);
        self.blueprint.use_serde();
        self.blueprint.set_traits(Traits {
            eq: Some(equals::<V>),
            debug: Some(shows::<V>),
        });
        self
    }

    /// Caps a value's ttl, after jitter. Zero stores nothing and removes the old value.
    pub fn ttl_for(mut self, ttl_for: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.blueprint.ttl_for(ttl_for);
        self
    }

    /// Makes `capacity` a total weight. Without it a `Cache` knows the size only of text, of bytes,
    /// and of what it shares through Redis, so give one for other large values.
    pub fn weigher(mut self, weigher: impl Fn(&V) -> usize + Send + Sync + 'static) -> Self {
        self.blueprint.weigher(weigher);
        self
    }

    /// Says which errors a stale value or the fallback may hide. Any other error reaches
    /// the callers and removes the old value.
    pub fn transient(mut self, transient: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.blueprint.set_transient(transient);
        self
    }

    /// Turns a timeout into the cache's error type. `E::from` will often do.
    pub fn timeout_error(mut self, from: impl Fn(Error) -> E + Send + Sync + 'static) -> Self {
        self.blueprint.set_timeout_error(from);
        self
    }

    /// A value that is served, not stored, when a load fails and there is no stale value to serve.
    pub fn fallback(mut self, fallback: impl Fn(&K) -> V + Send + Sync + 'static) -> Self
    where
        K: Clone,
    {
        self.blueprint.options.has_fallback = true;
        self.fallback = Some((K::clone, Box::new(fallback)));
        self
    }

    /// A key's tags, for [`invalidate_tag`](crate::invalidate_tag).
    pub fn tags(mut self, tags: impl Fn(&K) -> Vec<String> + Send + Sync + 'static) -> Self {
        self.tags = Some(Box::new(tags));
        self
    }

    /// Checks the options and makes the cache.
    ///
    /// # Errors
    /// [`Error::Config`], which names the option that is missing, out of range or contradictory.
    /// A `V` such as `Option<Result<..>>` needs [`ttl_for`](Self::ttl_for), since a `Cache` cannot
    /// see an `Err` inside a value.
    pub fn build(self) -> Result<Cache<K, V, E>, Error> {
        if holds_result(type_name::<V>()) && !self.blueprint.options.has_ttl_for {
            return Err(Error::Config(format!(
                "in `{}`, the value holds a `Result`, whose `Err` would be kept for the whole ttl; \
                 make it the load's error, or add a `ttl_for` that gives it `Duration::ZERO`",
                self.name
            )));
        }
        Ok(Cache(Arc::new(Shared {
            handle: EngineHandle::new(self.blueprint.erase().finish(&self.name, None)?),
            needs_witness: needs_witness::<K>(),
            tags: self.tags,
            fallback: self.fallback,
            error: PhantomData,
        })))
    }
}

/// Whether a type's name has a `Result` with only the standard library's containers around it.
fn holds_result(name: &str) -> bool {
    // Whether each type whose arguments have begun is such a container.
    let mut open = Vec::new();
    for piece in name.split_inclusive(['<', '>']) {
        let Some(before) = piece.strip_suffix('<') else {
            // What a function returns is not held.
            match piece.ends_with("->") {
                true => open.push(false),
                false => drop(open.pop()),
            }
            continue;
        };
        let path = before.rsplit([' ', '[', '(']).next().unwrap_or_default();
        if path == "core::result::Result" && !open.contains(&false) {
            return true;
        }
        let root = path.split("::").next();
        open.push(matches!(root, Some("core" | "alloc" | "std")));
    }
    false
}

impl<K, T: 'static, E> CacheBuilder<K, Option<T>, E> {
    /// The ttl of a `None`.
    pub fn none_ttl(mut self, none_ttl: Duration) -> Self {
        self.blueprint.options.none_ttl = Some(none_ttl);
        self.blueprint.detect_none();
        self
    }
}

impl<K, V, E> fmt::Debug for CacheBuilder<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CacheBuilder").field(&self.name).finish()
    }
}
