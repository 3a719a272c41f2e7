//! Functions of every kind: with errors that cannot be copied, synchronous, borrowing, not `Send`,
//! and on other executors. Only `fleet` needs a server, Redis.

#[macro_use]
#[allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "`in_process` uses the rest"
)]
#[path = "../in_process/support.rs"]
mod support;
mod threads;

mod borrowing;
mod executors;
#[cfg(feature = "redis")]
mod fleet;
mod handles;
mod inline_refresh;
mod memory;
mod merged_bypass;
mod pools;
mod synchronous;
mod synchronous_nesting;
mod ttls;
mod unshared;
mod unshared_batches;
