//! The guarantees across processes, on real Redis servers. `support` says how a test is built.
#![cfg(feature = "redis")]

mod age;
mod bad_entries;
mod batches;
mod call_methods;
mod catching_up;
mod config;
mod early_refresh;
mod examples;
mod failing_origin;
mod failover;
mod format;
mod invalidation;
mod lease;
mod one_load;
mod outages;
mod replay;
mod secrets;
mod stored_values;
mod support;
mod tags;
mod topologies;
mod warming;
