//! What tells one call from another, and what the attribute learns from types.
//! `fleet` needs Redis, and `time_with_a_pool` PostgreSQL.

mod blocking;
mod by_name;
#[cfg(feature = "redis")]
mod fleet;
mod signatures;
mod sizes;
mod support;
mod time_with_a_pool;
mod variants;
