//! The feed's connection, and its calls of the schema's functions.
//!
//! Each call is one simple query and one transaction. It leaves nothing in the session, so a pooler
//! may send each to another server connection.

use std::pin::Pin;
use std::time::Duration;

use cached_runtime::Error;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use tokio_postgres::{Client, Config, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::failure::classify;
use crate::snapshot::Snapshot;
use crate::tags::Table;
use crate::url;

/// How long a host may take to answer.
const PATIENCE: Duration = Duration::from_secs(3);
/// The same for a large backlog, which may need longer to read.
const MOST_PATIENCE: Duration = Duration::from_secs(48);

/// What `stampede.status` and `stampede.changes` give.
#[derive(Deserialize)]
pub(crate) struct Reading {
    /// `None` after a crash or a failover, until the next upkeep.
    pub(crate) epoch: Option<String>,
    pub(crate) snapshot: Snapshot,
    pub(crate) tables: Vec<Table>,
}

pub(crate) struct Database {
    config: Config,
    tls: MakeRustlsConnect,
    connection: Option<Connection>,
    /// It doubles with each query that times out, until [`Self::reset_patience`].
    patience: Duration,
}

struct Connection {
    client: Client,
    /// Owns the socket. It is polled only during a query, and dropping it closes even a silent one.
    driver: Pin<Box<dyn Future<Output = Result<(), tokio_postgres::Error>> + Send>>,
}

impl Database {
    pub(crate) fn new(url: &str) -> Result<Self, Error> {
        let (config, tls) = url::parse(url)?;
        Ok(Self {
            config,
            tls,
            connection: None,
            patience: PATIENCE,
        })
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    pub(crate) fn disconnect(&mut self) {
        self.connection = None;
    }

    pub(crate) fn reset_patience(&mut self) {
        self.patience = PATIENCE;
    }

    /// Starts an epoch if there is none, reports changes that fired no trigger, and prunes.
    pub(crate) async fn upkeep(&mut self) -> Result<(), Error> {
        self.select("stampede.upkeep()").await.map(drop)
    }

    pub(crate) async fn status(&mut self) -> Result<Reading, Error> {
        self.select_json("stampede.status()").await
    }

    /// Calls `stampede.changes` or `stampede.diagnose`.
    pub(crate) async fn since<T: DeserializeOwned>(
        &mut self,
        function: &str,
        since: Option<&Snapshot>,
    ) -> Result<T, Error> {
        let since = since.map_or("NULL".into(), |since| format!("'{since}'"));
        (self.select_json(&format!("stampede.{function}({since})"))).await
    }

    async fn select_json<T: DeserializeOwned>(&mut self, call: &str) -> Result<T, Error> {
        // The parser's error could quote a column's value.
        serde_json::from_str(&self.select(call).await?).map_err(|_| {
            let fix = "the schema `stampede` gives a reply that cannot be read; run `postgres::SCHEMA` again";
            Error::Config(fix.into())
        })
    }

    /// Connects if need be. After an error there is no connection.
    async fn select(&mut self, call: &str) -> Result<String, Error> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        // A serializable reader could make writers fail. The server's timeout comes after ours, and
        // ends a query that nobody awaits.
        let patience = self.patience;
        let query = format!(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {}; SELECT {call}",
            2 * patience.as_millis()
        );
        let reply = tokio::select! {
            biased;
            reply = connection.client.simple_query(&query) => reply,
            ended = &mut connection.driver => Err(ended.err().ok_or_else(closed)?),
            () = tokio::time::sleep(patience) => {
                self.patience = MOST_PATIENCE.min(2 * patience);
                return Err(silent(patience));
            }
        };
        let reply = reply.map_err(|error| classify(&error, self.config.get_user()))?;
        self.connection = Some(connection);
        let text = reply.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0),
            _ => None,
        });
        Ok(text.unwrap_or_default().into())
    }

    async fn connect(&mut self) -> Result<Connection, Error> {
        let patience = PATIENCE * self.config.get_hosts().len() as u32;
        let attempt = timeout(patience, self.config.connect(self.tls.clone())).await;
        let (client, driver) = attempt
            .map_err(|_| silent(patience))?
            .map_err(|error| classify(&error, self.config.get_user()))?;
        let driver = Box::pin(driver);
        Ok(Connection { client, driver })
    }
}

fn silent(patience: Duration) -> Error {
    Error::Postgres(format!("it has not answered within {patience:?}"))
}

fn closed() -> Error {
    Error::Postgres("it has closed the connection".into())
}
