//! Caches of any value type, for [`Simulated`] processes.

use std::convert::Infallible;
use std::fmt::Debug;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use stampede_cached::{Cache, Source, Stats};

use super::Simulated;

pub trait Storable:
    Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + 'static
{
}

impl<V: Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + 'static> Storable
    for V
{
}

impl Simulated {
    /// A cache named `value` that keeps nothing in memory.
    pub fn cache<V: Storable>(&self) -> Cache<u32, V, Infallible> {
        let builder = || {
            Cache::builder("value")
                .ttl(Duration::from_secs(3600))
                .distributed(true)
        };
        let builder = || {
            builder()
                .capacity(0)
                .on_timeout("wait")
                .lease(Duration::from_secs(60))
        };
        let cache = self.run(async { builder().build() }).unwrap();
        self.caches.borrow_mut().push(Box::new(cache.clone()));
        cache
    }

    /// Calls that cache with a body that gives `value`.
    pub fn get<V: Storable>(&self, key: u32, value: V) -> (V, Source) {
        let cache = self.cache();
        let (Ok(value), outcome) = self.run(async {
            cache
                .get_or_load(key, || async { Ok(value) })
                .detailed()
                .await
        });
        (value, outcome.source)
    }

    /// One of the counters, summed over its caches.
    pub fn count(&self, counter: fn(&Stats) -> u64) -> u64 {
        self.run(async { stampede_cached::stats().iter().map(counter).sum() })
    }
}
