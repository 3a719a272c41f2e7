//! Edits, health and shutdown of the shop's instances, on real servers.

use std::io::{self, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use harness::{Deployment, PATIENCE, Postgres, Process, Proxy, Redis, Signal, wait_until};
use serde_json::{Value, json};
use stampede_cached::{Config, Override, block_on};

struct Instance {
    process: Process,
    address: String,
}

impl Instance {
    fn start(postgres: &Postgres, redis: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_shop"));
        command.args(["serve", "--ttl-millis", "3600000"]);
        command.args(["--database", &postgres.url(), "--redis", redis]);
        let process = Process::spawn(&mut command);
        let address = process.read_line();
        Self { process, address }
    }

    fn send(&self, method: &str, path: &str, body: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let headers = format!(
            "content-type: application/json\r\ncontent-length: {}",
            body.len()
        );
        let request = format!("{method} {path} HTTP/1.0\r\n{headers}\r\n\r\n{body}");
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    fn get(&self, path: &str) -> Value {
        let (status, body) = answer(self.send("GET", path, ""));
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    fn edit(&self, id: i32, cents: i32) -> TcpStream {
        self.send("PUT", &format!("/products/{id}/price"), &cents.to_string())
    }

    /// Every product costs 99 cents or more until it is edited.
    fn cheapest(&self, category: i32) -> Value {
        self.get(&format!("/categories/{category}"))[0]["cents"].clone()
    }

    fn wait_until_no_request_is_open(&self) {
        wait_until("the handler is dropped", || {
            let (_, scrape) = answer(self.send("GET", "/metrics", ""));
            scrape.contains("\nhttp_requests_in_flight 0\n")
        });
    }
}

fn answer(stream: TcpStream) -> (u16, String) {
    let text = io::read_to_string(stream).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    (
        head.split(' ').nth(1).unwrap().parse().unwrap(),
        body.into(),
    )
}

fn servers() -> (Postgres, Redis) {
    let postgres = Postgres::start_with(&["log_statement = all"]);
    postgres.sql(include_str!("../schema.sql"));
    (postgres, Redis::start())
}

/// Makes each edit take two seconds.
fn slow_down_edits(postgres: &Postgres) {
    postgres.sql(
        "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_sleep(2); RETURN NEW; END';
         CREATE TRIGGER pause BEFORE UPDATE ON products FOR EACH ROW EXECUTE FUNCTION pause()",
    );
}

fn wait_until_a_query_sleeps(postgres: &Postgres) {
    wait_until("a query has begun", || {
        postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "1"
    });
}

#[test]
fn a_price_edit_reloads_its_product_and_its_category_on_every_instance_and_nothing_else() {
    let (postgres, redis) = servers();
    let [a, b] = [(); 2].map(|()| Instance::start(&postgres, &redis.url()));
    let pages = |instance: &Instance| Vec::from_iter((1..=5).map(|id| instance.cheapest(id)));
    let mut expected = pages(&a);
    assert_eq!(pages(&b), expected);
    let logged = postgres.log().len();

    assert_eq!(answer(a.edit(250, 7)).0, 200);
    expected[2] = 7.into();
    assert_eq!(pages(&a), expected);
    wait_until("the other instance has heard", || pages(&b) == expected);
    assert_eq!(b.get("/products/250")["cents"], 7);

    let log = postgres.log().split_off(logged);
    let parameters = log
        .lines()
        .filter_map(|line| line.split_once("arameters: "));
    let parameters: Vec<_> = parameters.map(|(_, values)| values).collect();
    assert_eq!(
        parameters,
        ["$1 = '250', $2 = '7'", "$1 = '3'", "$1 = '{250}'"]
    );
}

#[test]
fn an_edit_of_the_deal_reaches_the_front_page_and_a_bad_edit_is_refused() {
    let (postgres, redis) = servers();
    let shop = Instance::start(&postgres, &redis.url());
    assert_ne!(shop.get("/deal")["cents"], 7);
    assert_eq!(answer(shop.edit(1, 7)).0, 200);
    assert_eq!(answer(shop.edit(1, -1)).0, 422);
    assert_eq!(answer(shop.edit(50_001, 7)).0, 404);
    assert_eq!(answer(shop.send("GET", "/categories/501", "")).0, 404);
    assert_eq!(shop.get("/deal")["cents"], 7);
}

#[test]
fn an_edit_whose_client_hangs_up_is_invalidated_even_if_the_instance_is_then_stopped() {
    let (postgres, redis) = servers();
    slow_down_edits(&postgres);
    let [a, b] = [(); 2].map(|()| Instance::start(&postgres, &redis.url()));
    assert_ne!(b.cheapest(1), 7);

    let client = a.edit(50, 7);
    wait_until_a_query_sleeps(&postgres);
    drop(client);
    a.wait_until_no_request_is_open();
    a.process.signal(Signal::TERM);
    assert!(a.process.wait().success());
    wait_until("the new price is shown", || b.cheapest(1) == 7);
}

#[test]
fn an_edit_without_redis_succeeds_shows_in_health_and_is_sent_before_the_instance_ends() {
    let (postgres, redis) = servers();
    let proxy = Proxy::start(redis.port());
    let a = Instance::start(&postgres, &redis.url_through(&proxy));
    let b = Instance::start(&postgres, &redis.url());
    assert_eq!(a.cheapest(1), b.cheapest(1));
    assert_eq!(a.get("/health")["redis"], true);

    proxy.cut();
    assert_eq!(answer(a.edit(50, 7)).0, 200);
    assert_eq!(a.cheapest(1), 7);
    assert_ne!(b.cheapest(1), 7);
    wait_until("it is reported", || a.get("/health")["redis"] == false);
    let health = a.get("/health");
    assert!(health["cause"].is_string(), "{health}");
    assert_eq!(health["pending_invalidations"], 1);

    a.process.signal(Signal::TERM);
    wait_until("it no longer listens", || {
        TcpStream::connect(&a.address).is_err()
    });
    proxy.heal();
    assert!(a.process.wait().success());
    wait_until("the new price is shown", || b.cheapest(1) == 7);
}

#[test]
fn a_stopped_instance_answers_its_open_requests_first() {
    let (postgres, redis) = servers();
    postgres.sql("UPDATE slowdown SET until = 'infinity'");
    let shop = Instance::start(&postgres, &redis.url());
    let request = shop.send("GET", "/products/5", "");
    wait_until_a_query_sleeps(&postgres);
    shop.process.signal(Signal::TERM);
    assert_eq!(answer(request).0, 200);
    assert!(shop.process.wait().success());
}

#[test]
fn verifying_one_hit_in_a_hundred_passes_correct_edits_and_finds_a_forgotten_invalidation() {
    const EDITORS: u32 = 8;
    const EDITS_A_SECOND: u32 = 200;
    let (postgres, redis) = servers();
    let [a, b] = [(); 2].map(|()| Instance::start(&postgres, &redis.url()));
    let config = Config::new().redis(redis.url()).prefix("shop");
    block_on(config.timeout(PATIENCE).install()).unwrap();
    block_on(Override::new("products").verify(0.01).apply(10 * PATIENCE)).unwrap();
    let found = || b.get("/outdated")["products"].clone();
    let read = |id: i32| b.get(&format!("/products/{id}"))["cents"].clone();

    let (start, is_done) = (Instant::now(), AtomicBool::new(false));
    let goes_on = || !is_done.load(SeqCst) && start.elapsed() < 3 * PATIENCE;
    thread::scope(|scope| {
        for editor in 0..EDITORS {
            let a = &a;
            scope.spawn(move || {
                for n in (editor..)
                    .step_by(EDITORS as usize)
                    .take_while(|_| goes_on())
                {
                    let due = Duration::from_secs(n.into()) / EDITS_A_SECOND;
                    thread::sleep(due.saturating_sub(start.elapsed()));
                    assert_eq!(answer(a.edit(n as i32 % 2000 + 1, n as i32)).0, 200);
                }
            });
        }
        for _ in 0..8 {
            scope.spawn(|| {
                while goes_on() {
                    read(100 * fastrand::i32(1..=20));
                }
            });
        }
        while goes_on() && found()["verified"].as_u64() < Some(15) {
            thread::sleep(Duration::from_millis(100));
        }
        is_done.store(true, SeqCst);
    });
    assert!(found()["verified"].as_u64() >= Some(15), "{}", found());

    let old = read(2700);
    postgres.sql("UPDATE products SET cents = 7 WHERE id = 2700");
    assert_eq!(read(2700), old);
    wait_until("it is found", || (0..20).any(|_| read(2700) == 7));
    // By now any check that the correct edits had made suspect has ended too.
    assert_eq!(found()["outdated"], 1);
    assert_eq!(found()["keys"], json!(["products(2700)"]));
}
