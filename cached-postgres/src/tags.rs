//! The text of tags. Readers and the feed both come through here, so two spellings of one thing meet.
//! Two things that share a spelling only cost each other loads.
//!
//! | tag, with `|` for U+001F | is invalidated by |
//! |---|---|
//! | `\|products\|` | Any change to the table. |
//! | `\|products\|id\|=7` | A change to a row with that value. |
//! | `\|products\|id\|` | A change whose values of that column are not known. |
//!
//! The runtime gives the third to each value that has the second, and widens too many tags of one
//! table to that table. Values in Redis hold these tags, so their text is a stored format.

use std::collections::BTreeSet;

use serde::Deserialize;

/// Ends each part of a tag, and a column's name in the outbox.
const MARK: char = '\x1f';

/// A watched table, as the schema's functions describe it.
#[derive(Deserialize)]
pub(crate) struct Table {
    names: Vec<String>,
    /// Those that were given to `watch`.
    columns: Vec<String>,
    /// Those whose values the outbox does not hold.
    other_columns: Vec<String>,
    /// From `stampede.status`: what is wrong with it, and the fix.
    pub(crate) problem: Option<String>,
    /// From `stampede.changes`: columns with their values, or `None` for the whole table.
    changes: Option<Vec<String>>,
}

impl Table {
    /// Each name that its tags may have.
    pub(crate) fn names(&self) -> BTreeSet<String> {
        self.names.iter().map(|name| table_name(name)).collect()
    }

    pub(crate) fn all_columns(&self) -> impl Iterator<Item = String> {
        (self.columns.iter().chain(&self.other_columns)).map(|column| name(column))
    }

    /// The tags that its changes invalidate.
    pub(crate) fn changed_tags(&self) -> Vec<String> {
        let unlisted: Vec<_> = match self.changes {
            Some(_) => self.other_columns.iter().map(|it| name(it)).collect(),
            None => self.all_columns().collect(),
        };
        let mut tags = Vec::new();
        for relation in &self.names() {
            tags.push(table(relation));
            tags.extend(unlisted.iter().map(|name| column(relation, name)));
            let changes = self.changes.iter().flatten();
            let values = changes.filter_map(|change| change.split_once(MARK));
            tags.extend(values.map(|(column, value)| row(relation, &name(column), value)));
        }
        tags
    }
}

/// One spelling for an identifier.
pub(crate) fn name(identifier: &str) -> String {
    identifier.replace(['"', MARK], "").to_lowercase()
}

pub(crate) fn table_name(identifier: &str) -> String {
    let name = name(identifier);
    name.strip_prefix("public.").unwrap_or(&name).to_owned()
}

pub(crate) fn table(table: &str) -> String {
    format!("{MARK}{table}{MARK}")
}

pub(crate) fn column(table: &str, column: &str) -> String {
    format!("{MARK}{table}{MARK}{column}{MARK}")
}

pub(crate) fn row(table: &str, column: &str, value: &str) -> String {
    format!("{MARK}{table}{MARK}{column}{MARK}={}", canonical(value))
}

/// One spelling for all that PostgreSQL reads as the same uuid or integer.
fn canonical(value: &str) -> String {
    let digits = value.replace(['-', '{', '}'], "");
    if digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        digits.to_ascii_lowercase()
    } else if let Ok(integer) = value.trim().parse::<i64>() {
        integer.to_string()
    } else if value.eq_ignore_ascii_case("null") {
        // As the triggers write it.
        String::new()
    } else {
        value.into()
    }
}
