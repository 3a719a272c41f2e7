//! What a test and the members of its fleet tell each other, as lines of JSON.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The environment variable that holds a member's [`Setup`].
pub const SETUP: &str = "FLEET_MEMBER";

/// Starts each [`Event`], to tell it from the test runner's own output.
pub const MARK: &str = "@fleet ";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Setup {
    /// Without one, the member reads its `Config` from `environment`.
    pub url: Option<String>,
    pub ca_file: Option<PathBuf>,
    pub timeout: Option<Duration>,
    pub gap_window: Option<Duration>,
    pub max_value_size: Option<usize>,
    /// Which of the fleet's functions this member serves.
    pub build: usize,
    pub environment: Vec<(String, String)>,
}

/// It names its key, so that a value served for another key is noticed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Product {
    pub key: String,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Failure {
    Down,
    Forbidden,
    Panic,
    Cache(String),
}

impl From<stampede_cached::Error> for Failure {
    fn from(error: stampede_cached::Error) -> Self {
        Self::Cache(format!("{error:?}"))
    }
}

pub type Answer = Result<Product, Failure>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    Call {
        keys: Vec<String>,
        at_once: usize,
    },
    Peek(String),
    Set(String, String),
    Invalidate(String),
    /// Tells how many of them Redis was told of.
    InvalidateEach(Vec<String>),
    InvalidateIf(String, String),
    InvalidateAll,
    InvalidateTag(String),
    Refresh(String),
    Bypass(String),
    Warm(Warming),
    Batch(Vec<String>),
    Stats,
    WallClock,
    /// Calls a distributed function that is not under test; tells whether memory answered.
    Probe(u64),
    /// The same for a function that is not distributed, and so never waits for Redis.
    Marker(u64),
    InvalidateMarker(u64),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Warming {
    pub keys: Vec<String>,
    pub concurrency: usize,
    pub older_than: Option<Duration>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Warmed {
    pub loaded: u64,
    pub already_fresh: u64,
    pub failed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Source {
    Memory,
    Redis,
    Loaded,
    Joined,
    Stale,
    Fallback,
}

/// How one call ended.
#[derive(Debug, Serialize, Deserialize)]
pub struct Served {
    pub result: Result<String, Failure>,
    pub source: Source,
    pub age: Duration,
    pub took: Duration,
}

impl Served {
    #[track_caller]
    pub fn text(&self) -> &str {
        self.result.as_ref().expect("the call failed")
    }

    #[track_caller]
    pub fn how(&self) -> (&str, Source) {
        (self.text(), self.source)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub stale_served: u64,
    pub loads: u64,
    pub coalesced: u64,
    pub bad_entries: u64,
    pub waiters: usize,
    pub active_flights: usize,
}

/// From the test to a member.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Run {
        id: u64,
        op: Op,
    },
    Cancel {
        id: u64,
    },
    EndLoad {
        id: u64,
        after: Duration,
        result: Result<String, Failure>,
    },
}

/// From a member to the test.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    Done { id: u64, reply: Value },
    Load { id: u64, keys: Vec<String> },
    Log(String),
    Panic(String),
}
