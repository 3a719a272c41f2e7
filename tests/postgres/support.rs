//! A database, and a stand-in for a process that follows it.

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use harness::{PATIENCE, Postgres};
use stampede_cached::postgres::{Feed, SCHEMA, row, table};
use stampede_cached::testing::{Isolation, isolate};
use stampede_cached::{Cache, Config, Error, Health, health};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

pub const PRODUCTS: &str = "
    CREATE TABLE products (id bigint PRIMARY KEY, shelf text, price numeric);
    INSERT INTO products VALUES (1, 'hats', 10), (2, 'hats', 20), (3, 'shoes', 30);
    SELECT stampede.watch('products', 'id', 'shelf');";

/// Tags of that table, as [`App::keep`] takes them.
pub const ROWS: [&str; 3] = ["products/id/1", "products/id/2", "products/id/3"];

/// For the tests that leave their server alone. Each has a database of its own on it.
static SHARED: LazyLock<Postgres> = LazyLock::new(Postgres::start);

pub static CLIENTS: LazyLock<Runtime> = LazyLock::new(runtime);

fn runtime() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_all().build().unwrap()
}

pub async fn connect(url: &str) -> Result<Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

pub fn url_at(port: u16) -> String {
    format!("postgres://postgres@127.0.0.1:{port}/postgres")
}

/// A server of its own, with the schema and [`PRODUCTS`].
pub fn server() -> Postgres {
    let server = Postgres::start();
    server.sql(SCHEMA);
    server.sql(PRODUCTS);
    server
}

/// One session.
pub struct Db {
    pub url: String,
    pub client: Client,
}

impl Db {
    pub fn at(url: &str) -> Self {
        let client = CLIENTS.block_on(connect(url)).unwrap();
        let url = url.into();
        Self { url, client }
    }

    pub fn empty() -> Self {
        Self::from_template("template0")
    }

    /// Other options of `CREATE DATABASE` may follow the template's name.
    pub fn from_template(template: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (name, port) = (COUNT.fetch_add(1, SeqCst), SHARED.port());
        Self::at(&SHARED.url()).sql(&format!("CREATE DATABASE d{name} TEMPLATE {template}"));
        Self::at(&format!("postgres://postgres@127.0.0.1:{port}/d{name}"))
    }

    /// A new database with the schema, and then these statements.
    pub fn with(statements: &str) -> Self {
        let db = Self::empty();
        db.sql(SCHEMA);
        db.sql(statements);
        db
    }

    /// Gives the first column of the last row, or the error with its hint.
    pub fn try_sql(&self, statements: &str) -> Result<String, String> {
        let reply = CLIENTS.block_on(self.client.simple_query(statements));
        let reply = reply.map_err(|error| error.as_db_error().expect("a refusal").to_string())?;
        let last = reply.iter().rev().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0),
            _ => None,
        });
        Ok(last.unwrap_or_default().into())
    }

    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        self.try_sql(statements).unwrap()
    }
}

/// A tokio runtime with caches, a `Config` and a feed of its own. Dropping it ends the feed.
pub struct App {
    /// Each key is the tag of its value: `table`, or `table/column/value`.
    cache: Cache<String, (), ()>,
    feed: Option<Feed>,
    runtime: Runtime,
    _isolation: Isolation,
}

pub fn tag(key: &str) -> String {
    match key.splitn(3, '/').collect::<Vec<_>>()[..] {
        [name, column, value] => row(name, column, value),
        _ => table(key),
    }
}

/// No value ends early, so only an invalidation can remove one.
pub fn config() -> Config {
    let config = Config::new().timeout(Duration::from_secs(5));
    let config = config.replica_lag(Duration::ZERO);
    config.gap_window(Duration::from_secs(24 * 3600))
}

impl App {
    /// One with no feed yet.
    pub fn with(config: Config) -> Self {
        let runtime = runtime();
        let _isolation = runtime.block_on(async { isolate() });
        runtime.block_on(config.install()).unwrap();
        let cache = Cache::builder("tagged").ttl(Duration::from_secs(3600));
        let cache = cache.tags(|key: &String| vec![tag(key)]);
        let build = async { cache.distributed(health().redis.is_some()).build() };
        Self {
            cache: runtime.block_on(build).unwrap(),
            feed: None,
            runtime,
            _isolation,
        }
    }

    pub fn on(url: &str) -> Self {
        Self::with(config()).follow(url).unwrap()
    }

    pub fn in_fleet(redis: &str, url: &str) -> Self {
        Self::with(config().redis(redis)).follow(url).unwrap()
    }

    pub fn follow(mut self, url: &str) -> Result<Self, Error> {
        self.feed = Some(self.run(Feed::start(url))?);
        Ok(self)
    }

    #[track_caller]
    pub fn run<F: IntoFuture>(&self, work: F) -> F::Output {
        let limited = async { tokio::time::timeout(PATIENCE, work).await };
        self.runtime.block_on(limited).expect("stuck")
    }

    pub fn try_catch_up(&self) -> Result<(), Error> {
        self.run(self.feed.as_ref().unwrap().catch_up())
    }

    #[track_caller]
    pub fn catch_up(&self) {
        self.try_catch_up().unwrap();
    }

    pub fn health(&self) -> Health {
        self.run(async { health() })
    }

    pub fn cause(&self) -> String {
        self.health().cause.unwrap_or_default()
    }

    /// Caches a value under each tag, and gives those that had to be loaded.
    pub fn keep<'a>(&self, keys: &[&'a str]) -> Vec<&'a str> {
        let is_loaded = |key: &&str| {
            let (ran, has_run) = std::sync::mpsc::channel();
            let load = move || async move {
                ran.send(()).unwrap();
                Ok(())
            };
            let call = async { self.cache.get_or_load(key.to_string(), load).await };
            self.run(call).unwrap();
            has_run.try_recv().is_ok()
        };
        keys.iter().copied().filter(is_loaded).collect()
    }

    /// Which of the tags `write` invalidates.
    pub fn lost_to<'a, T>(&self, keys: &[&'a str], write: impl FnOnce() -> T) -> Vec<&'a str> {
        self.catch_up();
        self.keep(keys);
        write();
        self.catch_up();
        self.keep(keys)
    }
}
