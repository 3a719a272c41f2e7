//! What the feed costs and how fast it is, against its targets. It starts PostgreSQL and Redis, and
//! takes about four minutes: `cargo bench -p cached-postgres`, or with `-- --quick` for a shorter run.

use std::env;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use harness::{Deployment, Postgres, Process, Redis};
use stampede_cached::postgres::{Feed, SCHEMA, row};
use stampede_cached::{Config, stampede_cached};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};
use tokio_postgres::{Client, NoTls};

const ROWS: i64 = 100_000;
const WRITERS: i64 = 32;
/// Writes a second, while the latency is measured.
const RATE: u32 = 1000;
const IDLE_FLEET: usize = 100;

#[stampede_cached(ttl = "1h", distributed, tags = [row("watched", "id", id)])]
async fn value(id: i64) -> i64 {
    id
}

#[tokio::main]
async fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args());
    if let [_, role, database, redis @ ..] = &arguments[..]
        && role == "--follow"
    {
        follow(database, redis.first()).await;
        println!("following");
        std::future::pending::<()>().await;
    }
    // Only `cargo bench` passes the flag; `cargo test --all-targets` runs this file too.
    if !arguments.contains(&"--bench".into()) {
        return ExitCode::SUCCESS;
    }
    let seconds = if arguments.contains(&"--quick".into()) {
        10
    } else {
        150
    };

    let mut bench = Bench::start();
    println!("| measure | result | target |\n|---|---|---|");
    bench.small_transactions("with no feed running").await;
    // It takes the lease, so this process hears of each write through Redis.
    let leader = bench.spawn_follower(true);
    leader.read_line();
    let feed = follow(&bench.postgres.url(), Some(&bench.redis.url())).await;
    bench.latency(Duration::from_secs(seconds)).await;
    bench.bulk_update(&feed).await;
    bench
        .small_transactions("with Redis and two feeds on the same cores")
        .await;
    feed.catch_up().await.unwrap();
    bench.idle_fleet(true).await;
    bench.idle_fleet(false).await;
    if bench.has_missed {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    }
}

async fn follow(database: &str, redis: Option<&String>) -> Feed {
    if let Some(url) = redis {
        let config = Config::new().redis(url).timeout(Duration::from_secs(2));
        config.install().await.unwrap();
    }
    Feed::start(database).await.unwrap()
}

/// How long it takes until this process has lost a value.
async fn time_to_lose(id: i64) -> Duration {
    let began = Instant::now();
    while value(id).peek().await.is_some() {
        assert!(began.elapsed() < harness::PATIENCE, "a write was lost");
        sleep(Duration::from_millis(2)).await;
    }
    began.elapsed()
}

