//! The settings of a process.

use std::env::{self, VarError};
use std::fmt;
use std::time::Duration;

use cached_redis::{Credentials, Provider, read_password};

use super::Process;
use crate::base::policy::replica_lag_from_env;
use crate::base::{Error, OnDrop};
use crate::env::Env;
use crate::tier::{Settings, Tier};

/// Process-wide settings, installed once at start-up. Caches in one process need none.
///
/// ```no_run
/// # use cached_runtime::Config;
/// # async fn start() -> Result<(), cached_runtime::Error> {
/// Config::new().redis("redis://127.0.0.1:6379").prefix("shop").install().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
#[must_use = "a `Config` has no effect until it is installed"]
pub struct Config {
    pub(crate) redis: Settings,
    disabled: bool,
}

impl Config {
    /// The defaults, with no Redis.
    pub fn new() -> Self {
        Self::default()
    }

    /// The defaults, changed by these variables. An empty one counts as unset.
    ///
    /// | variable | sets |
    /// |---|---|
    /// | `STAMPEDE_REDIS_URL` | [`redis`](Self::redis) |
    /// | `STAMPEDE_PREFIX` | [`prefix`](Self::prefix) |
    /// | `STAMPEDE_REDIS_PASSWORD_FILE` | A file with the password of the URL's user, which is read at each connect. |
    /// | `STAMPEDE_REDIS_CA_FILE` | [`tls_ca`](Self::tls_ca) |
    /// | `STAMPEDE_REDIS_CERT_FILE`, `STAMPEDE_REDIS_KEY_FILE` | [`tls_identity`](Self::tls_identity) |
    /// | `STAMPEDE_REDIS_SERVER_NAME` | [`tls_server_name`](Self::tls_server_name) |
    /// | `STAMPEDE_REPLICA_LAG` | [`replica_lag`](Self::replica_lag), such as `2s`, `500ms` or `0` |
    /// | `STAMPEDE_DISABLED` | [`disabled`](Self::disabled) |
    ///
    /// # Errors
    /// [`Error::Config`] for a variable that cannot be understood, or a file that cannot be read.
    pub fn from_env() -> Result<Self, Error> {
        let mut config = Self::new();
        let connection = &mut config.redis.connection;
        connection.url = variable("STAMPEDE_REDIS_URL")?;
        config.redis.prefix = variable("STAMPEDE_PREFIX")?.unwrap_or(config.redis.prefix);
        connection.tls_ca = file("STAMPEDE_REDIS_CA_FILE")?;
        connection.tls_identity = match (
            file("STAMPEDE_REDIS_CERT_FILE")?,
            file("STAMPEDE_REDIS_KEY_FILE")?,
        ) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => {
                let fix =
                    "set both STAMPEDE_REDIS_CERT_FILE and STAMPEDE_REDIS_KEY_FILE, or neither";
                return Err(Error::Config(fix.into()));
            }
        };
        connection.tls_server_name = variable("STAMPEDE_REDIS_SERVER_NAME")?;
        connection.password_file = variable("STAMPEDE_REDIS_PASSWORD_FILE")?.map(Into::into);
        if let Some(path) = &connection.password_file {
            read_password(path).map_err(Error::Config)?;
        }
        if let Some(lag) = replica_lag_from_env().map_err(Error::Config)? {
            config.redis.replica_lag = lag;
        }
        let disabled = variable("STAMPEDE_DISABLED")?.map(|text| text.trim().to_lowercase());
        config.disabled = match disabled.as_deref() {
            None | Some("0" | "false" | "no" | "off") => false,
            Some("1" | "true" | "yes" | "on") => true,
            Some(other) => {
                let fix = "use 1 or true to disable caching, and 0 or false to keep it";
                return Err(Error::Config(format!(
                    "STAMPEDE_DISABLED is {other:?}; {fix}"
                )));
            }
        };
        Ok(config)
    }

    /// The Redis that the fleet shares. Needs the `redis` feature, and `redis-tls` for TLS.
    ///
    /// | server | URL |
    /// |---|---|
    /// | Standalone | `redis://[user:password@]host[:port][/db]` |
    /// | Cluster | `redis://host[:port][,host[:port]..]`, with any of its nodes |
    /// | Sentinel | `redis+sentinel://[user:password@]host[:port][,..]/master[/db]`, and for the sentinels' own login `?sentinel_username=..&sentinel_password=..` |
    /// | With TLS | `rediss://` or `rediss+sentinel://` |
    pub fn redis(mut self, url: impl Into<String>) -> Self {
        self.redis.connection.url = Some(url.into());
        self
    }

    /// What every Redis key starts with. The processes with one Redis and one prefix are one fleet, so
    /// give staging its own. The default is `"stampede"`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.redis.prefix = prefix.into();
        self
    }

    /// The most that a slow or silent Redis may cost a call. The default is 250 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.redis.connection.timeout = timeout;
        self
    }

    /// How long a value in memory may outlive an invalidation that this process has missed for good,
    /// as when Redis comes back empty. The default is a minute.
    ///
    /// Each value from before such a gap expires at a random moment of this window, so a longer one
    /// spreads the reloads further. A value that Redis still holds costs no load.
    pub fn gap_window(mut self, window: Duration) -> Self {
        self.redis.gap_window = window;
        self
    }

    /// How far behind a write the replicas that loads read may be. The default is 5 s, also with no
    /// `Config`, and zero turns this off. The option `replica_lag` sets it for one function.
    ///
    /// A load that begins within this time of an invalidation may read the old row again. So its
    /// value, and what is made from that, expires when the time is over. That costs one more load,
    /// and only for keys that were read meanwhile. To serve no old value at all, see
    /// [`just_invalidated`](crate::just_invalidated).
    pub fn replica_lag(mut self, lag: Duration) -> Self {
        self.redis.replica_lag = lag;
        self
    }

    /// The most bytes of an encoded value that are written to Redis or read from it. The default is
    /// 16 MiB.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.redis.max_value_size = bytes;
        self
    }

    /// The deepest nesting of a value that is written to Redis or read from it. The default is 128
    /// and the most is 1,024, though several hundred levels can overflow a thread's stack.
    pub fn max_value_depth(mut self, levels: usize) -> Self {
        self.redis.max_value_depth = levels;
        self
    }

    /// Trusts these PEM certificates for TLS, in place of the system's: authorities, or a server's
    /// own self-signed certificate.
    pub fn tls_ca(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.redis.connection.tls_ca = Some(pem.into());
        self
    }

    /// Shows this PEM certificate chain to a server that asks for one, as Redis does by default.
    pub fn tls_identity(
        mut self,
        certificate_pem: impl Into<Vec<u8>>,
        key_pem: impl Into<Vec<u8>>,
    ) -> Self {
        self.redis.connection.tls_identity = Some((certificate_pem.into(), key_pem.into()));
        self
    }

    /// The name that every server's certificate must have. By default it may have the node's host, or
    /// else one of the URL's.
    pub fn tls_server_name(mut self, name: impl Into<String>) -> Self {
        self.redis.connection.tls_server_name = Some(name.into());
        self
    }

    /// Gives the login in place of the URL or the password file. It is asked before each connect, and
    /// again before [`Credentials::valid_for`] ends.
    ///
    /// It runs on a thread of the library's, in a tokio runtime, and has ten seconds. If it fails, its
    /// error is logged and it is asked again. Sentinels keep the login that the URL gives them.
    ///
    /// ```no_run
    /// # use cached_runtime::{Config, Credentials};
    /// # use std::time::Duration;
    /// # async fn token() -> std::io::Result<String> { Ok(String::new()) }
    /// let config = Config::new().redis("redis://127.0.0.1:6379").credentials(|| async {
    ///     Ok(Credentials::new("app", token().await?).valid_for(Duration::from_secs(900)))
    /// });
    /// ```
    pub fn credentials<F>(mut self, ask: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, Box<dyn std::error::Error + Send + Sync>>>
            + Send
            + 'static,
    {
        self.redis.connection.credentials = Some(Provider::new(ask));
        self
    }

    /// Turns every function [`off`](crate::Override::off) in this process, for good. No value is
    /// served or kept, while limits, timeouts, fallbacks and invalidations still apply.
    pub fn disabled(mut self, disabled: bool) -> Self {
        self.disabled = disabled;
        self
    }

    /// Applies the settings, and makes a first attempt to reach Redis. If Redis is down or cannot work
    /// this still succeeds: [`health`](crate::health) says why, and a thread keeps trying.
    ///
    /// With Redis, it sends the invalidations that were made before, and drops the values that were
    /// loaded before. A program that forks installs afterwards, in each child.
    ///
    /// # Errors
    /// [`Error::Config`] for a bad URL or setting; for a login, rights or a database number that
    /// Redis refuses; or if a `Config` is already installed.
    pub async fn install(self) -> Result<(), Error> {
        let process = Process::current();
        let installed =
            || Error::Config("a `Config` is already installed; install one, at start-up".into());
        if process.env.installed.get().is_some() {
            return Err(installed());
        }
        self.redis.check()?;
        let (env, tier) = (&process.env, self.connect(&process).await?);
        // Before any call can read from Redis what was invalidated here.
        send_unsent(env, tier.as_deref()).await;
        env.installed.set(tier).map_err(|_| installed())?;
        env.replica_lag.get_or_init(|| self.redis.replica_lag);
        // What is in memory was loaded while no other process's invalidation could be heard.
        if self.disabled || env.tier().is_some() {
            process.start_afresh(self.disabled);
        }
        send_unsent(env, env.tier()).await;
        process.share_origins();
        Ok(())
    }

    #[cfg_attr(not(feature = "redis"), allow(unused_variables))]
    async fn connect(&self, process: &Process) -> Result<Option<Box<dyn Tier>>, Error> {
        if self.redis.connection.url.is_none() {
            return Ok(None);
        }
        if let Some(warning) = self.redis.prefix_warning() {
            tracing::warn!("{warning}");
        }
        #[cfg(feature = "redis")]
        return Ok(Some(Box::new(
            crate::redis::RedisTier::join(
                &self.redis,
                process.env.listener(),
                &process.env.trusted_until,
            )
            .await?,
        )));
        #[cfg(not(feature = "redis"))]
        Err(Error::Config("a Redis URL is set, but the `redis` feature of stampede-cached is off; turn it on in Cargo.toml".into()))
    }
}

