//! Arguments that serialise alike, and an origin that counts its loads.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

pub use std::collections::HashMap;
pub use std::sync::Arc;
pub use std::time::Duration;

pub use futures_util::future::join_all;
pub use serde::Serialize;
pub use stampede_cached::testing::isolate;
pub use stampede_cached::{Cache, Error, Source, invalidate_key, stampede_cached};

pub const HOUR: Duration = Duration::from_secs(3600);

/// Every tenant's query has the name `(.page=1)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Query {
    #[serde(skip)]
    pub tenant: u32,
    pub page: u32,
}

pub fn query(tenant: u32) -> Query {
    Query { tenant, page: 1 }
}

#[derive(Default)]
pub struct Table {
    loads: AtomicU32,
    version: AtomicU32,
}

pub type Db = &'static Table;

/// A tenant, and the version of the table when it was read.
pub type Rows = (u32, u32);

impl Table {
    pub fn new() -> Db {
        Box::leak(Box::default())
    }

    pub fn read(&self, tenant: u32) -> Rows {
        self.loads.fetch_add(1, SeqCst);
        (tenant, self.version.load(SeqCst))
    }

    pub async fn read_slowly(&self, tenant: u32) -> Rows {
        let rows = self.read(tenant);
        tokio::time::sleep(Duration::from_millis(20)).await;
        rows
    }

    pub fn edit(&self) {
        self.version.fetch_add(1, SeqCst);
    }

    pub fn loads(&self) -> u32 {
        self.loads.load(SeqCst)
    }
}

/// The rows of the first so many tenants.
pub fn rows_at(version: u32, tenants: u32) -> Vec<Rows> {
    (0..tenants).map(|tenant| (tenant, version)).collect()
}
