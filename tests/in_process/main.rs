//! What one process promises, checked through the public API. Needs no server.

#[macro_use]
mod support;

mod batches;
mod bypass;
mod cache;
mod cancellation;
mod capacity;
mod coalescing;
mod config;
mod error_sharing;
mod expiry;
mod inline;
mod invalidation;
mod isolation;
mod key_property;
mod keys;
pub mod lints;
mod logging;
mod max_loads;
mod memory;
mod model;
mod nesting;
mod operations;
mod outages;
mod overload;
mod overrides;
mod races;
mod signatures;
mod stale;
mod stale_if_invalidated;
mod stats;
mod tags;
mod timeouts;
mod warming;
mod xfetch;
