//! Options that are misspelt, malformed or name nothing. Each gives one error.

use stampede_cached::stampede_cached;

#[stampede_cached(ttl = "5m", jiter = 0.1)]
async fn typo(id: u32) -> u32 {
    id
}

async fn its_callers_still_compile() -> u32 {
    typo(1).invalidate().await.unwrap();
    typo(1).await
}

#[stampede_cached]
async fn no_options() {}

#[stampede_cached(ttl = "5m", colour = "red")]
async fn unknown() {}

#[stampede_cached(ttl = "5m", size = 100)]
async fn option_of_another_crate() {}

#[stampede_cached(ttl = "5m", ttl = "1m")]
async fn repeated() {}

#[stampede_cached(ttl = "5m" jitter = 0.1)]
async fn missing_comma() {}

#[stampede_cached(ttl)]
async fn missing_value() {}

#[stampede_cached(ttl = "5")]
async fn duration_without_unit() {}

#[stampede_cached(ttl = 300)]
async fn duration_as_number() {}

#[stampede_cached(ttl = "5 fortnights")]
async fn duration_with_unknown_unit() {}

#[stampede_cached(ttl = "5m", stale = "-1s")]
async fn negative_duration() {}

#[stampede_cached(ttl = "5m", none_ttl = "")]
async fn empty_duration() {}

#[stampede_cached(ttl = "5m", stale_if_error = "99999999999999999999999 days")]
async fn overflowing_duration() {}

#[stampede_cached(ttl = "0s")]
async fn zero_ttl() {}

#[stampede_cached(ttl = "5m", jitter = "10%")]
async fn number_as_text() {}

#[stampede_cached(ttl = "5m", strategy = xfetch)]
async fn strategy_without_quotes() {}

#[stampede_cached(ttl = "5m", distributed = "yes")]
async fn flag_as_text() {}

#[stampede_cached(ttl = "5m", capacity = -1)]
async fn negative_capacity() {}

#[stampede_cached(ttl = "5m", version = "2")]
async fn version_as_text() {}

#[stampede_cached(ttl = "5m", tags = "products")]
async fn tags_without_brackets() {}

#[stampede_cached(ttl = "5m", skip(nosuch))]
async fn skip_of_no_argument(_db: u32) {}

#[stampede_cached(ttl = "5m", skip(self))]
async fn skip_of_self_in_a_free_function() {}

#[stampede_cached(ttl = "5m", skip = _db)]
async fn skip_with_equals(_db: u32) {}

#[stampede_cached(ttl = "5m", secret(tokn))]
async fn secret_of_no_argument(_token: &str) {}

#[stampede_cached(ttl = "5m", skip(_token), secret(_token))]
async fn secret_that_is_skipped(_token: &str) {}

#[stampede_cached(ttl = "5m", key = _id, secret(_token))]
async fn secret_that_key_leaves_out(_token: &str, _id: u32) {}

#[stampede_cached(ttl = "5m", sync_writes = "by_key")]
async fn option_that_is_always_on_here() {}

#[stampede_cached(ttl = "5m", option = true)]
async fn option_with_another_form_here() {}

#[stampede_cached(ttl = "5m", time_to_idle = "1m")]
async fn idle_by_another_name() {}

#[stampede_cached(ttl = "5m", replica_lag = 5)]
async fn replica_lag_as_number() {}

#[stampede_cached(ttl = "5m", stale_if_invalidated)]
async fn stale_if_invalidated_as_a_flag() {}

fn main() {}
