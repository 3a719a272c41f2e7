//! The cached functions. Unless one says otherwise, nothing of it runs out while a test lasts.

#![allow(unused_variables, reason = "most arguments only make the key")]

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use stampede_cached::stampede_cached;

use crate::origin;

#[derive(Clone, Serialize, Deserialize)]
pub struct Value {
    pub text: String,
    /// `Some(None)` for the text `cleared`. The releases read that back as `None`.
    nested: Option<Option<u8>>,
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self {
            text: text.into(),
            nested: Some((text != "cleared").then_some(7)),
        }
    }
}

pub type Answer = Result<Value, String>;

async fn load() -> Answer {
    Ok(origin::read().await?.as_str().into())
}

/// Gives `v2(v1)` if the origin is at `v2` and the inner value is `v1`.
async fn load_around(inner: impl IntoFuture<Output = Answer>) -> Answer {
    let own = origin::read().await?;
    Ok(format!("{own}({})", inner.await?.text).as_str().into())
}

#[stampede_cached(name = "price", ttl = "1h", strategy = "lock", lease = "1m", on_timeout = "wait", tags = ["all", format!("price:{key}")])]
pub async fn price(key: String) -> Answer {
    load().await
}

#[stampede_cached(name = "list", ttl = "1h", strategy = "lock", lease = "1m", on_timeout = "wait", tags = [format!("list:{key}")])]
pub async fn list(key: String) -> Answer {
    load_around(price(key)).await
}

#[stampede_cached(
    name = "page",
    ttl = "1h",
    strategy = "lock",
    lease = "1m",
    on_timeout = "wait"
)]
pub async fn page(key: String) -> Answer {
    load_around(list(key)).await
}

#[stampede_cached(name = "local", ttl = "1h", tags = [format!("local:{key}")])]
pub async fn local(key: String) -> Answer {
    load().await
}

/// Its values and its leases run out.
#[stampede_cached(
    name = "brief",
    ttl = "1s",
    strategy = "lock",
    lease = "1s",
    on_timeout = "wait"
)]
pub async fn brief(key: String) -> Answer {
    load().await
}

#[stampede_cached(name = "guarded", ttl = "1h", strategy = "lock", lease = "1m", on_timeout = "wait", fallback = "fallback".into())]
pub async fn guarded(key: String) -> Answer {
    load().await
}

/// The id `absent` is left out.
#[stampede_cached(name = "prices", ttl = "1h", distributed, batch = keys)]
pub async fn prices(keys: &[String]) -> HashMap<String, Value> {
    let mut found = HashMap::new();
    for key in keys {
        let value = load().await.expect("the origin is up");
        found.extend((key != "absent").then(|| (key.clone(), value)));
    }
    found
}

/// An argument of many shapes.
#[derive(Clone, Serialize)]
pub struct Query {
    text: String,
    range: (i8, Option<f64>),
    order: Result<char, ()>,
    flags: BTreeMap<u8, Vec<bool>>,
}

impl From<&str> for Query {
    fn from(text: &str) -> Self {
        Self {
            text: text.into(),
            range: (-7, Some(1.5)),
            order: Ok('é'),
            flags: [(1, vec![true, false])].into(),
        }
    }
}

#[stampede_cached(name = "search", ttl = "1h", distributed, version = 3, secret(user))]
pub async fn search(query: Query, user: String) -> Answer {
    load().await
}
