//! Types that lack what caching needs. Each error points at the type and says what to write.

use std::collections::HashSet;

use stampede_cached::stampede_cached;

#[derive(Clone)]
struct Pool;

#[derive(serde::Serialize)]
struct Unique;

#[derive(Debug, thiserror::Error)]
enum DbError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

#[stampede_cached(ttl = "5m")]
async fn argument_is_not_serialize(pool: &Pool, id: u32) -> u32 {
    let _ = pool;
    id
}

#[stampede_cached(ttl = "5m", key = pool)]
async fn key_is_not_serialize(pool: Pool) {
    drop(pool);
}

#[stampede_cached(ttl = "5m")]
async fn argument_is_a_hash_set(ids: &HashSet<u32>) -> usize {
    ids.len()
}

#[stampede_cached(ttl = "5m")]
async fn borrowed_argument_is_not_clone(_unique: &Unique) {}

#[stampede_cached(ttl = "5m")]
async fn argument_holds_a_borrow(names: Vec<&str>) -> usize {
    names.len()
}

#[stampede_cached(ttl = "5m")]
async fn value_is_not_clone() -> Result<Unique, String> {
    Ok(Unique)
}

#[stampede_cached(ttl = "5m", error_ttl = "1s")]
async fn error_is_not_clone() -> Result<u32, DbError> {
    Ok(1)
}

#[stampede_cached(ttl = "5m")]
async fn error_is_not_send() -> Result<u32, Box<dyn std::error::Error>> {
    Ok(1)
}

#[stampede_cached(ttl = "5m", distributed)]
async fn distributed_value_is_not_serde() -> Pool {
    Pool
}

#[stampede_cached(ttl = "5m", load_timeout = "1s")]
async fn timeout_has_no_error_to_become() -> Result<u32, String> {
    Ok(1)
}

#[stampede_cached(ttl = "5m", on_timeout = "error")]
async fn timeout_has_no_result_to_go_in() -> u32 {
    1
}

#[stampede_cached(ttl = "5m", none_ttl = "5s")]
async fn none_ttl_without_an_option() -> u32 {
    1
}

#[stampede_cached(ttl = "5m", transient = |_| true)]
async fn transient_without_a_result() -> u32 {
    1
}

#[stampede_cached(ttl = "5m", batch = ids)]
async fn batch_returns_no_map(ids: &[u64]) -> Vec<u64> {
    ids.to_vec()
}

impl Pool {
    #[stampede_cached(ttl = "5m")]
    async fn self_is_not_serialize(&self) {}
}

impl Unique {
    #[stampede_cached(ttl = "5m")]
    async fn self_is_not_clone(&self) {}
}

async fn not_cached(id: u32) -> u32 {
    id
}

fn warms_a_plain_function() {
    let _ = stampede_cached::warm((0..9).map(not_cached));
}

fn main() {}
