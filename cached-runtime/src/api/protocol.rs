//! What the command line uses of the protocol in Redis. It changes without notice.

use crate::Config;
pub use crate::redis::client::*;
pub use crate::tier::{FleetOverride, Rule, Settings};

/// What a `Config` says of Redis.
pub fn settings(config: &Config) -> &Settings {
    &config.redis
}
