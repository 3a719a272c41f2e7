//! The command line. Scripts depend on it, so nothing here is ever renamed or removed.

use std::path::PathBuf;
use std::time::Duration;

use cached_runtime::__protocol::{Rule, Target, is_key};
use cached_runtime::{Config, Error};
use clap::builder::NonEmptyStringValueParser;
use clap::{ArgGroup, Args, Parser, Subcommand};

/// Longer than a service's: a person may be far from Redis, and has no origin to fall back on.
const TIMEOUT: Duration = Duration::from_secs(3);

const EXIT_CODES: &str = "Exit codes: 0 done, 1 not in Redis, 2 bad arguments or settings, \
                          3 a server is unavailable or cannot work, \
                          4 the output cannot be written.";

/// Looks inside the Redis cache of a stampede-cached fleet, and invalidates it.
#[derive(Parser)]
#[command(name = "stampede", version, after_help = EXIT_CODES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// The fleet's Redis [default: $STAMPEDE_REDIS_URL]
    #[arg(long, global = true)]
    url: Option<String>,
    /// The fleet's prefix [default: $STAMPEDE_PREFIX, or "stampede"]
    #[arg(long, global = true)]
    prefix: Option<String>,
    /// PEM certificates to trust for TLS [default: $STAMPEDE_REDIS_CA_FILE, or the system's]
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// List the functions, or the keys of one
    Ls {
        /// A function's name, such as shop::product
        function: Option<String>,
    },
    /// Show a key's value, age, time left and load time
    Get {
        /// A key, such as "shop::product(42,'en')"
        #[arg(value_parser = key)]
        key: String,
    },
    /// List the loads that hold a lease, oldest first
    Leases {
        /// Only those of this function
        function: Option<String>,
    },
    /// Remove values from Redis and from every process, and keep running loads from storing theirs
    #[command(subcommand_value_name = "key|tag|function")]
    Invalidate {
        #[command(subcommand)]
        what: What,
        /// Tell the processes even if Redis holds no such key, tag or function
        #[arg(long, global = true)]
        force: bool,
    },
    /// Turn a function off, cap its age or verify it, for a while; with no function, list the overrides
    Override(OverrideArguments),
    /// Print the fleet's invalidations, sets and refreshes as they happen
    Watch,
    /// Try all that the library needs of the server, a line each
    Doctor {
        /// Also check this PostgreSQL, its watched tables and its feed [default: $STAMPEDE_DATABASE_URL]
        #[arg(long, value_name = "URL")]
        database: Option<String>,
    },
    /// Set up the feed that follows PostgreSQL's writes
    #[command(subcommand)]
    Postgres(PostgresCommand),
}

#[derive(Subcommand)]
pub enum PostgresCommand {
    /// Print the SQL that creates or upgrades the schema `stampede`, for a migration
    Schema,
}

#[derive(Subcommand)]
pub enum What {
    /// One key; this also frees its lease
    Key {
        /// A key, such as "shop::product(42,'en')"
        #[arg(value_parser = key)]
        key: String,
    },
    /// Every value with a tag
    Tag {
        /// A tag, such as category:7
        tag: String,
    },
    /// Every key of a function
    Function {
        /// A function's name, such as shop::product
        #[arg(value_parser = NonEmptyStringValueParser::new())]
        function: String,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("action").multiple(true).requires("function"))]
pub struct OverrideArguments {
    /// A function's name, such as shop::product
    #[arg(value_parser = NonEmptyStringValueParser::new(), requires = "action")]
    pub function: Option<String>,
    /// Serve and keep no value; loads are still shared and limited
    #[arg(long, group = "action")]
    off: bool,
    /// Serve no value that is older than this, such as 10s
    #[arg(long, group = "action", value_name = "AGE", value_parser = duration)]
    max_age: Option<Duration>,
    /// Check this share of hits against the origin, such as 0.01
    #[arg(long, group = "action", value_name = "SHARE")]
    verify: Option<f64>,
    /// End the function's override now
    #[arg(long, group = "action", conflicts_with_all = ["off", "max_age", "verify", "duration"])]
    pub clear: bool,
    /// How long it holds
    #[arg(long = "for", default_value = "1h", value_parser = duration, requires = "function")]
    pub duration: Duration,
    /// Apply it even if the name looks like a misspelling of another
    #[arg(long, requires = "function")]
    pub force: bool,
}

impl OverrideArguments {
    pub fn rule(&self) -> Rule {
        Rule {
            off: self.off,
            max_age: self.max_age,
            verify: self.verify.unwrap_or_default(),
        }
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).map_err(|_| "write a number and a unit, such as 10s, 5m or 1h")
}

fn key(text: &str) -> Result<String, &'static str> {
    is_key(text).then(|| text.into()).ok_or(
        "a key is a function and its arguments, such as \"shop::product(42,'en')\"; copy it \
         from `stampede ls FUNCTION` or `Call::key`, and put it in double quotes",
    )
}

impl From<What> for Target {
    fn from(what: What) -> Self {
        match what {
            What::Key { key } => Self::Key(key),
            What::Tag { tag } => Self::Tag(tag),
            What::Function { function } => Self::Function(function),
        }
    }
}

impl Arguments {
    /// The services' own settings, and over them the flags.
    pub fn config(&self) -> Result<Config, Error> {
        let mut config = Config::from_env()?.timeout(TIMEOUT);
        if let Some(url) = &self.url {
            config = config.redis(url);
        }
        if let Some(prefix) = &self.prefix {
            config = config.prefix(prefix);
        }
        if let Some(path) = &self.ca_file {
            let unreadable = |e| Error::Config(format!("--ca-file: cannot read {path:?}: {e}"));
            config = config.tls_ca(std::fs::read(path).map_err(unreadable)?);
        }
        Ok(config)
    }
}
