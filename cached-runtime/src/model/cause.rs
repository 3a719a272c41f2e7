/// Why a load runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Miss,
    Refresh,
    Warm,
    /// A read started an early refresh.
    Early,
    /// A read was served a stale value.
    Stale,
    /// The first load outlasted `wait_timeout`.
    Overdue,
    /// A hit is checked against the origin. That opens no flight, and is not counted as a load.
    Verify,
}

#[cfg(feature = "export")]
impl Cause {
    /// Those of loads that are counted, in the order of their discriminants.
    pub(crate) const ALL: [Self; 6] = [
        Self::Miss,
        Self::Refresh,
        Self::Warm,
        Self::Early,
        Self::Stale,
        Self::Overdue,
    ];

    /// Its label in the metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Miss => "miss",
            Self::Refresh => "refresh",
            Self::Warm => "warm",
            Self::Early => "early",
            Self::Stale => "stale",
            Self::Overdue => "overdue",
            Self::Verify => "verify",
        }
    }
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

#[cfg(feature = "export")]
impl LoadResult {
    /// In the order of their discriminants.
    pub(crate) const ALL: [Self; 5] = [
        Self::Ok,
        Self::Error,
        Self::Timeout,
        Self::Panic,
        Self::Dropped,
    ];

    /// Its label in the metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Error => "error",
            Self::Timeout => "timeout",
            Self::Panic => "panic",
            Self::Dropped => "dropped",
        }
    }
}
