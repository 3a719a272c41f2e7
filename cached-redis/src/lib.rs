//! The Redis connections of `stampede-cached`: standalone, Cluster or Sentinel, with or without TLS.
//! It knows nothing of caching. Depend on that crate instead; this one changes without notice.
#![forbid(unsafe_code)]
#![cfg_attr(not(feature = "connect"), allow(dead_code))]

mod credentials;
#[cfg(feature = "connect")]
mod net;
mod settings;

use std::sync::atomic::AtomicU64;

pub use credentials::{Credentials, Provider, read_password};
#[cfg(feature = "connect")]
pub use net::*;
pub use settings::Settings;

/// This process's failed commands and probes, by kind.
pub static ERRORS: [(&str, AtomicU64); 4] = [
    ("timeout", AtomicU64::new(0)),
    ("connection", AtomicU64::new(0)),
    ("full", AtomicU64::new(0)),
    ("refused", AtomicU64::new(0)),
];