fn quantile(mut samples: Vec<f64>, share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

struct Bench {
    postgres: Postgres,
    redis: Redis,
    has_missed: bool,
}

impl Bench {
    fn start() -> Self {
        let postgres = Postgres::start_with(&["max_connections = 200"]);
        postgres.sql(SCHEMA);
        for name in ["unwatched", "watched"] {
            postgres.sql(&format!(
                "CREATE TABLE {name} (id bigint PRIMARY KEY, shelf int, name text, cents int);
                 INSERT INTO {name} SELECT n, n / 100, 'Product ' || n, 0 FROM generate_series(0, {ROWS} - 1) n"
            ));
        }
        postgres.sql("SELECT stampede.watch('watched', 'id', 'shelf'); ANALYZE");
        Self {
            postgres,
            redis: Redis::start(),
            has_missed: false,
        }
    }

    fn report(&mut self, measure: &str, result: String, target: &str, is_met: bool) {
        let verdict = if is_met { "" } else { ": MISSED" };
        println!("| {measure} | {result} | {target}{verdict} |");
        self.has_missed |= !is_met;
    }

    fn spawn_follower(&self, has_redis: bool) -> Process {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--follow", &self.postgres.url()]);
        Process::spawn(command.args(has_redis.then(|| self.redis.url())))
    }

    async fn connect(&self) -> Client {
        let connected = tokio_postgres::connect(&self.postgres.url(), NoTls).await;
        let (client, connection) = connected.unwrap();
        tokio::spawn(connection);
        client
    }

    /// Transactions a second, of one row each.
    async fn throughput(&self, name: &str) -> f64 {
        const LENGTH: Duration = Duration::from_secs(2);
        let mut clients = Vec::new();
        for _ in 0..WRITERS {
            let client = self.connect().await;
            let update = format!("UPDATE {name} SET cents = cents + 1 WHERE id = $1");
            let update = client.prepare(&update).await.unwrap();
            // A session compiles a trigger's function at its first use.
            client.execute(&update, &[&0_i64]).await.unwrap();
            clients.push((client, update));
        }
        let (mut writers, end) = (JoinSet::new(), Instant::now() + LENGTH);
        for (writer, (client, update)) in (0..).zip(clients) {
            writers.spawn(async move {
                let mut count = 0;
                while Instant::now() < end {
                    let id = (count * WRITERS + writer) * 7919 % ROWS;
                    client.execute(&update, &[&id]).await.unwrap();
                    count += 1;
                }
                count
            });
        }
        writers.join_all().await.iter().sum::<i64>() as f64 / LENGTH.as_secs_f64()
    }

    async fn small_transactions(&mut self, setting: &str) {
        let (mut rates, mut ratios) = (Vec::new(), Vec::new());
        for _ in 0..3 {
            let unwatched = self.throughput("unwatched").await;
            ratios.push(self.throughput("watched").await / unwatched);
            rates.push(unwatched);
        }
        let (ratio, rate) = (quantile(ratios, 0.5), quantile(rates, 0.5));
        let measure = format!("One-row transactions of {WRITERS} writers, {setting}");
        let result = format!("{ratio:.2} of the unwatched {rate:.0} a second");
        self.report(&measure, result, "at least 0.4", ratio >= 0.4);
    }

    /// Times every tenth write, and watches the outbox meanwhile.
    async fn latency(&mut self, length: Duration) {
        const CLIENTS: u32 = 20;
        let count =
            "SELECT count(*), pg_total_relation_size('stampede.outbox') FROM stampede.outbox";
        let (observer, mut writers) = (self.connect().await, JoinSet::new());
        observer
            .batch_execute("TRUNCATE stampede.outbox")
            .await
            .unwrap();
        let start = Instant::now() + Duration::from_secs(1);
        let writes = length.as_secs() as u32 * RATE;
        for first in 0..CLIENTS {
            let client = self.connect().await;
            writers.spawn(async move {
                let update = "UPDATE watched SET cents = cents + 1 WHERE id = $1";
                let (update, mut timers) = (client.prepare(update).await.unwrap(), JoinSet::new());
                for n in (first..writes).step_by(CLIENTS as usize) {
                    sleep_until((start + Duration::from_secs(n.into()) / RATE).into()).await;
                    let (id, is_timed) = (i64::from(n) % ROWS, n / CLIENTS % 10 == first % 10);
                    if is_timed {
                        value(id).await;
                    }
                    client.execute(&update, &[&id]).await.unwrap();
                    if is_timed {
                        timers.spawn(time_to_lose(id));
                    }
                }
                (Instant::now(), timers.join_all().await)
            });
        }
        let (mut rows, mut bytes) = (0_i64, 0_i64);
        while Instant::now() < start + length {
            sleep(Duration::from_secs(2)).await;
            let size = observer.query_one(count, &[]).await.unwrap();
            (rows, bytes) = (rows.max(size.get(0)), bytes.max(size.get(1)));
        }
        let (ends, times): (Vec<_>, Vec<_>) = writers.join_all().await.into_iter().unzip();
        let rate = f64::from(writes) / (*ends.iter().max().unwrap() - start).as_secs_f64();
        let millis = Vec::from_iter(times.concat().iter().map(|it| it.as_secs_f64() * 1e3));
        let [median, p99] = [0.5, 0.99].map(|share| quantile(millis.clone(), share));

        let measure =
            format!("From commit to invalidation in another process, at {rate:.0} writes a second");
        let result = format!("median {median:.0} ms, p99 {p99:.0} ms");
        let is_met = p99 < 250.0 && rate > 0.95 * f64::from(RATE);
        self.report(&measure, result, "p99 under 250 ms", is_met);
        let measure = format!("The outbox at its largest, over {writes} of those writes");
        let result = format!("{rows} rows, {} MB", bytes / 1_000_000);
        self.report(
            &measure,
            result,
            "70 s of writes",
            rows <= i64::from(70 * RATE),
        );
    }

    async fn bulk_update(&mut self, feed: &Feed) {
        let client = self.connect().await;
        let time = async |name: &str| {
            client
                .batch_execute(&format!("VACUUM {name}"))
                .await
                .unwrap();
            let (update, began) = (
                format!("UPDATE {name} SET cents = cents + 1"),
                Instant::now(),
            );
            client.batch_execute(&update).await.unwrap();
            began.elapsed().as_secs_f64()
        };
        let (mut ratios, mut slowest) = (Vec::new(), Duration::ZERO);
        for id in 0..7 {
            let unwatched = time("unwatched").await;
            feed.catch_up().await.unwrap();
            value(id).await;
            ratios.push(time("watched").await / unwatched);
            slowest = slowest.max(time_to_lose(id).await);
        }
        let (measure, ratio) = (format!("An `UPDATE` of {ROWS} rows"), quantile(ratios, 0.5));
        self.report(
            &measure,
            format!("{ratio:.2} times as slow"),
            "at most 1.3",
            ratio <= 1.3,
        );
        let (result, is_met) = (format!("{slowest:.0?} at worst"), slowest.as_secs() == 0);
        self.report(
            "From its commit to invalidation",
            result,
            "under 1 s",
            is_met,
        );
    }

    async fn idle_fleet(&mut self, has_redis: bool) {
        const SECONDS: f64 = 10.0;
        let fleet = Vec::from_iter((0..IDLE_FLEET).map(|_| self.spawn_follower(has_redis)));
        fleet.iter().for_each(|process| drop(process.read_line()));
        sleep(Duration::from_secs(3)).await;
        let counts = || {
            let totals = "SELECT sum(xact_commit), sum(active_time) / 1000 FROM pg_stat_database";
            let totals = self.postgres.sql(totals);
            let (queries, busy) = totals.split_once('|').unwrap();
            let [user, system] =
                ["used_cpu_user", "used_cpu_sys"].map(|it| self.redis.info(it).unwrap());
            [queries, busy, &user, &system].map(|it| it.parse::<f64>().unwrap())
        };
        let before = counts();
        sleep(Duration::from_secs_f64(SECONDS)).await;
        let after = counts();
        let [queries, busy, user, system] = [0, 1, 2, 3].map(|n| (after[n] - before[n]) / SECONDS);
        let mut result = format!(
            "{queries:.0} queries a second, {:.1}% of a core in PostgreSQL",
            100.0 * busy
        );
        if has_redis {
            result += &format!(", {:.1}% in Redis", 100.0 * (user + system));
        }
        let with = if has_redis { "with" } else { "without" };
        self.report(
            &format!("{IDLE_FLEET} idle processes {with} Redis"),
            result,
            "",
            true,
        );
    }
}
