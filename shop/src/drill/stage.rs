//! The servers and the shop's instances. All of them end with this process, however it ends.

use std::env;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use harness::{Deployment, PATIENCE, Postgres, Process, Redis};
use sqlx::{Connection, PgConnection};
use tokio::runtime::{self, Runtime};

use super::client::Client;
use super::incidents::{Scale, Variant};
use super::query_log;
use crate::service::database::POOL_SIZE;

pub const INSTANCES: usize = 4;
/// As in `schema.sql`.
pub const CATALOGUE: i32 = 50_000;
pub const CATEGORY_SIZE: i32 = 100;

pub struct Stage {
    /// Sends the requests, while the main thread plays the incident.
    pub runtime: Runtime,
    pub postgres: Postgres,
    pub redis: Redis,
}

/// The running instances, which end when this is dropped.
pub struct Fleet {
    pub client: Client,
    pub addresses: Vec<SocketAddr>,
    pub instances: Vec<Process>,
}

/// The body of a page from one instance. It does not use the client, where it would queue behind
/// the traffic.
pub fn get(instance: &SocketAddr, path: &str) -> anyhow::Result<String> {
    let mut stream = TcpStream::connect(instance)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let reply = io::read_to_string(stream).with_context(|| format!("cannot read {path}"))?;
    let (_, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
    Ok(body.into())
}

impl Fleet {
    /// The sum over the instances of a metric's series.
    pub fn metric(&self, name: &str) -> anyhow::Result<usize> {
        let wanted = |key: &str| key.split('{').next() == Some(name);
        let mut sum = 0.0;
        for address in &self.addresses {
            let scrape = get(address, "/metrics")?;
            let series = scrape.lines().filter_map(|line| line.rsplit_once(' '));
            for (_, value) in series.filter(|(key, _)| wanted(key)) {
                sum += value.parse::<f64>()?;
            }
        }
        Ok(sum as usize)
    }
}

impl Stage {
    pub fn start() -> anyhow::Result<Self> {
        // Twice the pools, because a pool replaces a session before PostgreSQL has ended it.
        let connections = format!("max_connections = {}", 2 * INSTANCES * POOL_SIZE as usize);
        let postgres = Postgres::start_with(&[&connections, query_log::SETTINGS]);
        postgres.sql(include_str!("../../schema.sql"));
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        Ok(Self {
            runtime,
            postgres,
            redis: Redis::start(),
        })
    }

    /// Starts new instances on an empty Redis, and returns once all of them listen.
    pub fn deploy(&self, variant: Variant, scale: Scale) -> anyhow::Result<Fleet> {
        // Sessions and connection attempts of the last fleet must not hold up this one.
        self.postgres.restart();
        self.redis.restart();
        let program = env::current_exe()?;
        let start = |instance| {
            let database = query_log::url_of(&self.postgres, instance);
            let mut command = Command::new(&program);
            command.args(["serve", "--database", &database]);
            command.args(["--redis", &self.redis.url()]);
            command.args(["--ttl-millis", &scale.ttl.as_millis().to_string()]);
            match variant {
                Variant::NoCache => command.args(["--cache", "none"]),
                Variant::Plain => command.args(["--cache", "plain"]),
                Variant::Defaults => command.args(["--cache", "defaults"]),
                Variant::Limited => command.args(["--cache", "limited"]),
                Variant::Followed => command.args(["--cache", "followed"]),
                Variant::Attribute => &mut command,
                Variant::Warmed => command.args(["--warm", &scale.products.to_string()]),
            };
            Process::spawn(&mut command)
        };
        let instances: Vec<_> = (0..INSTANCES).map(start).collect();
        let address = |instance: &Process| -> anyhow::Result<SocketAddr> {
            let line = instance.read_line_within(Duration::MAX);
            Ok(line.context("an instance ended at start")?.parse()?)
        };
        let addresses: Vec<_> = instances.iter().map(address).collect::<Result<_, _>>()?;
        Ok(Fleet {
            client: self.runtime.block_on(Client::connect(&addresses))?,
            addresses,
            instances,
        })
    }

    /// Makes the database work at a tenth of its speed during this span after `zero`.
    pub fn slow_down(&self, zero: SystemTime, span: Range<Duration>) -> anyhow::Result<()> {
        let zero = zero.duration_since(UNIX_EPOCH)?;
        let [since, until] = [span.start, span.end].map(|time| (zero + time).as_secs_f64());
        let update = format!("UPDATE slowdown SET since = {since}, until = {until}");
        self.postgres.sql(&update);
        Ok(())
    }

    /// Makes every query of the products wait while `meanwhile` runs.
    pub fn hold_queries<T>(&self, meanwhile: impl FnOnce() -> T) -> anyhow::Result<T> {
        let session = self.runtime.block_on(async {
            let mut session = PgConnection::connect(&self.postgres.url()).await?;
            let lock = sqlx::raw_sql("BEGIN; LOCK TABLE products");
            lock.execute(&mut session).await?;
            anyhow::Ok(session)
        })?;
        let result = meanwhile();
        self.runtime.block_on(session.close())?;
        Ok(result)
    }
}
