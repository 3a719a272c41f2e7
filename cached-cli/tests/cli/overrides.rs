//! `stampede override`, on a fleet of real processes.

use std::collections::HashMap;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use harness::{Cluster, Deployment, PATIENCE, Process, Redis, Scratch, wait_within};
use serde_json::json;
use stampede_cached::{Config, Override, block_on, stampede_cached};

use crate::support::Cli;

/// The second that is promised, and as much for a busy machine.
const SOON: Duration = Duration::from_secs(2);

fn read_row() -> String {
    fs::read_to_string(env::var("ROW").unwrap()).unwrap()
}

#[stampede_cached(name = "price", ttl = "1h", distributed)]
async fn price() -> String {
    read_row()
}

#[stampede_cached(name = "banner", ttl = "1h")]
async fn banner() -> String {
    read_row()
}

#[test]
#[ignore = "it is the process that the other tests start"]
fn service() {
    let Ok(url) = env::var("URL") else { return };
    block_on(Config::new().redis(url).timeout(PATIENCE).install()).unwrap();
    for order in std::io::stdin().lines() {
        let answer = match &*order.unwrap() {
            "price" => block_on(price()),
            "banner" => block_on(banner()),
            "off" => format!(
                "{:?}",
                block_on(Override::new("price").off().apply(PATIENCE))
            ),
            "clear" => format!("{:?}", block_on(Override::clear("price"))),
            order => panic!("{order}?"),
        };
        println!("\nanswer {answer}");
    }
}

struct Fleet<D> {
    redis: D,
    cli: Cli,
    source: Scratch,
}

impl<D: Deployment> Fleet<D> {
    fn on(redis: D) -> Self {
        let (cli, source) = (Cli::on(&redis), Scratch::create());
        let fleet = Self { redis, cli, source };
        fleet.write("old");
        fleet
    }

    fn write(&self, text: &str) {
        fs::write(self.source.join("row"), text).unwrap();
    }

    fn service(&self) -> Service {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["overrides::service", "--exact", "--ignored", "--nocapture"]);
        command.env("URL", self.redis.url());
        Service(Process::spawn(command.env("ROW", self.source.join("row"))))
    }

    /// Whether a second call is answered without the origin.
    fn caches(&self, service: &Service, function: &str) -> bool {
        let first = service.ask(function);
        self.write(&format!("{first}+"));
        service.ask(function) == first
    }
}

struct Service(Process);

impl Service {
    fn ask(&self, order: &str) -> String {
        self.0.send_line(order);
        loop {
            if let Some(answer) = self.0.read_line().strip_prefix("answer ") {
                return answer.into();
            }
        }
    }
}

fn turns_off_and_on(fleet: Fleet<impl Deployment>) {
    let (a, b) = (fleet.service(), fleet.service());
    for function in ["price", "banner"] {
        assert!(fleet.caches(&a, function) && fleet.caches(&b, function));
        fleet.cli.text(&["override", function, "--off"]);
        wait_within(SOON, "it is off", || {
            !fleet.caches(&a, function) && !fleet.caches(&b, function)
        });
        assert!(
            !fleet.caches(&fleet.service(), function),
            "in a later process"
        );
        fleet.write("new");
        fleet.cli.text(&["override", function, "--clear"]);
        assert_eq!(fleet.service().ask(function), "new", "nothing from before");
        wait_within(SOON, "it is on", || {
            fleet.caches(&a, function) && fleet.caches(&b, function)
        });
    }
}

#[test]
fn a_function_is_turned_off_and_on_in_every_process_whether_or_not_it_is_distributed() {
    turns_off_and_on(Fleet::on(Redis::start()));
}

#[test]
fn the_same_holds_on_a_cluster() {
    turns_off_and_on(Fleet::on(Cluster::start()));
}

#[test]
fn max_age_caps_what_is_in_memory_and_in_redis() {
    let fleet = Fleet::on(Redis::start());
    let running = fleet.service();
    assert_eq!([running.ask("price"), running.ask("banner")], ["old"; 2]);
    fleet.write("new");
    thread::sleep(Duration::from_millis(100));
    for function in ["price", "banner"] {
        fleet
            .cli
            .text(&["override", function, "--max-age", "100ms"]);
    }
    assert_eq!(fleet.service().ask("price"), "new");
    wait_within(SOON, "the copies are too old", || {
        [running.ask("price"), running.ask("banner")] == ["new"; 2]
    });
}

