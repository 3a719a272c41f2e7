//! Guarantee 11, end to end. In each round 32 writers commit random transactions, three real
//! processes read through their caches, and faults strike. Then all goes quiet, and each process
//! compares every value that its cache gives with the database.
//!
//! The long run takes `FEED_ROUNDS` and `FEED_SEED`:
//! `cargo test --all-features --test postgres -- --ignored --nocapture checker::long_run`

use std::collections::BTreeMap;
use std::env;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use harness::{PATIENCE, Postgres, Process, Proxy, Redis, wait_until};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use sqlx::postgres::PgPoolOptions;
use sqlx::{AssertSqlSafe, PgPool};
use stampede_cached::postgres::{Feed, SCHEMA, row, table};
use stampede_cached::{depends_on, health, stampede_cached};
use tokio::time::sleep;

use crate::support::{CLIENTS, config, connect, url_at};

const WRITERS: u64 = 32;
const READERS: usize = 3;
const TABLES: [&str; 2] = ["plain", "parted"];
const IDS: i32 = 150;
const SHELVES: i32 = 25;
/// So many transactions are committed before, during and after a fault.
const PHASE: usize = 40;

const SETUP: &str = "
    CREATE TABLE plain (id int PRIMARY KEY, shelf text NOT NULL, n bigint NOT NULL);
    CREATE TABLE parted (LIKE plain INCLUDING ALL) PARTITION BY HASH (id);
    CREATE TABLE even PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE odd PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    SELECT stampede.watch('plain', 'id', 'shelf'), stampede.watch('parted', 'id', 'shelf');";

/// Takes the rows past the newest transaction that it has seen, as `WHERE id > last` would.
const NAIVE_CURSOR: &str = "
    CREATE OR REPLACE FUNCTION stampede.unread(since pg_snapshot) RETURNS SETOF stampede.outbox
    LANGUAGE sql STABLE AS 'SELECT * FROM stampede.outbox WHERE xid >= pg_snapshot_xmax(since)'";

