//! Options that one kind of function cannot have. Each gives one error, with the fix.

use std::collections::HashMap;
use std::time::Duration;

use stampede_cached::{Origin, stampede_cached};

static DB: Origin = Origin::new("db", 8);

struct Own;

#[stampede_cached(ttl = "5m", fallback = (), load_timeout = "1s")]
fn synchronous_with_load_timeout() {}

#[stampede_cached(ttl = "5m", origin = DB)]
fn synchronous_with_origin() {}

#[stampede_cached(ttl = "5m", batch = ids, merge = 100)]
fn synchronous_with_merge(ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().map(|id| (*id, 1)).collect()
}

#[stampede_cached(ttl = "5m", inline = false)]
fn synchronous_in_a_task() {}

#[stampede_cached(ttl = "5m", not_send, inline = false)]
async fn not_send_in_a_task() {}

#[stampede_cached(ttl = "5m", batch = ids, merge = 100, inline)]
async fn merge_with_inline(ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().map(|id| (*id, 1)).collect()
}

#[stampede_cached(ttl = "5m", batch = ids, merge = 100)]
async fn merge_with_an_error_that_cannot_be_copied(ids: &[u64]) -> Result<HashMap<u64, u64>, Own> {
    Ok(ids.iter().map(|id| (*id, 1)).collect())
}

#[stampede_cached(ttl = "5m", error = "unshared", error_ttl = "1s")]
async fn unshared_with_error_ttl() -> anyhow::Result<()> {
    Ok(())
}

#[stampede_cached(ttl = "5m", error = "copied")]
async fn unknown_word_for_error() -> anyhow::Result<()> {
    Ok(())
}

#[stampede_cached(ttl = "5m", error = "unshared")]
async fn unshared_without_a_result() {}

#[stampede_cached(ttl = _ttl, strategy = "swr")]
async fn swr_with_a_ttl_for_each_call(_ttl: Duration) {}

#[stampede_cached(ttl = "5m", stale = _stale)]
async fn stale_for_each_call(_stale: Duration) {}

#[stampede_cached(ttl = _seconds)]
async fn ttl_argument_is_no_duration(_seconds: u64) {}

#[stampede_cached(ttl = "5m", batch = ids, inline, skip(log), max_loads = 4)]
async fn mutable_batch_with_max_loads(log: &mut Vec<u64>, ids: &[u64]) -> HashMap<u64, u64> {
    log.extend(ids);
    HashMap::new()
}

#[stampede_cached(ttl = "5m", batch = ids, inline, skip(log), tags = [log.len()])]
async fn mutable_batch_read_by_tags(log: &mut Vec<u64>, ids: &[u64]) -> HashMap<u64, u64> {
    log.extend(ids);
    HashMap::new()
}

#[stampede_cached(ttl = "5m", handle = "quoted_key")]
async fn handle_in_quotes() {}

#[stampede_cached(ttl = "5m", handle = handle_of_the_same_name)]
async fn handle_of_the_same_name() {}

#[stampede_cached(ttl = "5m", error = "shared")]
async fn shared_with_an_error_that_cannot_be_copied() -> Result<(), Own> {
    Ok(())
}

#[stampede_cached(ttl = "5m", error = "shared")]
async fn shared_without_a_result() {}

fn main() {}
