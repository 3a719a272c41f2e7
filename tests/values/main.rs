//! A call gets what its function returned, whichever process or build stored it. Needs `redis-server`.
#![cfg(feature = "redis")]

mod deploys;
mod errors;
mod property;
mod support;
mod writing;
