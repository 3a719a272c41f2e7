//! The guarantees across processes. Needs Redis. `support` says how a test is built.
#![cfg(feature = "redis")]

mod age;
mod bad_entries;
mod batches;
mod bursts;
mod call_methods;
mod catching_up;
mod config;
mod deployments;
mod early_refresh;
mod examples;
mod failing_origin;
mod failover;
mod format;
mod invalidation;
mod late_replies;
mod lease;
mod logins;
mod lost_invalidations;
mod one_load;
mod outages;
mod overload;
mod replay;
mod secrets;
mod service;
mod shutdown;
mod starvation;
mod stored_values;
mod support;
mod tags;
mod threads;
mod topologies;
mod transport;
mod warming;
