//! What tells one call from another, and what the attribute learns from types. `fleet` needs Redis.

mod by_name;
#[cfg(feature = "redis")]
mod fleet;
mod signatures;
mod support;
mod variants;
