//! The engine behind `stampede-cached`. Depend on that crate, which re-exports all of this.

#![forbid(unsafe_code)]

// The layers, from the bottom up. Each imports only those before it; `tests/layers.rs` checks.
mod base;

mod model;

mod store;

mod tier;

#[cfg(feature = "redis")]
mod redis;

mod env;

mod engine;

mod process;

mod api;

#[cfg(shuttle)]
mod explorer;

pub use api::block::block_on;
pub use api::cache::{Cache, CacheBuilder};
pub use api::call::{BatchCall, Call};
#[doc(hidden)]
pub use api::expansion as __private;
#[doc(hidden)]
pub use api::feed as __feed;
pub use api::handle::Handle;
pub use api::invalidate::{
    depends_on, invalidate_function, invalidate_key, invalidate_tag, just_invalidated,
};
pub use api::invalidation::Invalidation;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use api::protocol as __protocol;
pub use api::typed::{Load, WarmReport};
pub use api::warm::{Warm, warm};
pub use base::{Error, Outcome, Source};
pub use cached_redis::Credentials;
pub use model::{OriginStats, Removals, Stats};
#[cfg(feature = "testing")]
pub use process::testing;
pub use process::{Config, Health, Origin, Override, health, shutdown, stats};
