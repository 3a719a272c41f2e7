use std::time::Duration;

/// How a call was served. See [`Call::detailed`](crate::Call::detailed).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// Where the result came from.
    pub source: Source,
    /// The time since the value's load ended. Zero for an error or a fallback.
    pub age: Duration,
}

/// Where the result of a call came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// A fresh value in this process.
    Memory,
    /// A fresh value in Redis.
    Redis,
    /// A load that this call started.
    Loaded,
    /// A load that another call started, in this process or another.
    Joined,
    /// An old value, under `stale`, `stale_if_error` or `stale_if_invalidated`.
    Stale,
    /// The `fallback` expression.
    Fallback,
}
