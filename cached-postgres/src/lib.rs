//! Invalidates what was read from a PostgreSQL table at each committed write, whoever made it.
//!
//! Run [`SCHEMA`] in a migration, and then `SELECT stampede.watch('products', 'id')` for each table.
//! Tag cached functions with [`row`] or [`table`], and start a [`Feed`] in each process.
//! `docs/guide/postgres.md` is the guide.
#![forbid(unsafe_code)]

mod cursor;
mod database;
mod diagnosis;
mod failure;
mod feed;
mod follower;
mod health;
mod snapshot;
mod tags;
mod tls;
mod url;

#[doc(hidden)]
pub use diagnosis::{Diagnosis, diagnose};
pub use feed::Feed;

use std::fmt::Display;

/// The SQL that creates the schema `stampede`, with the functions `watch` and `unwatch`.
///
/// It is one statement. It can be run again, and over the schema of an earlier release.
/// `stampede postgres schema` prints it.
pub const SCHEMA: &str = include_str!("schema.sql");

/// A tag that is invalidated when a row that had or now has `value` in `column` is inserted, changed
/// or deleted.
///
/// `table` is named as for [`table`]. `value` is an integer, a text or a uuid, or `"NULL"`. If the
/// column is not watched, the tag is invalidated at any change to the table.
pub fn row(table: &str, column: &str, value: impl Display) -> String {
    let (table, column) = (tags::table_name(table), tags::name(column));
    health::Feeds::current().note_use(&table, Some(&column));
    tags::row(&table, &column, &value.to_string())
}

/// A tag that is invalidated at any change to a table.
///
/// `name` is `"products"`, or `"billing.invoices"` with a schema. Quotes and letter case do not
/// matter. Naming a table that is not watched is logged as an error, and shown by `health()`.
pub fn table(name: &str) -> String {
    let name = tags::table_name(name);
    health::Feeds::current().note_use(&name, None);
    tags::table(&name)
}
