//! Finding the right server, and refusing one that cannot work.

#[cfg(feature = "redis-tls")]
mod certificates;
mod masters;
mod servers;

use stampede_cached::stampede_cached;

use crate::service::Service;

/// Gives `version` if it loads.
#[stampede_cached(name = "article", ttl = "1h", distributed, skip(version))]
async fn article(id: u32, version: u32) -> u32 {
    let _ = id;
    version
}

/// Why the service does not use Redis.
#[track_caller]
fn cause(service: &Service) -> String {
    service.health().cause.expect("it takes Redis for well")
}
