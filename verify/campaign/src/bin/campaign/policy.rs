//! The options of the cached functions, which the workers use and the checker holds them to.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Above the default, so that the checker's margin for scheduling fits well inside it.
pub const TIMEOUT: Duration = ms(400);
pub const LEASE: Duration = ms(1000);
pub const JITTER: f64 = 0.2;
pub const TAGS: u32 = 8;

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
}

pub struct Policy {
    pub name: &'static str,
    pub ttl: Duration,
    pub stale: Duration,
    pub capacity: usize,
    pub rows: u32,
    pub tagged: bool,
}

impl Function {
    pub const ALL: [Self; 7] = [
        Self::Plain,
        Self::Xfetch,
        Self::Swr,
        Self::Lasting,
        Self::Batch,
        Self::Local,
        Self::Direct,
    ];

    pub const fn policy(self) -> Policy {
        let (name, ttl, stale, capacity, rows, tagged) = match self {
            Self::Plain => ("plain", 300, 0, 1000, 64, false),
            Self::Xfetch => ("xfetch", 500, 0, 1000, 12, false),
            Self::Swr => ("swr", 400, 600, 1000, 16, true),
            Self::Lasting => ("lasting", 20_000, 0, 1000, 48, true),
            Self::Batch => ("batch", 1500, 0, 40, 48, true),
            Self::Local => ("local", 20_000, 0, 1000, 24, true),
            Self::Direct => ("direct", 5000, 0, 0, 12, false),
        };
        Policy {
            name,
            ttl: ms(ttl),
            stale: ms(stale),
            capacity,
            rows,
            tagged,
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|f| f.policy().name == name)
    }

    pub fn is_distributed(self) -> bool {
        self != Self::Local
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
                let tagged = Function::ALL.into_iter().filter(|f| f.policy().tagged);
                let keys = tagged.flat_map(Function::keys);
                keys.filter(|key| key.1 % TAGS == tag).collect()
            }
        }
    }
}
