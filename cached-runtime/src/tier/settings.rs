use std::time::Duration;

use crate::base::Error;
use crate::base::policy::REPLICA_LAG;

/// What a `Config` says of Redis.
#[derive(Clone)]
pub struct Settings {
    /// How to reach it.
    pub connection: cached_redis::Settings,
    /// What every key starts with.
    pub prefix: String,
    /// The most bytes of an encoded value.
    pub max_value_size: usize,
    pub(crate) max_value_depth: usize,
    pub(crate) gap_window: Duration,
    pub(crate) replica_lag: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            connection: cached_redis::Settings::default(),
            prefix: "stampede".into(),
            max_value_size: 16 << 20,
            max_value_depth: 128,
            gap_window: Duration::from_secs(60),
            replica_lag: *REPLICA_LAG,
        }
    }
}

impl Settings {
    /// What is probably wrong with the prefix. Trimming it would split a fleet that runs with it.
    pub fn prefix_warning(&self) -> Option<String> {
        let (prefix, trimmed) = (&self.prefix, self.prefix.trim());
        (prefix != trimmed).then(|| {
            format!(
                "the prefix {prefix:?} starts or ends with a space or a newline, so its fleet shares nothing with that of {trimmed:?}; remove that whitespace from STAMPEDE_PREFIX or `prefix`"
            )
        })
    }

    /// Fails for a setting that is out of range.
    pub fn check(&self) -> Result<(), Error> {
        let timeout = self.connection.timeout;
        let fix = if self.prefix.is_empty() {
            "`prefix` is empty; give one, such as the service's name"
        } else if timeout.is_zero() || timeout > Duration::from_secs(3600) {
            "`timeout` must be longer than zero, and an hour at most"
        } else if self.gap_window > Duration::from_secs(24 * 3600) {
            "`gap_window` must be a day at most"
        } else if self.max_value_size == 0 || self.max_value_depth == 0 {
            "`max_value_size` and `max_value_depth` must be 1 or more"
        } else if self.max_value_depth > 1024 {
            "`max_value_depth` must be 1024 at most, since a deeper value could overflow the stack"
        } else {
            return Ok(());
        };
        Err(Error::Config(fix.into()))
    }
}
