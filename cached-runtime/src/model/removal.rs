//! Why a value leaves memory.

/// The causes that [`Removals`] counts, in its order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Removal {
    Expired,
    Idle,
    Evicted,
    Key,
    Function,
    Tag,
    Dependency,
    Gap,
}

/// How many values have left memory, by cause. The largest count says why a hit ratio is low.
///
/// A value counts once, when it is freed or reloaded, which may be up to a minute after a tag or a
/// dependency was invalidated. One that a refresh replaces while it is still fresh does not count. One
/// that `replica_lag` ends counts under the invalidation that came before its load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Removals {
    /// Its `ttl` ended.
    pub expired: u64,
    /// Nobody read it for `idle`.
    pub idle: u64,
    /// It made room for another, within `capacity`.
    pub evicted: u64,
    /// Its key was invalidated or `set`.
    pub key: u64,
    /// Its whole function was invalidated.
    pub function: u64,
    /// One of its `tags` was invalidated.
    pub tag: u64,
    /// A cached value that it was made from was invalidated, or a tag that it `depends_on`.
    pub dependency: u64,
    /// It was ended early, because this process may have missed invalidations.
    pub gap: u64,
}

impl Removals {
    /// Each count with the name of its field.
    pub fn by_cause(&self) -> [(&'static str, u64); 8] {
        [
            ("expired", self.expired),
            ("idle", self.idle),
            ("evicted", self.evicted),
            ("key", self.key),
            ("function", self.function),
            ("tag", self.tag),
            ("dependency", self.dependency),
            ("gap", self.gap),
        ]
    }

    /// Adds counts that are in the order of [`Removal`].
    pub(crate) fn add(&mut self, counts: [u64; 8]) {
        let [expired, idle, evicted, key, function, tag, dependency, gap] = counts;
        self.expired += expired;
        self.idle += idle;
        self.evicted += evicted;
        self.key += key;
        self.function += function;
        self.tag += tag;
        self.dependency += dependency;
        self.gap += gap;
    }
}
