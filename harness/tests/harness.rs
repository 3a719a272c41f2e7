//! The harness does what it says: a fault that never happened would let any test pass.
//! Needs Redis and PostgreSQL.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use harness::{
    Cluster, Deployment, Direction, Options, PATIENCE, Postgres, Process, Proxy, Redis, Scratch,
    Sentinel, wait_until,
};

const BRIEFLY: Duration = Duration::from_millis(100);

struct Client(TcpStream);

impl Client {
    fn connect(port: u16) -> Self {
        Self(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    fn ask(&mut self, command: &str, limit: Duration) -> Result<String, ErrorKind> {
        self.0
            .write_all(format!("{command}\r\n").as_bytes())
            .map_err(|error| error.kind())?;
        self.reply(limit)
    }

    fn reply(&mut self, limit: Duration) -> Result<String, ErrorKind> {
        let mut buffer = [0; 512];
        self.0.set_read_timeout(Some(limit)).unwrap();
        let length = self.0.read(&mut buffer).map_err(|error| error.kind())?;
        Ok(String::from_utf8_lossy(&buffer[..length])
            .trim_end()
            .to_owned())
    }
}

fn locked_down() -> Options {
    Options::new().tls().user("app", "p@ss/word", "~app:* +get")
}

#[test]
fn a_server_can_be_paused_filled_demoted_and_restarted() {
    let redis = Redis::start();
    let mut client = Client::connect(redis.port());
    redis.pause();
    assert_eq!(client.ask("SET a 1", BRIEFLY), Err(ErrorKind::WouldBlock));
    redis.resume();
    assert_eq!(client.reply(PATIENCE).unwrap(), "+OK");

    redis.set_full(true);
    assert!(client.ask("SET a 2", PATIENCE).unwrap().starts_with("-OOM"));
    assert_eq!(redis.keys_without_expiry(), ["a"]);
    redis.set_full(false);
    redis.set_read_only(true);
    assert!(
        client
            .ask("SET a 2", PATIENCE)
            .unwrap()
            .starts_with("-READONLY")
    );
    redis.set_read_only(false);

    redis.run(&["SAVE"]);
    redis.restart_from_snapshot();
    assert_eq!(redis.query::<u8>(&["GET", "a"]), 1);
    redis.restart();
    assert!(redis.keys("*").is_empty());
}

#[test]
fn a_monitor_tells_clients_from_scripts_and_the_harness() {
    let redis = Redis::start();
    let mut monitor = redis.monitor();
    redis.run(&["GET", "by-harness"]);
    let script = r#"EVAL "return redis.call('GET', 'by-' .. 'script')" 0"#;
    Client::connect(redis.port()).ask(script, PATIENCE).unwrap();
    assert_eq!(monitor.client_commands().len(), 1);
    Client::connect(redis.port()).ask(script, PATIENCE).unwrap();
    assert!(
        monitor
            .commands()
            .iter()
            .any(|line| line.contains("by-script"))
    );
}

#[test]
fn a_proxy_delays_holds_discards_and_resets() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (mut client, mut other) = (Client::connect(proxy.port()), Client::connect(proxy.port()));

    proxy.delay(Direction::ToClient, BRIEFLY);
    let start = Instant::now();
    assert_eq!(client.ask("PING", PATIENCE).unwrap(), "+PONG");
    assert!(start.elapsed() >= BRIEFLY);
    proxy.heal();

    proxy.hold_from(Direction::ToServer, "INCR");
    assert_eq!(client.ask("INCR n", BRIEFLY), Err(ErrorKind::WouldBlock));
    wait_until("the request is held", || proxy.held() == 1);
    assert_eq!(other.ask("EXISTS n", PATIENCE).unwrap(), ":0");
    proxy.heal();
    assert_eq!(client.reply(PATIENCE).unwrap(), ":1");

    proxy.partition(Direction::ToClient);
    assert_eq!(client.ask("INCR n", BRIEFLY), Err(ErrorKind::WouldBlock));
    wait_until("the request arrives", || {
        redis.query::<u8>(&["GET", "n"]) == 2
    });

    proxy.cut();
    assert_eq!(other.reply(PATIENCE), Err(ErrorKind::ConnectionReset));
    wait_until("no connection is left", || proxy.connections() == 0);
    proxy.heal();
    assert_eq!(
        Client::connect(proxy.port()).ask("PING", PATIENCE).unwrap(),
        "+PONG"
    );
}

#[test]
fn a_cluster_moves_its_keys_and_promotes_a_replica() {
    let mut cluster = Cluster::start_with(&locked_down());
    let slot = cluster.slot_of("a");
    let before = cluster.owner_of(slot);
    cluster.nodes()[before].run(&["SET", "a", "1"]);
    assert_eq!(cluster.reshard(), 1);
    let after = cluster.owner_of(slot);
    assert_ne!(after, before);
    assert_eq!(cluster.keys_without_expiry(), ["a"]);

    let replica = cluster.add_replica(after);
    cluster.nodes()[after].kill();
    wait_until("the replica takes over", || {
        cluster.nodes()[replica].is_master()
    });
    cluster.wait_until_serving();
    assert_eq!(cluster.nodes()[replica].query::<u8>(&["GET", "a"]), 1);
}

#[test]
fn a_sentinel_set_fails_over_on_request_and_on_a_crash() {
    let set = Sentinel::start_with(&locked_down());
    let first = set.master().port();
    set.failover();
    assert_ne!(set.master().port(), first);
    let dead = set.kill_master();
    assert_eq!(set.master().port(), first);
    dead.restart();
    set.wait_until_settled();
    assert!(!dead.is_master());
}

#[test]
fn postgres_keeps_its_data_over_a_restart() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE t AS SELECT 1 AS a, 'x' AS b");
    postgres.stop();
    assert!(TcpStream::connect(("127.0.0.1", postgres.port())).is_err());
    postgres.restart();
    assert_eq!(postgres.sql("SELECT * FROM t"), "1|x");
}

