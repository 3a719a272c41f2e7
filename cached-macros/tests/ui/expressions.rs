//! Ordinary type errors, in an option or in the body, point at the user's own token.

use stampede_cached::stampede_cached;

const SECONDS: u64 = 300;

#[stampede_cached(ttl = SECONDS)]
async fn ttl_is_no_duration() {}

#[stampede_cached(ttl = "5m", ttl_for = |seconds| *seconds)]
async fn ttl_for_gives_no_duration() -> u64 {
    1
}

#[stampede_cached(ttl = "5m", weigher = str::len)]
async fn weigher_takes_another_type() -> u64 {
    1
}

#[stampede_cached(ttl = "5m", fallback = Ok(0))]
async fn fallback_is_no_value() -> Result<u32, String> {
    Ok(1)
}

#[stampede_cached(ttl = "5m", error = |error| error.len())]
async fn error_gives_another_type() -> Result<u32, String> {
    Ok(1)
}

#[stampede_cached(ttl = "5m", key = nosuch)]
async fn key_names_nothing() {}

#[stampede_cached(ttl = "5m", name = products)]
async fn name_without_quotes() {}

#[stampede_cached(ttl = "5m", tags = [ids])]
async fn tag_is_no_text(ids: Vec<u32>) -> usize {
    ids.len()
}

#[stampede_cached(ttl = "5m")]
async fn body_gives_another_type() -> u32 {
    "one"
}

#[stampede_cached(ttl = "5m")]
async fn length(text: &str) -> usize {
    text.len()
}

async fn operations_are_checked_too() {
    length(1).invalidate().await.unwrap();
    length("text").set("four").await.unwrap();
}

#[stampede_cached(ttl = "5m", key = "user:{id}")]
async fn key_is_a_template(id: u32) -> u32 {
    id
}

#[stampede_cached(ttl = "5m", key = ("user:{id}", page))]
async fn part_of_key_is_a_template(id: u32, page: u32) -> u32 {
    id + page
}

#[stampede_cached(ttl = "5m", key = "u32")]
async fn key_is_a_quoted_type(id: u32) -> u32 {
    id
}

#[stampede_cached(ttl = "5m", key = "id")]
async fn key_is_a_quoted_argument(id: u32) -> u32 {
    id
}

#[stampede_cached(ttl = "5m", key = r#"{ format!("{}", id) }"#)]
async fn key_is_quoted_code(id: u32) -> u32 {
    id
}

#[stampede_cached(ttl = "5m", tags = ["users", "user:{id}"])]
async fn tag_is_a_template(id: u32) -> u32 {
    id
}

fn main() {}
