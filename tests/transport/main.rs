//! Finding the right server, and refusing one that cannot work. Needs Redis.
#![cfg(feature = "redis")]

#[cfg(feature = "redis-tls")]
mod certificates;
mod masters;
mod servers;
#[allow(dead_code)]
#[path = "../fleet/service.rs"]
mod service;

use stampede_cached::stampede_cached;

use service::Service;

/// Gives `version` if it loads.
#[stampede_cached(name = "ware", ttl = "1h", distributed, skip(version))]
async fn ware(id: u32, version: u32) -> u32 {
    let _ = id;
    version
}

/// Why the service does not use Redis.
#[track_caller]
fn cause(service: &Service) -> String {
    service.health().cause.expect("it takes Redis for well")
}
