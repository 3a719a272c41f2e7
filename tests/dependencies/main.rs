//! Guarantee 9: a value is invalidated with what it was made from. Only `fleet` needs a server, Redis.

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
