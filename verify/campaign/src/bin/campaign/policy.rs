//! The options of the cached functions, which the workers use and the checker holds them to.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Above the default, so that the checker's margin for scheduling fits well inside it.
pub const TIMEOUT: Duration = ms(400);
pub const LEASE: Duration = ms(1000);
pub const JITTER: f64 = 0.2;
pub const TAGS: u32 = 8;
pub const WORKERS: usize = 6;
/// The `Origin`'s limit in a process, and each one's share of its limit in the fleet.
pub const MAX_LOADS: usize = 4;
pub const SHARE: usize = 3;
pub const MERGE: usize = 40;
/// The setting, and how far the replica really is behind.
pub const REPLICA_LAG: Duration = ms(2000);
pub const REPLICA_DELAY: Duration = ms(1500);
pub const STALE_IF_INVALIDATED: Duration = ms(600);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Function {
    /// `"lock"` with a short ttl, which makes most of the commits.
    Plain,
    Xfetch,
    Swr,
    /// `"lock"` with a ttl so long that a missed invalidation shows.
    Lasting,
    /// A batch that has more rows than room.
    Batch,
    /// Not distributed.
    Local,
    /// Keeps nothing in memory, so every call asks Redis.
    Direct,
    /// Its values are large enough to travel on a connection of their own.
    Large,
    /// A merged batch. Only a burst asks for most of its rows.
    Merged,
    /// Reads the replica.
    Lagging,
    /// The same, and not distributed.
    Nearby,
    /// Reads the replica, unless it was just invalidated.
    Routed,
    /// Has `stale_if_invalidated`.
    Board,
    // The rest are made from others, as `Key::recipe` says.
    /// Learns its tag late.
    List,
    /// Refreshes in the background.
    Page,
    /// Inline, and not distributed.
    View,
    /// A merged batch, whose ids share their dependencies.
    Shelf,
    /// Inline, with so many late tags that they widen.
    Summary,
    /// Made from what was read from the replica, and from a board.
    Digest,
}

/// Which copy of the source a body reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reads {
    Primary,
    Replica,
    /// As `just_invalidated()` says.
    Either,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tagging {
    None,
    /// By the option `tags`.
    Early,
    /// By `depends_on`.
    Late,
}

pub struct Policy {
    pub name: &'static str,
    pub ttl: Duration,
    pub stale: Duration,
    pub capacity: usize,
    pub rows: u32,
    pub tagging: Tagging,
}

impl Function {
    pub const ALL: [Self; 19] = [
        Self::Plain,
        Self::Xfetch,
        Self::Swr,
        Self::Lasting,
        Self::Batch,
        Self::Local,
        Self::Direct,
        Self::Large,
        Self::Merged,
        Self::Lagging,
        Self::Nearby,
        Self::Routed,
        Self::Board,
        Self::List,
        Self::Page,
        Self::View,
        Self::Shelf,
        Self::Summary,
        Self::Digest,
    ];

    pub const fn policy(self) -> Policy {
        use Tagging::{Early, Late, None};
        let (name, ttl, stale, capacity, rows, tagging) = match self {
            Self::Plain => ("plain", 300, 0, 1000, 64, None),
            Self::Xfetch => ("xfetch", 500, 0, 1000, 12, None),
            Self::Swr => ("swr", 400, 600, 1000, 16, Early),
            Self::Lasting => ("lasting", 20_000, 0, 1000, 48, Early),
            Self::Batch => ("batch", 1500, 0, 40, 48, Early),
            Self::Local => ("local", 20_000, 0, 1000, 24, Early),
            Self::Direct => ("direct", 5000, 0, 0, 12, None),
            Self::Large => ("large", 3000, 0, 1000, 3, None),
            Self::Merged => ("merged", 4000, 0, 1000, 400, None),
            Self::Lagging => ("lagging", 20_000, 0, 1000, 8, Early),
            Self::Nearby => ("nearby", 20_000, 0, 1000, 8, Early),
            Self::Routed => ("routed", 20_000, 0, 1000, 8, Early),
            Self::Board => ("board", 20_000, 0, 1000, 8, Early),
            Self::List => ("list", 20_000, 0, 1000, 12, Late),
            Self::Page => ("page", 1500, 18_000, 1000, 12, None),
            Self::View => ("view", 20_000, 0, 1000, 12, None),
            Self::Shelf => ("shelf", 20_000, 0, 6, 12, None),
            Self::Summary => ("summary", 20_000, 0, 1000, 2, Late),
            Self::Digest => ("digest", 20_000, 0, 1000, 8, None),
        };
        Policy {
            name,
            ttl: ms(ttl),
            stale: ms(stale),
            capacity,
            rows,
            tagging,
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|f| f.policy().name == name)
    }

