use std::fmt;

/// A failure of the cache itself, as opposed to one of the function that it caches.
///
/// The text of an error holds no key, value or password.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// A caller waited for `wait_timeout`, under `on_timeout = "error"`.
    WaitTimeout,
    /// A load ran for `load_timeout` and was dropped.
    LoadTimeout,
    /// An option or a setting is invalid. The text names the fix.
    Config(String),
    /// An argument's `Serialize` failed, so the call has no key.
    Key(String),
    /// Redis could not be told of a change. The change holds in this process, and is sent again
    /// when Redis is back.
    Redis(String),
    /// The feed cannot reach PostgreSQL. It keeps trying, and misses no write.
    Postgres(String),
}

impl Error {
    pub(crate) fn no_key(function: &str) -> Self {
        Self::Key(format!(
            "the `Serialize` of an argument of `{function}` failed; use `skip(..)` or `key = ..`"
        ))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WaitTimeout => f.write_str("no value arrived within `wait_timeout`"),
            Self::LoadTimeout => f.write_str("the load did not end within `load_timeout`"),
            Self::Config(cause) => write!(f, "invalid cache configuration: {cause}"),
            Self::Key(cause) => write!(f, "no cache key: {cause}"),
            Self::Postgres(cause) => write!(f, "PostgreSQL is unavailable: {cause}"),
            Self::Redis(cause) => write!(f, "Redis is unavailable: {cause}"),
        }
    }
}

impl std::error::Error for Error {}
