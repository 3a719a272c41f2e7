//! A library that the tests link in two versions.

use stampede_cached::stampede_cached;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[stampede_cached(ttl = "1m")]
pub async fn by_path() -> &'static str {
    VERSION
}

#[stampede_cached(ttl = "1m", name = "price")]
pub async fn by_name() -> &'static str {
    VERSION
}

#[stampede_cached(ttl = "1m", name = "price")]
pub async fn namesake() -> &'static str {
    VERSION
}
