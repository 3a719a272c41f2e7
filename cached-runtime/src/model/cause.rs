/// Why a load runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Miss,
    Refresh,
    Warm,
    /// A read drew an early refresh.
    Early,
    /// A read was served a stale value.
    Stale,
    /// The first load outlasted `wait_timeout`.
    Overdue,
}

/// How a load ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LoadResult {
    Ok,
    Error,
    Timeout,
    Panic,
    Dropped,
}
