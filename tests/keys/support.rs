//! Arguments that serialise alike, an origin that counts its loads, and a log.

use std::sync::Mutex;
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

#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    /// Records what this thread logs until the guard drops.
    pub fn capture() -> (Self, impl Sized) {
        // With one subscriber alone, tracing lets a thread that has none switch a call site off.
        let second = tracing::Dispatch::new(tracing_subscriber::registry());
        let log = Self::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone());
        let guard = tracing::subscriber::set_default(subscriber.finish());
        (log, (guard, second))
    }

    pub fn count(&self, text: &str) -> usize {
        let log = self.0.lock().unwrap();
        String::from_utf8_lossy(&log).matches(text).count()
    }
}

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
