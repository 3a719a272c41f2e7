//! One attribute that caches a function and ends cache stampedes.
//!
//! When a popular value expires, its callers share one load instead of each sending a query: within a
//! process, and with Redis across a fleet.
//!
//! ```
//! use stampede_cached::{Invalidation, stampede_cached};
//!
//! #[stampede_cached(ttl = "5m", jitter = 0.1, strategy = "xfetch")]
//! async fn product(id: u64) -> Result<String, std::io::Error> {
//!     Ok(format!("product {id}"))
//! }
//!
//! # async fn commit() -> std::io::Result<()> { Ok(()) }
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let name = product(42).await?;
//!
//! // Runs the write, and then invalidates, even if this caller is dropped meanwhile.
//! Invalidation::new().key(product(42)).after(commit()).await?;
//! # Ok(())
//! # }
//! ```
//!
//! The [attribute's page](macro@stampede_cached) lists its options, and [`Call`] what can be done to a
//! key. [`Cache`] is the same without the attribute. [`Invalidation`] is for writes, and [`Origin`]
//! limits the loads on a database. The repository's `docs/guide` takes each task in turn.
//!
//! Loads run on the caller's tokio runtime, which needs its timer on. Synchronous functions and other
//! executors work too: their timers and background work get a thread of the library's.
//!
//! | feature | adds |
//! |---|---|
//! | `redis` | One load per fleet, and invalidation across processes. See [`Config`]. |
//! | `redis-tls` | TLS to Redis, with `ring` as rustls's provider. |
//! | `redis-tls-no-provider` | The same for an application that has a rustls provider of its own. |
//! | `postgres` | Invalidation at each write to a PostgreSQL table: the module `postgres`. It has TLS, with `ring`. |
//! | `postgres-no-provider` | The same for an application that has a rustls provider of its own. |
//! | `metrics` | Counters and histograms through version 0.25 of the `metrics` facade. [`stats`] needs no feature. |
//! | `metrics-024` | The same series through version 0.24. |
//! | `opentelemetry` | The same series through OpenTelemetry's global meter. |
//! | `testing` | Caches of its own for each test, on tokio's pausable clock. |

#![forbid(unsafe_code)]

#[doc = include_str!("../docs/reference/options.md")]
#[doc(inline)]
pub use cached_macros::stampede_cached;
#[cfg(feature = "postgres-no-provider")]
#[doc(inline)]
pub use cached_postgres as postgres;
#[doc(hidden)]
pub use cached_runtime::__private;
#[cfg(feature = "testing")]
#[doc(inline)]
pub use cached_runtime::testing;
#[doc(inline)]
pub use cached_runtime::{
    BatchCall, Cache, CacheBuilder, Call, Config, Credentials, Error, Handle, Health, Invalidation,
    Load, Origin, OriginStats, Outcome, Override, Removals, Source, Stats, Warm, WarmReport,
    block_on, depends_on, health, invalidate_function, invalidate_key, invalidate_tag,
    just_invalidated, shutdown, stats, warm,
};

/// Makes each snippet of the manual a test.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident: $path:literal,)*) => {$(
            #[doc = include_str!($path)]
            mod $name {}
        )*};
    }

    pages! {
        readme: "../README.md",
        caching: "../docs/guide/caching.md",
        database: "../docs/guide/database.md",
        redis: "../docs/guide/redis.md",
        testing: "../docs/guide/testing.md",
        writes: "../docs/guide/writes.md",
        expiry_reference: "../docs/reference/expiry.md",
        functions_reference: "../docs/reference/functions.md",
        keys_reference: "../docs/reference/keys.md",
        migrating_reference: "../docs/reference/migrating.md",
        redis_reference: "../docs/reference/redis.md",
    }

    #[cfg(feature = "postgres")]
    pages! {
        operations: "../docs/guide/operations.md",
        postgres: "../docs/guide/postgres.md",
    }
}
