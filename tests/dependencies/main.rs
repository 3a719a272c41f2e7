//! Guarantee 9: a value is invalidated with what it was made from.
//! `fleet` needs Redis, and `writes` PostgreSQL too.

mod by_name;
#[cfg(feature = "redis")]
mod fleet;
mod fronts;
mod loading;
mod provisional;
mod rules;
mod sizes;
mod support;
mod writes;
