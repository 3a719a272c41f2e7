//! `set_max_fleet_loads`, in operating-system processes that flood one database.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use harness::{Cluster, Deployment, Imitation, Options, Process, Proxy, Redis};
use harness::{wait_until, wait_within};
use stampede_cached::{Config, Origin, stampede_cached};
use tokio::io::AsyncReadExt;

use super::{Simulated, ms, stats, until};

const FLEET_LIMIT: usize = 40;
const QUERY: Duration = ms(200);
/// What `Origin`'s docs promise, then the loads that were at work, and something for a busy machine.
const SHRINKS_WITHIN: Duration = ms(2000 + 200 + 800);
const GROWS_WITHIN: Duration = ms(10_000 + 200 + 800);
/// In a member: Redis's URL and the database's port.
const MEMBER: &str = "OVERLOAD_MEMBER";

static DB: Origin = Origin::new("postgres", 100);

#[stampede_cached(ttl = "1h", capacity = 100, origin = DB, skip(port))]
async fn query(port: u16, _id: (u32, u32)) {
    let mut stream = tokio::net::TcpStream::connect(("127.0.0.1", port))
        .await
        .unwrap();
    stream.read_u8().await.unwrap();
}

/// A member is this binary running the same test again. There, this does not return.
fn serve_if_member() {
    let Ok(setup) = std::env::var(MEMBER) else {
        return;
    };
    let (url, port) = setup.split_once(' ').unwrap();
    let port = port.parse().unwrap();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(async {
        let config = Config::new().redis(url).timeout(ms(5000));
        config.install().await.unwrap();
        DB.set_max_fleet_loads(FLEET_LIMIT);
        println!("\njoined");
        let caller = async |caller| {
            for call in 0..u32::MAX {
                query(port, (caller, call)).await;
            }
        };
        futures_util::future::join_all((0..60).map(caller)).await;
    });
}

#[derive(Default)]
struct Queries {
    running: usize,
    /// The most at once since each of the marks.
    most: Vec<usize>,
}

/// Answers each connection after [`QUERY`], and counts those at work.
struct Database {
    port: u16,
    queries: Arc<Mutex<Queries>>,
}

impl Database {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let queries = Arc::<Mutex<Queries>>::default();
        let shared = queries.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let queries = shared.clone();
                thread::spawn(move || Self::answer(&queries, stream));
            }
        });
        Self { port, queries }
    }

    fn answer(queries: &Mutex<Queries>, mut stream: TcpStream) {
        {
            let Queries { running, most } = &mut *queries.lock().unwrap();
            *running += 1;
            most.iter_mut().for_each(|most| *most = *running.max(most));
        }
        sleep(QUERY);
        queries.lock().unwrap().running -= 1;
        let _ = stream.write_all(b"!");
    }

    /// Gives a way to read the most queries at once from now on.
    fn mark(&self) -> impl Fn() -> usize {
        let most = &mut self.queries.lock().unwrap().most;
        let index = most.len();
        most.push(0);
        move || self.queries.lock().unwrap().most[index]
    }

    #[track_caller]
    fn assert_stays_at_the_limit(&self, span: Duration) {
        let most = self.mark();
        sleep(span);
        wait_until("the whole limit is used", || most() >= FLEET_LIMIT);
        assert_eq!(most(), FLEET_LIMIT);
    }

    /// Starts members, and returns after the settling time.
    fn add_members(&self, redis: &Redis, count: usize) -> Vec<Process> {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
        command.env(MEMBER, format!("{} {}", redis.url(), self.port));
        let members: Vec<_> = (0..count).map(|_| Process::spawn(&mut command)).collect();
        for member in &members {
            while member.read_line() != "joined" {}
        }
        let (joined, mut settled) = (Instant::now(), Duration::ZERO);
        while joined.elapsed() < SHRINKS_WITHIN {
            if self.queries.lock().unwrap().running > FLEET_LIMIT {
                settled = joined.elapsed();
            }
            sleep(ms(5));
        }
        println!("{count} joined, and the limit was last passed {settled:.2?} later");
        members
    }
}

#[test]
fn four_processes_and_then_eight_keep_the_limit_and_the_shares_of_killed_ones_come_back() {
    serve_if_member();
    let (redis, database) = (Redis::start(), Database::start());
    let first = database.add_members(&redis, 4);
    database.assert_stays_at_the_limit(ms(1500));
    let second = database.add_members(&redis, 4);
    let most_ever = database.mark();
    database.assert_stays_at_the_limit(ms(1500));

    // Three stay, so that the limit is divided with a remainder.
    second[1..].iter().for_each(Process::kill);
    first[2..].iter().for_each(Process::kill);
    let killed = Instant::now();
    sleep(3 * QUERY);
    let most = database.mark();
    wait_within(GROWS_WITHIN - 3 * QUERY, "the shares are back", || {
        most() >= FLEET_LIMIT
    });
    println!(
        "5 were killed, and the limit was in use {:.2?} later",
        killed.elapsed()
    );
    sleep(ms(1500));
    assert_eq!(most_ever(), FLEET_LIMIT);
}

#[test]
fn a_process_keeps_its_share_while_redis_is_down_and_when_it_comes_back_empty() {
    serve_if_member();
    let (redis, database) = (Redis::start(), Database::start());
    let _members = database.add_members(&redis, 4);
    redis.kill();
    database.assert_stays_at_the_limit(ms(6000));
    redis.restart();
    database.assert_stays_at_the_limit(ms(6000));
    assert_eq!(redis.query::<usize>(&["HLEN", KEY]), 4);
}

const KEY: &str = "stampede:v1:#origin:postgres";

/// Two processes on this URL divide the limit.
fn divide(url: &str) -> [Simulated; 2] {
    #[stampede_cached(ttl = "1h", origin = DB)]
    async fn get() {}
    let processes = [url; 2].map(|url| Simulated::with(Config::new().redis(url)));
    for process in &processes {
        process.run(async { (DB.set_max_fleet_loads(FLEET_LIMIT), get().await) });
    }
    for process in &processes {
        process.run(until(|| {
            stats().origin.unwrap().max_loads == FLEET_LIMIT / 2
        }));
    }
    processes
}

#[test]
fn the_origins_key_has_an_expiry_and_needs_only_the_documented_rights() {
    let mut lines = include_str!("../../../docs/reference/redis.md").lines();
    let rule = lines.find_map(|line| line.strip_prefix("ACL SETUSER stampede on >password "));
    let options = Options::new().user("stampede", "secret", rule.expect("no ACL SETUSER line"));
    let deployments: [Box<dyn Deployment>; 2] = [
        Box::new(Redis::start_with(&options)),
        Box::new(Cluster::start_with(&options)),
    ];
    for redis in &deployments {
        let processes = divide(&redis.url());
        assert_eq!(redis.keys("*#origin:*"), [KEY]);
        assert_eq!(redis.keys_without_expiry(), [""; 0]);
        for master in redis.masters() {
            let refused: Vec<harness::redis::Value> = master.query(&["ACL", "LOG"]);
            assert!(refused.is_empty(), "{refused:?}");
        }
        drop(processes);
    }
}

#[test]
fn the_limit_is_divided_where_scripts_may_not_read_the_clock() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    proxy.imitate(Imitation::NoTimeInScripts);
    divide(&redis.url_through(&proxy));
}

#[test]
fn a_key_of_another_type_in_the_origins_place_is_replaced() {
    let redis = Redis::start();
    redis.run(&["SET", KEY, "left by someone else"]);
    divide(&redis.url());
}