/// Makes the enum and the list of its variants together, so that none is left out of the rounds.
macro_rules! faults {
    ($($(#[$doc:meta])* $fault:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        enum Fault {
            $($(#[$doc])* $fault,)*
        }

        const FAULTS: &[Fault] = &[$(Fault::$fault),*];
    };
}

faults! {
    Nothing,
    Bulk,
    KillOne,
    KillAll,
    KillAllAndPrune,
    PauseOne,
    /// Until after the comparison.
    RedisDown,
    RedisCut,
    RedisEmptied,
    Restart,
    Crash,
    Failover,
    FeedSilent,
}

#[test]
fn after_each_fault_every_cache_equals_the_database() {
    let (mut world, mut faults) = (World::new(1), FAULTS.to_vec());
    faults.shuffle(&mut world.rng);
    for fault in faults {
        assert_eq!(world.round(&[fault]), "", "after {fault:?}");
    }
}

#[test]
fn the_checker_catches_a_naive_cursor() {
    let mut world = World::new(2);
    world.postgres.sql(NAIVE_CURSOR);
    assert!((0..10).any(|_| !world.round(&[Fault::Nothing]).is_empty()));
}

#[test]
#[ignore = "it takes minutes"]
fn long_run() {
    let number = |name| env::var(name).ok().map(|text| text.parse().expect(name));
    let seed = number("FEED_SEED").unwrap_or_else(rand::random);
    let mut world = World::new(seed);
    for round in 0..number("FEED_ROUNDS").unwrap_or(200) {
        let faults = [(); 2].map(|()| *FAULTS.choose(&mut world.rng).unwrap());
        println!("seed {seed}, round {round}: {faults:?}");
        assert_eq!(world.round(&faults), "");
    }
    println!("{:?} transactions were committed", world.commits);
}

struct World {
    rng: SmallRng,
    readers: Vec<Process>,
    postgres: Postgres,
    redis: Redis,
    /// The ways to those two. The feeds have a way of their own, so that only they can lose it.
    to_postgres: Proxy,
    to_feed: Proxy,
    to_redis: Proxy,
    commits: Arc<AtomicUsize>,
}

impl World {
    fn new(seed: u64) -> Self {
        let (postgres, redis) = (Postgres::start(), Redis::start());
        postgres.sql(SCHEMA);
        postgres.sql(SETUP);
        let to_postgres = Proxy::start(postgres.port());
        let mut world = Self {
            rng: SmallRng::seed_from_u64(seed),
            readers: Vec::new(),
            to_feed: Proxy::start(to_postgres.port()),
            to_redis: Proxy::start(redis.port()),
            to_postgres,
            postgres,
            redis,
            commits: Arc::default(),
        };
        world.replace_dead_readers();
        assert_eq!(world.compare(), "");
        world
    }

    fn replace_dead_readers(&mut self) {
        self.readers.retain(Process::is_running);
        while self.readers.len() < READERS {
            let mut command = Command::new(env::current_exe().unwrap());
            command.args(["checker::reader", "--exact", "--ignored", "--nocapture"]);
            command.env("READER_DATABASE", url_at(self.to_postgres.port()));
            command.env("READER_FEED", url_at(self.to_feed.port()));
            command.env("READER_REDIS", self.redis.url_through(&self.to_redis));
            self.readers.push(Process::spawn(&mut command));
        }
    }

    /// Gives the differences at the quiet point that ends it.
    fn round(&mut self, faults: &[Fault]) -> String {
        let stop = Arc::new(AtomicBool::new(false));
        let writers = Vec::from_iter((0..WRITERS).map(|_| {
            let (url, seed) = (url_at(self.to_postgres.port()), self.rng.random());
            let rng = SmallRng::seed_from_u64(seed);
            CLIENTS.spawn(write(url, rng, self.commits.clone(), stop.clone()))
        }));
        for fault in faults {
            self.let_writers_run();
            self.strike(*fault);
        }
        self.let_writers_run();
        // A write that is lost shows only if no later one covers it, so often none comes.
        if self.rng.random_bool(0.5) {
            self.heal();
            self.let_writers_run();
        }
        stop.store(true, SeqCst);
        for writer in writers {
            CLIENTS.block_on(writer).unwrap();
        }
        if faults.contains(&Fault::KillAllAndPrune) {
            self.postgres.sql("SELECT stampede.prune('0 s')");
        }
        self.heal();
        let mut differences = self.compare();
        if !self.redis.is_running() {
            self.redis.restart();
            differences += &self.compare();
        }
        differences
    }

    fn let_writers_run(&self) {
        let enough = self.commits.load(SeqCst) + PHASE;
        wait_until("the writers commit", || self.commits.load(SeqCst) >= enough);
    }

    fn strike(&mut self, fault: Fault) {
        let one = &self.readers[self.rng.random_range(0..READERS)];
        match fault {
            Fault::Nothing => {}
            Fault::Bulk => drop(self.postgres.sql("TRUNCATE odd")),
            Fault::KillOne => one.kill(),
            Fault::KillAll | Fault::KillAllAndPrune => self.readers.iter().for_each(Process::kill),
            Fault::PauseOne if one.is_running() => one.pause(),
            Fault::PauseOne => {}
            Fault::RedisDown => self.redis.kill(),
            Fault::RedisCut => self.to_redis.cut(),
            Fault::RedisEmptied => drop(self.redis.try_query::<()>(&["FLUSHALL"])),
            Fault::Restart => self.postgres.restart(),
            Fault::Crash => {
                self.postgres.crash();
                self.postgres.restart();
            }
            Fault::Failover => {
                let successor = self.postgres.start_standby(&[]);
                successor.promote();
                // These commits are lost, after they have been read.
                self.let_writers_run();
                self.to_postgres.forward_to(successor.port());
                std::mem::replace(&mut self.postgres, successor).crash();
            }
            Fault::FeedSilent => self.to_feed.silence(),
        }
    }

    fn heal(&mut self) {
        self.to_feed.heal();
        self.to_redis.heal();
        self.readers.iter().for_each(Process::resume);
        self.replace_dead_readers();
    }

    fn compare(&self) -> String {
        for reader in &self.readers {
            reader.send_line(&self.redis.is_running().to_string());
        }
        let answer = |reader: &Process| loop {
            let line = reader
                .read_line_within(2 * PATIENCE)
                .expect("a reader is stuck");
            if let Some(differences) = line.strip_prefix("differences:") {
                return differences.to_owned();
            }
        };
        self.readers.iter().map(answer).collect()
    }
}

async fn write(url: String, mut rng: SmallRng, commits: Arc<AtomicUsize>, stop: Arc<AtomicBool>) {
    while !stop.load(SeqCst) {
        let Ok(client) = connect(&url).await else {
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        while !stop.load(SeqCst) && !client.is_closed() {
            // Transactions of different lengths commit out of the order of their ids.
            let mut transaction = "BEGIN; SET LOCAL lock_timeout = 50;".to_owned();
            for _ in 0..rng.random_range(1..=3) {
                transaction += &statement(&mut rng);
            }
            let _ = client.batch_execute(&transaction).await;
            sleep(Duration::from_millis(rng.random_range(0..100))).await;
            let end = if rng.random_bool(0.9) {
                "COMMIT"
            } else {
                "ROLLBACK"
            };
            let is_ended = client
                .batch_execute(&format!("SELECT; {end}"))
                .await
                .is_ok();
            commits.fetch_add(usize::from(is_ended && end == "COMMIT"), SeqCst);
            if !is_ended {
                let _ = client.batch_execute("ROLLBACK").await;
            }
            sleep(Duration::from_millis(rng.random_range(0..100))).await;
        }
    }
}

fn statement(rng: &mut SmallRng) -> String {
    let (name, id) = (TABLES.choose(rng).unwrap(), rng.random_range(0..IDS));
    let (shelf, n) = (rng.random_range(0..SHELVES), rng.random::<u32>());
    match rng.random_range(0..10) {
        0 => format!("DELETE FROM {name} WHERE id = {id};"),
        1 => format!("UPDATE {name} SET n = {n} WHERE shelf = 's{shelf}';"),
        2 => format!("UPDATE {name} SET shelf = 's{shelf}' WHERE id = {id};"),
        3 => format!("SAVEPOINT a; DELETE FROM {name} WHERE id = {id}; ROLLBACK TO a;"),
        _ => format!(
            "INSERT INTO {name} VALUES ({id}, 's{shelf}', {n}) ON CONFLICT (id) DO UPDATE SET n = {n};"
        ),
    }
}

type Row = (i32, String, i64);
type Rows = Result<Vec<Row>, Arc<sqlx::Error>>;

async fn select(db: &PgPool, name: &str, condition: &str) -> Rows {
    let query = format!("SELECT * FROM {name} WHERE {condition} ORDER BY id");
    Ok(sqlx::query_as(AssertSqlSafe(query)).fetch_all(db).await?)
}

#[stampede_cached(ttl = "1h", distributed, skip(db), tags = [row(name, "id", id)])]
async fn by_id(db: &PgPool, name: &str, id: i32) -> Rows {
    select(db, name, &format!("id = {id}")).await
}

#[stampede_cached(ttl = "1h", skip(db), tags = [row(name, "shelf", format!("s{shelf}"))])]
async fn by_shelf(db: &PgPool, name: &str, shelf: i32) -> Rows {
    select(db, name, &format!("shelf = 's{shelf}'")).await
}

#[stampede_cached(ttl = "1h", distributed, skip(db), tags = [table(name)])]
async fn whole(db: &PgPool, name: &str) -> Rows {
    select(db, name, "true").await
}

/// One row through another cached function, and the next under a late tag.
#[stampede_cached(ttl = "1h", distributed, skip(db))]
async fn pair(db: &PgPool, name: &str, id: i32) -> Rows {
    let next = select(db, name, &format!("id = {id} + 1")).await?;
    depends_on(row(name, "id", id + 1));
    Ok([by_id(db, name, id).await?, next].concat())
}

#[derive(Clone, Copy, Debug)]
enum Read {
    Id(i32),
    Shelf(i32),
    Pair(i32),
    Whole,
}

impl Read {
    fn all() -> Vec<(&'static str, Self)> {
        let reads = (0..IDS).map(Self::Id).chain((0..SHELVES).map(Self::Shelf));
        let reads = reads
            .chain((0..IDS).step_by(10).map(Self::Pair))
            .chain([Self::Whole]);
        reads
            .flat_map(|read| TABLES.map(|name| (name, read)))
            .collect()
    }

    async fn cached(self, db: &PgPool, name: &str) -> Rows {
        match self {
            Self::Id(id) => by_id(db, name, id).await,
            Self::Shelf(shelf) => by_shelf(db, name, shelf).await,
            Self::Pair(id) => pair(db, name, id).await,
            Self::Whole => whole(db, name).await,
        }
    }

    fn selects(self, row: &Row) -> bool {
        match self {
            Self::Id(id) => row.0 == id,
            Self::Shelf(shelf) => row.1 == format!("s{shelf}"),
            Self::Pair(id) => row.0 == id || row.0 == id + 1,
            Self::Whole => true,
        }
    }
}

/// Each line of its input asks for a comparison, and says whether Redis is up.
#[test]
#[ignore = "it is the process that the checker starts"]
fn reader() {
    let Ok(database) = env::var("READER_DATABASE") else {
        return;
    };
    let (db, feed) = CLIENTS.block_on(async {
        let config = config().redis(env::var("READER_REDIS").unwrap());
        config.install().await.unwrap();
        let feed = Feed::start(&env::var("READER_FEED").unwrap())
            .await
            .unwrap();
        let db = PgPoolOptions::new()
            .max_connections(4)
            .connect_lazy(&database)
            .unwrap();
        tokio::spawn(read_at_random(db.clone()));
        (db, feed)
    });
    for line in std::io::stdin().lines() {
        let is_redis_up = line.unwrap().parse().ok();
        let differences = CLIENTS.block_on(async {
            loop {
                if health().redis == is_redis_up
                    && feed.catch_up().await.is_ok()
                    && let Ok(differences) = differences(&db).await
                {
                    return differences;
                }
                sleep(Duration::from_millis(20)).await;
            }
        });
        println!("\ndifferences:{differences}");
    }
}

async fn read_at_random(db: PgPool) {
    let reads = Read::all();
    loop {
        let (name, read) = reads[rand::random_range(0..reads.len())];
        // It fails while the database is away.
        let _ = read.cached(&db, name).await;
        sleep(Duration::from_millis(2)).await;
    }
}

async fn differences(db: &PgPool) -> Result<String, Arc<sqlx::Error>> {
    let (mut tables, mut differences) = (BTreeMap::new(), String::new());
    for name in TABLES {
        tables.insert(name, select(db, name, "true").await?);
    }
    let ask = async |(name, read): (_, Read)| (name, read, read.cached(db, name).await);
    let mut answers = stream::iter(Read::all()).map(ask).buffered(32);
    while let Some((name, read, cached)) = answers.next().await {
        let expected = Vec::from_iter(tables[name].iter().filter(|row| read.selects(row)).cloned());
        if cached? != expected {
            differences += &format!(" {name} {read:?}");
        }
    }
    Ok(differences)
}
