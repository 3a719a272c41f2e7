//! Writes as services make them: in bulk, from cancelled handlers, and with lagging replicas. The
//! `fleet` modules need Redis, and `replica` needs PostgreSQL too.
#![cfg(feature = "redis")]

mod after;
mod bulk;
mod fleet_bulk;
mod fleet_hot_key;
mod fleet_lag;
mod lag;
mod replica;
#[allow(dead_code, reason = "tests/fleet uses the rest")]
#[path = "../fleet/support/simulated.rs"]
mod simulated;
mod support;
