use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use redis::{FromRedisValue, ServerError, Value};

/// Why no connection can even be attempted.
#[derive(Debug)]
pub enum StartError {
    /// A setting is invalid. The text names the fix.
    Settings(String),
    /// The system refused a thread.
    NoThread,
}

/// Why Redis did not answer a command. It holds no key, value or password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The breaker is open, so nothing was sent.
    Down,
    /// Redis owed a reply for a whole timeout.
    Timeout,
    /// The caller's share of the timeout ran out first. Redis may be well.
    Late,
    /// The connections' thread did not run for a whole timeout.
    Stuck,
    /// The connection could not be opened, or has ended.
    Connection(String),
    /// Over `maxmemory`.
    Full,
    /// The server does not take a request of this size.
    TooLarge,
    /// The login or its rights are wrong, which no retry will fix.
    Denied(String),
    /// The application's `credentials`, or its password file, gave no login.
    NoLogin(String),
    /// The server answers but cannot work. The text has the cause and the fix.
    Unfit(String),
    /// The server is not a master, so what it holds may be old.
    Replica,
    /// Any other error.
    Refused(String),
}

impl Fault {
    /// Keeps the server's own words. They may quote the command, so it must hold no key of the
    /// user's and no password.
    pub(super) fn in_full(error: &ServerError) -> Self {
        match (Self::from(error), error.details()) {
            // The probe's own verdict.
            (_, Some(detail)) if error.code() == "UNFIT" => Self::Unfit(detail.into()),
            (Self::Denied(code), Some(detail)) => Self::Denied(format!("{code} {detail}")),
            (Self::Refused(code), Some(detail)) => Self::Refused(format!("{code} {detail}")),
            (fault, _) => fault,
        }
    }

    /// For a reply of the wrong shape.
    pub fn unexpected() -> Self {
        Self::Refused("an unexpected reply".into())
    }

    /// Whether it lasts until somebody changes a setting.
    pub(super) fn needs_a_person(&self) -> bool {
        matches!(self, Self::Denied(_) | Self::Unfit(_))
    }

    /// Whether the two have the same cause, so that only the first needs logging.
    pub fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Refused(a), Self::Refused(b)) => a.split(' ').next() == b.split(' ').next(),
            (Self::Connection(_), Self::Connection(_)) | (Self::NoLogin(_), Self::NoLogin(_)) => {
                true
            }
            _ => self == other,
        }
    }

    /// Whether the server said that another has the key.
    pub fn is_moved(&self) -> bool {
        matches!(self, Self::Refused(reply) if reply.starts_with("MOVED"))
    }

    /// Counts the fault in the metrics.
    pub fn count(&self) {
        let kind = match self {
            Self::Down | Self::Late | Self::TooLarge => return,
            Self::Timeout | Self::Stuck => "timeout",
            Self::Connection(_) | Self::NoLogin(_) => "connection",
            Self::Full => "full",
            Self::Denied(_) | Self::Unfit(_) | Self::Replica | Self::Refused(_) => "refused",
        };
        if let Some((_, count)) = crate::ERRORS.iter().find(|(name, _)| *name == kind) {
            count.fetch_add(1, Relaxed);
        }
    }
}

/// Converts a reply.
pub fn parse<T: FromRedisValue>(reply: Value) -> Result<T, Fault> {
    T::from_redis_value(reply).map_err(|_| Fault::unexpected())
}

impl From<&ServerError> for Fault {
    fn from(error: &ServerError) -> Self {
        match error.code() {
            "OOM" => Self::Full,
            "READONLY" => Self::Replica,
            code @ ("NOPERM" | "NOAUTH" | "WRONGPASS") => Self::Denied(code.into()),
            code => Self::Refused(code.into()),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        #[cfg(feature = "tls")]
        if let Some(cause) = super::tls_errors::explain(&error) {
            return Self::Unfit(cause);
        }
        Self::Connection(error.to_string())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down => f.write_str("there is no working connection"),
            Self::Timeout | Self::Late => f.write_str("it did not answer in time"),
            Self::Stuck => f.write_str("the thread that talks to it was blocked"),
            Self::Connection(cause) => write!(f, "the connection failed: {cause}"),
            Self::Full => f.write_str("it is over maxmemory"),
            Self::TooLarge => f.write_str("it does not take a request of this size"),
            Self::Denied(cause) => write!(f, "it denied access: {cause}"),
            Self::NoLogin(cause) => write!(f, "there is no login for it: {cause}"),
            Self::Unfit(cause) => f.write_str(cause),
            Self::Replica => f.write_str("it is a replica, and only a master will do"),
            Self::Refused(cause) => write!(f, "it answered {cause}"),
        }
    }
}