#[test]
fn verifying_makes_up_for_a_forgotten_invalidation_in_the_whole_fleet() {
    let fleet = Fleet::on(Redis::start());
    let (busy, idle) = (fleet.service(), fleet.service());
    let both = |service: &Service| [service.ask("price"), service.ask("banner")];
    assert_eq!([both(&busy), both(&idle)], [["old"; 2]; 2]);
    fleet.write("new");
    for function in ["price", "banner"] {
        fleet.cli.text(&["override", function, "--verify", "1"]);
    }
    wait_within(PATIENCE, "it is found", || both(&busy) == ["new"; 2]);
    // Sooner than a check of its own could end.
    wait_within(SOON * 3 / 4, "the other has heard", || {
        both(&idle) == ["new"; 2]
    });
}

#[test]
fn an_override_ends_on_time_though_redis_is_down_by_then() {
    let fleet = Fleet::on(Redis::start());
    let service = fleet.service();
    assert!(fleet.caches(&service, "banner"));
    let (start, duration) = (Instant::now(), Duration::from_secs(3));
    fleet
        .cli
        .text(&["override", "banner", "--off", "--for", "3s"]);
    wait_within(SOON, "it is off", || !fleet.caches(&service, "banner"));
    fleet.redis.kill();
    wait_within(duration + SOON, "it is on", || {
        fleet.caches(&service, "banner")
    });
    assert!(start.elapsed() >= duration);
}

#[test]
fn an_override_outlasts_an_empty_restart_and_can_still_be_cleared() {
    let fleet = Fleet::on(Redis::start());
    let service = fleet.service();
    fleet.cli.text(&["override", "banner", "--off"]);
    wait_within(SOON, "it is off", || !fleet.caches(&service, "banner"));
    fleet.redis.restart();
    assert!(!fleet.caches(&service, "banner"));
    fleet.cli.text(&["override", "banner", "--clear"]);
    wait_within(PATIENCE, "it is on", || fleet.caches(&service, "banner"));
}

#[test]
fn one_process_steers_the_others_with_no_op_that_an_earlier_release_would_take_for_a_gap() {
    let fleet = Fleet::on(Redis::start());
    let (a, b) = (fleet.service(), fleet.service());
    assert_eq!(b.ask("price"), "old");
    assert_eq!(a.ask("off"), "Ok(())");
    assert!(!fleet.caches(&a, "price"));
    wait_within(SOON, "it is off", || !fleet.caches(&b, "price"));
    assert_eq!(b.ask("clear"), "Ok(())");
    wait_within(SOON, "it is on", || fleet.caches(&a, "price"));
    let log: Vec<(String, HashMap<String, String>)> =
        fleet.redis.query(&["XRANGE", "stampede:v1:#log", "-", "+"]);
    assert!(
        log[1..]
            .iter()
            .all(|(_, entry)| ["value", "function"].contains(&&*entry["op"]))
    );
    assert_eq!(fleet.redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn the_list_has_the_time_left_and_who_set_each() {
    let mut fleet = Fleet::on(Redis::start());
    fleet.cli.0.push(("USER", "on call".into()));
    let cli = &fleet.cli;
    cli.text(&["override", "a b", "--max-age", "10s", "--verify", "0.01"]);
    cli.text(&["override", "ended", "--off"]);
    cli.text(&["override", "ended", "--clear"]);
    let [row] = &cli.json(&["override"])[..] else {
        panic!("one holds")
    };
    let effect = ["function", "off", "max_age_ms", "verify"].map(|field| &row[field]);
    assert_eq!(json!(effect), json!(["a b", false, 10_000, 0.01]));
    assert!((3_500_000..=3_600_000).contains(&row["left_ms"].as_u64().unwrap()));
    assert!(
        row["by"].as_str().unwrap().starts_with("on%20call@"),
        "{row}"
    );
    assert!(
        cli.text(&["override"])
            .contains("a b       max-age 10.0s, verify 0.01")
    );
}

#[test]
fn a_mistyped_name_gets_a_suggestion_and_bad_arguments_a_fix() {
    let fleet = Fleet::on(Redis::start());
    let cli = &fleet.cli;
    fleet.service().ask("price");
    cli.fails(
        &["override", "prize", "--off"],
        1,
        "Did you mean \"price\"?",
    );
    cli.fails(&["override", "price()", "--off"], 1, "That is a key");
    assert_eq!(cli.text(&["override"]), "");
    cli.text(&["override", "prize", "--off", "--force"]);
    // A function that is off has no keys, and is known by its override.
    cli.text(&["override", "prize", "--off", "--for", "2h"]);
    cli.fails(
        &["override", "priz", "--clear"],
        1,
        "Did you mean \"prize\"?",
    );
    for (arguments, advice) in [
        (&["price"][..], "--off"),
        (&["--off"], "FUNCTION"),
        (&["price", "--off", "--clear"], "cannot be used with"),
        (&["price", "--off", "--for", "10"], "a number and a unit"),
        (&["price", "--off", "--for", "1year"], "30 days"),
        (&["price", "--verify", "5"], "from 0 to 1"),
    ] {
        cli.fails(&[&["override"], arguments].concat(), 2, advice);
    }
}
