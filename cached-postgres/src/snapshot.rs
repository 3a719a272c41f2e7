//! A `pg_snapshot`: the set of transactions that had ended at some moment.

use std::fmt;

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Snapshot {
    /// No transaction from this one on had ended.
    xmax: u64,
    /// The earlier ones that were still running, in order.
    running: Vec<u64>,
}

impl Snapshot {
    /// Whether it sees every transaction that `other` does.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let is_unseen = |xid: &u64| *xid >= other.xmax || other.running.contains(xid);
        other.xmax <= self.xmax && self.running.iter().all(is_unseen)
    }

    /// Reads `xmin:xmax:running,..`, and takes only what PostgreSQL would take back.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (xmax, running) = text.split_once(':')?.1.split_once(':')?;
        let xmax: u64 = xmax.parse().ok()?;
        let running = running.split_terminator(',').map(|xid| xid.parse().ok());
        let running: Vec<u64> = running.collect::<Option<_>>()?;
        let all = [0].iter().chain(&running).chain([&xmax]);
        (all.is_sorted_by(|a, b| a < b)).then_some(Self { xmax, running })
    }
}

impl TryFrom<String> for Snapshot {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("not a snapshot")
    }
}

/// Only digits and punctuation, so it is safe in SQL.
impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let xmin = self.running.first().unwrap_or(&self.xmax);
        let running: Vec<_> = self.running.iter().map(u64::to_string).collect();
        write!(f, "{xmin}:{}:{}", self.xmax, running.join(","))
    }
}
