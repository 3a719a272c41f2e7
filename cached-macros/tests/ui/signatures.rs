//! Functions that cannot be cached. Each gives one error, and its callers still compile.

use stampede_cached::stampede_cached;

#[stampede_cached(ttl = "5m")]
const fn constant(id: u32) -> u32 {
    id
}

#[stampede_cached(ttl = "5m", skip(transaction))]
async fn mutable_argument(transaction: &mut Vec<u32>) -> usize {
    transaction.len()
}

#[stampede_cached(ttl = "5m", inline)]
async fn optional_mutable_argument(transaction: Option<&mut Vec<u32>>) -> bool {
    transaction.is_some()
}

#[stampede_cached(ttl = "5m")]
async fn borrowed_return(text: &str) -> &str {
    text
}

#[stampede_cached(ttl = "5m")]
async fn nested_borrowed_return<'a>(text: &'a str) -> Option<std::borrow::Cow<'a, str>> {
    Some(text.into())
}

#[stampede_cached(ttl = "5m")]
async fn opaque_return() -> Result<impl std::fmt::Display, String> {
    Ok(1)
}

#[stampede_cached(ttl = "5m")]
async fn parameter_return<T: Default + Clone + Send + Sync + 'static>() -> T {
    T::default()
}

#[stampede_cached(ttl = "5m")]
struct NotAFunction;

impl NotAFunction {
    #[stampede_cached(ttl = "5m", skip(self))]
    async fn mutable_self(&mut self) {}
}

trait Prices {
    #[stampede_cached(ttl = "5m")]
    async fn without_a_body(id: u32) -> u32;
}

#[stampede_cached(ttl = "5m", batch = nosuch)]
async fn batch_of_no_argument(ids: &[u64]) -> std::collections::HashMap<u64, u64> {
    ids.iter().map(|id| (*id, 1)).collect()
}

#[stampede_cached(ttl = "5m", batch = id)]
async fn batch_of_no_list(id: u64) -> std::collections::HashMap<u64, u64> {
    [(id, 1)].into()
}

async fn callers() {
    let _: u32 = constant(1);
    let _: &str = borrowed_return("text").await;
    NotAFunction.mutable_self().await;
}

fn main() {}