    pub fn is_distributed(self) -> bool {
        !matches!(self, Self::Local | Self::View | Self::Nearby)
    }

    pub fn reads(self) -> Reads {
        match self {
            Self::Lagging | Self::Nearby => Reads::Replica,
            Self::Routed => Reads::Either,
            _ => Reads::Primary,
        }
    }

    pub fn is_batch(self) -> bool {
        self == Self::Batch || self.is_merged()
    }

    pub fn is_merged(self) -> bool {
        matches!(self, Self::Merged | Self::Shelf)
    }

    pub fn has_origin(self) -> bool {
        self.is_merged() || self == Self::List
    }

    pub fn is_nested(self) -> bool {
        !Key(self, 0).recipe().is_empty()
    }

    pub fn keys(self) -> impl Iterator<Item = Key> {
        (0..self.policy().rows).map(move |row| Key(self, row))
    }
}

/// A function and its argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key(pub Function, pub u32);

impl Key {
    const PREFIX: &str = "stampede:v1:";

    pub fn in_redis(self) -> String {
        format!("{}{}({})", Self::PREFIX, self.0.policy().name, self.1)
    }

    pub fn from_redis(name: &str) -> Option<Self> {
        let (function, row) = name.strip_prefix(Self::PREFIX)?.split_once('(')?;
        let row = row.strip_suffix(')')?.parse().ok()?;
        Some(Self(Function::named(function)?, row))
    }

    /// A late tag differs from those of the values that its own is made from.
    pub fn tag(self) -> Option<u32> {
        match self.0.policy().tagging {
            Tagging::None => None,
            Tagging::Early => Some(self.1 % TAGS),
            Tagging::Late => Some((self.1 + 1) % TAGS),
        }
    }

    /// The keys that a plain call of this one asks for.
    pub fn with_company(self) -> Vec<Key> {
        let count = if self.0 == Function::Batch { 4 } else { 1 };
        let row = |n: u32| (self.1 + n * 5) % self.0.policy().rows;
        (0..count).map(|n| Key(self.0, row(n))).collect()
    }

    /// The calls that its body makes.
    pub fn recipe(self) -> Vec<Key> {
        use Function::*;
        let functions: &[_] = match self.0 {
            List => &[Lasting, Local],
            Page => &[List, Batch],
            View => &[Page, Merged],
            Shelf => &[View, Direct],
            Summary => &[Xfetch, Swr],
            Digest => &[Lagging, Nearby, Board],
            _ => &[],
        };
        functions.iter().map(|&inner| Key(inner, self.1)).collect()
    }
}

/// What a change applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Key(Key),
    Function(Function),
    Tag(u32),
}

impl Target {
    pub fn keys(self) -> Vec<Key> {
        match self {
            Self::Key(key) => vec![key],
            Self::Function(function) => function.keys().collect(),
            Self::Tag(tag) => {
                let keys = Function::ALL.into_iter().flat_map(Function::keys);
                keys.filter(|key| key.tag() == Some(tag)).collect()
            }
        }
    }
}
