//! What tells one call from another, and what the attribute learns from types.
//! `fleet` needs Redis, and `time_with_a_pool` PostgreSQL.

mod by_name;
#[cfg(feature = "redis")]
mod fleet;
mod signatures;
mod support;
mod time_with_a_pool;
mod variants;
