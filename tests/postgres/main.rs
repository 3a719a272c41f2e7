//! The feed from PostgreSQL. Needs PostgreSQL, PgBouncer and Redis.

mod checker;
mod connections;
mod fleet;
mod outages;
mod schema;
mod support;
mod writes;