#[test]
fn nothing_outlives_a_parent_that_is_killed() {
    const NAME: &str = "nothing_outlives_a_parent_that_is_killed";
    if env::var_os(NAME).is_some() {
        let (redis, postgres, folder) = (Redis::start(), Postgres::start(), Scratch::create());
        redis.pause();
        println!(
            "\nstarted {} {} {}",
            redis.port(),
            postgres.port(),
            folder.path().display()
        );
        return thread::sleep(PATIENCE);
    }
    let parent = Process::spawn(
        Command::new(env::current_exe().unwrap())
            .args([NAME, "--nocapture"])
            .env(NAME, "1"),
    );
    let line = std::iter::repeat_with(|| parent.read_line())
        .find(|line| line.starts_with("started"))
        .unwrap();
    let words: Vec<_> = line.splitn(4, ' ').collect();
    let listening = |port: &str| TcpStream::connect(format!("127.0.0.1:{port}")).is_ok();
    let left = || {
        [
            listening(words[1]),
            listening(words[2]),
            Path::new(words[3]).exists(),
        ]
    };
    assert_eq!(left(), [true; 3]);
    parent.kill();
    wait_until("servers and folders are gone", || left() == [false; 3]);
}

#[test]
fn a_standby_follows_its_primary_until_it_is_promoted() {
    let primary = Postgres::start();
    primary.sql("CREATE TABLE t (n int)");
    let standby = primary.start_standby(&["recovery_min_apply_delay = '100ms'"]);
    primary.sql("INSERT INTO t VALUES (1)");
    wait_until("the row arrives", || standby.sql("TABLE t") == "1");
    standby.promote();
    assert_eq!(standby.sql("INSERT INTO t VALUES (2) RETURNING n"), "2");
}