/// Tells the fleet of the invalidations that were made before `install`. The tier replays what fails.
async fn send_unsent(env: &Env, tier: Option<&dyn Tier>) {
    let notices = env.unsent.lock().take();
    if let Some(tier) = tier {
        // If `install` is given up, its tier goes, and the next one must send them.
        let put_back = OnDrop::new(|| notices.iter().for_each(|it| env.unsent.lock().add(it)));
        let _ = tier.invalidate(notices.clone(), &|_| ()).await;
        put_back.cancel();
    }
}

fn variable(name: &str) -> Result<Option<String>, Error> {
    match env::var(name) {
        Ok(text) => Ok(Some(text).filter(|text| !text.is_empty())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(Error::Config(format!("{name} is not UTF-8"))),
    }
}

/// The contents of the file that a variable names.
fn file(name: &str) -> Result<Option<Vec<u8>>, Error> {
    let read = |path: String| {
        // The variable may hold a key by mistake.
        let shown = if path.contains("-----") || path.len() > 150 {
            "the file; give its path, not its contents".into()
        } else {
            format!("{path:?}")
        };
        std::fs::read(&path).map_err(|e| Error::Config(format!("{name}: cannot read {shown}: {e}")))
    };
    variable(name)?.map(read).transpose()
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let connection = &self.redis.connection;
        f.debug_struct("Config")
            // A URL may hold a password.
            .field("redis", &connection.url.is_some())
            .field("prefix", &self.redis.prefix)
            .field("timeout", &connection.timeout)
            .field("gap_window", &self.redis.gap_window)
            .field("replica_lag", &self.redis.replica_lag)
            .field("max_value_size", &self.redis.max_value_size)
            .field("max_value_depth", &self.redis.max_value_depth)
            .field("tls_ca", &connection.tls_ca.is_some())
            .field("tls_identity", &connection.tls_identity.is_some())
            .field("tls_server_name", &connection.tls_server_name)
            .field("credentials", &connection.credentials.is_some())
            .field("password_file", &connection.password_file.is_some())
            .field("disabled", &self.disabled)
            .finish()
    }
}
