//! What `stampede doctor` asks of a database. It changes nothing there.

use cached_runtime::Error;
use serde::Deserialize;

use crate::database::Database;
use crate::snapshot::Snapshot;

/// How a database's schema stands.
#[derive(Deserialize)]
pub struct Diagnosis {
    /// That of the schema.
    pub version: u32,
    /// The name of the fleet's cursor in Redis, if a feed has run since the last crash or failover.
    pub epoch: Option<String>,
    /// The age in seconds of the oldest change that the cursor has not seen, or with none, of any.
    pub waiting: Option<f64>,
    /// The watched tables.
    pub tables: Vec<Watched>,
}

/// A watched table.
#[derive(Deserialize)]
pub struct Watched {
    /// With its schema.
    pub name: String,
    /// The watched ones.
    pub columns: Vec<String>,
    /// What is wrong with it, and the fix.
    pub problem: Option<String>,
}

/// Looks at the database at `url`. `cursor` is the fleet's.
pub async fn diagnose(url: &str, cursor: Option<&str>) -> Result<Diagnosis, Error> {
    let cursor = cursor.and_then(Snapshot::parse);
    Database::new(url)?.since("diagnose", cursor.as_ref()).await
}
