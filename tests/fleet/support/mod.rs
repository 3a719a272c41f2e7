//! A fleet of operating-system processes under the control of one test.
//!
//! A test begins with [`Fleet::of`] and a cached function. Each [`Member`] is this binary, running
//! the same test again; there `Fleet::of` does not return, but serves that function to the test.
//! The function's body asks the test's [`Origin`], so the test counts every load in the fleet, and
//! decides when each one ends.
//!
//! Tests about types rather than processes use [`Simulated`] processes, which run closures.

mod fleet;
mod member;
mod origin;
mod protocol;
mod puppet;
mod simulated;
mod traffic;
mod typed;

use std::time::Duration;

pub use fleet::{Fleet, assert_no_wait_for_the_next_look};
pub use member::{Member, Pending};
pub use origin::Origin;
pub use protocol::{Answer, Failure, Op, Product, Served, Setup, Source, Warmed, Warming};
pub use puppet::{Function, load, load_many, told};
pub use simulated::Simulated;
use stampede_cached::stampede_cached;
pub use traffic::Traffic;
pub use typed::Storable;

/// The function of most tests. Nothing of it runs out or gives up while a test lasts.
#[stampede_cached(
    name = "product",
    ttl = "1h",
    strategy = "lock",
    lease = "1m",
    on_timeout = "wait"
)]
pub async fn product(key: String) -> Answer {
    load(key).await
}

/// Like [`product`], with the tag `all`, and as a second tag the key up to its first `/`.
#[stampede_cached(
    name = "product",
    ttl = "1h",
    strategy = "lock",
    lease = "1m",
    on_timeout = "wait",
    tags = ["all", folder(&key)]
)]
pub async fn tagged_product(key: String) -> Answer {
    load(key).await
}

/// Like [`tagged_product`], but not distributed.
#[stampede_cached(name = "product", ttl = "1h", on_timeout = "wait", tags = ["all", folder(&key)])]
pub async fn local_product(key: String) -> Answer {
    load(key).await
}

pub fn folder(key: &str) -> String {
    key.split('/').next().unwrap_or_default().to_owned()
}

/// The Redis key, and the wake-up channel, of a function named `product`.
pub fn redis_key(key: &str) -> String {
    format!("stampede:v1:product('{key}')")
}

/// `count` keys in one folder.
pub fn keys(folder: &str, count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("{folder}/{number}"))
        .collect()
}

/// The ways to take a key of [`tagged_product`] away, each with a key of its own to try it on.
pub fn removals() -> [(&'static str, Op); 3] {
    [
        ("by-key", Op::Invalidate("by-key".into())),
        ("by-tag", Op::InvalidateTag("by-tag".into())),
        ("by-function", Op::InvalidateAll),
    ]
}

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// What a loaded machine may add to a delay that a guarantee bounds.
pub const SLACK: Duration = ms(1000);

/// Long enough for something that must not happen to show itself. Wait for an event instead wherever
/// there is one: on a busy machine this may end too soon.
pub fn linger() {
    std::thread::sleep(ms(200));
}
