//! `batch`: each id is cached on its own, and the body gets only those that are needed.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::support::*;

type Rows = Result<HashMap<u64, u32>, Failure>;

/// Ids from here up have no row.
const ABSENT: u64 = 1000;

/// An origin that records the ids of each query. A row's value is the number of its query.
#[derive(Clone, Copy)]
struct Table {
    origin: Origin,
    queries: &'static Mutex<Vec<Vec<u64>>>,
}

impl Table {
    fn new() -> Self {
        Self {
            origin: Origin::taking(ms(50)),
            queries: Box::leak(Box::default()),
        }
    }

    async fn select(self, ids: &[u64]) -> Rows {
        let mut sorted = ids.to_vec();
        sorted.sort_unstable();
        self.queries.lock().unwrap().push(sorted);
        let query = self.origin.read().await?;
        Ok(ids
            .iter()
            .filter(|id| **id < ABSENT)
            .map(|id| (*id, query))
            .collect())
    }

    fn queries(self) -> Vec<Vec<u64>> {
        self.queries.lock().unwrap().clone()
    }
}

/// Defines `$name(table, ids)`, which selects from the table under the given options.
macro_rules! batched {
    ($name:ident, $($options:tt)*) => {
        #[stampede_cached($($options)*, batch = ids, skip(table))]
        async fn $name(table: Table, ids: &[u64]) -> Result<HashMap<u64, u32>, Failure> {
            table.select(ids).await
        }
    };
}

fn rows<const N: usize>(pairs: [(u64, u32); N]) -> Rows {
    Ok(pairs.into())
}

batched!(get, ttl = "1m", none_ttl = "5s", tags = ["rows"]);

// After `batched!`, which they use.
mod extra_ids;
mod options;
mod sharing;
