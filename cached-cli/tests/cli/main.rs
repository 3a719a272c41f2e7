//! The `stampede` binary, against live fleets. Needs Redis.

mod dependencies;
mod doctor;
mod overrides;
mod postgres;
mod support;

use std::collections::BTreeMap;
use std::process::Stdio;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use harness::{Cluster, Deployment, Options, Process, Redis, Sentinel, wait_for, wait_until};
use serde_json::{Value, json};
use stampede_cached::{Source, stampede_cached, warm};

use support::{Cli, Member};

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Product {
    id: u32,
    title: String,
}

#[stampede_cached(name = "shop::product", ttl = "1h", distributed)]
async fn product(id: u32, title: &str) -> Product {
    tokio::time::sleep(Duration::from_millis(20)).await;
    let title = title.into();
    Product { id, title }
}

#[stampede_cached(name = "prix [€]", ttl = "1h", distributed, tags = [format!("aisle {id}\u{1b}")])]
async fn price(id: u32) -> u32 {
    id
}

fn each_command_shows_or_changes_what_it_says(redis: &impl Deployment) {
    let (cli, member) = (Cli::on(redis), Member::of(redis));
    let next_event = cli.watch();
    member.run(|| warm((0..30).map(|id| product(id, "it's"))).concurrency(30));
    member.run(|| warm((0..3).map(price)));
    let prices = json!({"function": "prix [€]", "keys": 3});
    let products = json!({"function": "shop::product", "keys": 30});
    assert_eq!(cli.json(&["ls"]), [prices.clone(), products]);
    let mut keys: Vec<_> = (0..30).map(|id| product(id, "it's").key()).collect();
    keys.sort();
    let listed = cli.json(&["ls", "shop::product"]);
    assert_eq!(
        Vec::from_iter(listed.iter().map(|row| &row["key"])),
        Vec::from_iter(&keys)
    );
    assert!(cli.json(&["leases"]).is_empty());

    let key = product(7, "it's").key();
    let stored = &cli.json(&["get", &key])[0]["values"][0];
    assert_eq!(stored["value"], json!({"id": 7, "title": "it's"}));
    assert_eq!(stored["state"], "fresh");
    let ms = |field: &str| stored[field].as_f64().unwrap();
    assert!(
        (ms("age_ms") + ms("left_ms") - 3_600_000.0).abs() <= 1.0,
        "{stored}"
    );
    assert!(
        ms("age_ms") < ms("left_ms") && ms("load_ms") >= 20.0,
        "{stored}"
    );

    let has_product = |id| member.run(|| product(id, "it's").detailed()).1.source != Source::Loaded;
    let has_price = |id| member.run(|| price(id).detailed()).1.source != Source::Loaded;
    cli.text(&["invalidate", "key", &key]);
    assert_eq!(next_event(), json!(["key", key]));
    wait_until("the key is loaded anew", || !has_product(7));
    assert!(has_product(8));

    cli.text(&["invalidate", "tag", "aisle 1\u{1b}"]);
    assert_eq!(next_event(), json!(["tag", "aisle 1\u{1b}"]));
    wait_until("the tagged value is loaded anew", || !has_price(1));
    assert!(has_price(2));

    cli.text(&["invalidate", "function", "shop::product"]);
    assert_eq!(next_event(), json!(["function", "shop::product"]));
    assert_eq!(cli.json(&["ls"]), [prices]);
    wait_until("the function is loaded anew", || !has_product(8));
    cli.text(&["invalidate", "function", "prix [€]"]);
    assert_eq!(next_event(), json!(["function", "prix [€]"]));
    wait_until("the oddly named one is too", || !has_price(2));
    assert_eq!(redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn the_commands_work_over_tls_with_the_documented_rights_which_lack_keys() {
    let manual = include_str!("../../../docs/reference/redis.md");
    let (_, rule) = manual.split_once(" on >password ").unwrap();
    let rights = rule.lines().next().unwrap();
    let options = Options::new().tls().user("oncall", "p@ss", rights);
    each_command_shows_or_changes_what_it_says(&Redis::start_with(&options));
}

#[test]
fn the_commands_work_on_a_cluster() {
    let cluster = Cluster::start();
    each_command_shows_or_changes_what_it_says(&cluster);
    cluster.nodes()[2].kill();
    Cli::on(&cluster).fails(&["ls"], 3, "Redis is unavailable");
}

#[test]
fn the_commands_work_through_sentinels() {
    each_command_shows_or_changes_what_it_says(&Sentinel::start());
}

#[test]
fn invalidating_a_key_frees_its_stuck_lease_and_fences_the_load() {
    static STARTED: AtomicU32 = AtomicU32::new(0);
    static UNSTUCK: tokio::sync::Notify = tokio::sync::Notify::const_new();
    #[stampede_cached(
        name = "report",
        ttl = "1h",
        strategy = "lock",
        lease = "1h",
        on_timeout = "wait"
    )]
    async fn report() -> u32 {
        let load = STARTED.fetch_add(1, SeqCst) + 1;
        if load == 1 {
            UNSTUCK.notified().await;
        }
        load
    }
    let redis = Redis::start();
    let (cli, holder, waiter) = (Cli::on(&redis), Member::of(&redis), Member::of(&redis));
    let stuck = holder.runtime.spawn(async { report().await });
    let lease = wait_for("the lease is listed", || cli.json(&["leases"]).pop());
    assert_eq!(lease["key"], "report()");
    let pid = format!("/{}/", std::process::id());
    assert!(lease["holder"].as_str().unwrap().contains(&pid), "{lease}");
    let ms = |field: &str| lease[field].as_u64().unwrap();
    assert_eq!(ms("age_ms") + ms("left_ms"), 3_600_000);
    assert!(cli.text(&["leases", "report"]).contains(&pid));
    assert!(cli.text(&["get", "report()"]).contains(&pid));
    assert!(cli.text(&["ls", "report"]).contains("loading"));

    let waiting = waiter.runtime.spawn(async { report().await });
    let channels = || redis.query::<Vec<String>>(&["PUBSUB", "SHARDCHANNELS", "*report()"]);
    wait_until("the other process waits", || !channels().is_empty());
    cli.text(&["invalidate", "key", "report()"]);
    assert_eq!(waiter.run(|| waiting).unwrap(), 2);

    UNSTUCK.notify_one();
    holder.run(|| stuck).unwrap();
    assert_eq!(holder.run(report), 2);
    assert_eq!(cli.json(&["get", "report()"])[0]["values"][0]["value"], 2);
    assert!(cli.json(&["leases"]).is_empty());
}

#[test]
fn ls_counts_each_key_of_a_long_scan_once_and_only_under_its_prefix() {
    let redis = Redis::start();
    let fill = "for i = 1, 2500 do redis.call('HSET', 'shop:v1:f(' .. i .. ')', 'token', 't') end";
    redis.run(&["EVAL", fill, "0"]);
    redis.run(&["SET", "shop:v1:g(1)", "not a hash"]);
    let cli = Cli::on(&redis);
    let table = "FUNCTION  KEYS\nf         2500\ng         1\n";
    assert_eq!(cli.text(&["ls", "--prefix", "shop"]), table);
    assert_eq!(cli.json(&["ls", "f", "--prefix", "shop"]).len(), 2500);
    assert!(cli.json(&["ls", "g", "--prefix", "shop"]).is_empty());
    assert_eq!(cli.text(&["ls"]), "");
    cli.fails(&["get", "f(1)"], 1, "Check --prefix");
}

#[test]
fn get_shows_stale_values_failures_and_every_version() {
    static LOADS: AtomicU32 = AtomicU32::new(0);
    #[stampede_cached(
        name = "rate",
        ttl = "1ms",
        stale_if_error = "1h",
        distributed,
        version = 3
    )]
    async fn rate(id: u8) -> Result<u8, ()> {
        (LOADS.fetch_add(1, SeqCst) == 0).then_some(id).ok_or(())
    }
    let redis = Redis::start();
    let (cli, member) = (Cli::on(&redis), Member::of(&redis));
    let source = || member.run(|| rate(1).detailed()).1.source;
    wait_until("a load fails", || source() == Source::Stale);
    member.store("rate", 4, "new".to_owned());
    let get = || cli.json(&["get", "rate(1)"]).remove(0);
    wait_until("the failure is shown", || {
        get()["failures"][0]["count"] == 1
    });
    let record = get();
    let brief = |value: &Value| json!([value["version"], value["state"], value["value"]]);
    let values = Value::from_iter(record["values"].as_array().unwrap().iter().map(brief));
    assert_eq!(values, json!([[3, "stale", 1], [4, "fresh", "new"]]));
    assert!(record["values"][0]["left_ms"].as_i64().unwrap() <= 0);
}

#[test]
fn values_that_json_cannot_hold_are_still_shown() {
    let redis = Redis::start();
    let (cli, member) = (Cli::on(&redis), Member::of(&redis));
    let shown = |key| {
        cli.json(&["get", key])[0]["values"][0]
            .get("value")
            .cloned()
    };
    let maps = (BTreeMap::from([((1, 2), 3)]), BTreeMap::from([(-4, 5)]));
    member.store("odd", 0, (maps, f64::NAN, u64::MAX));
    let expected = json!([[[[[1, 2], 3]], {"-4": 5}], "NaN", u64::MAX]);
    assert_eq!(shown("odd(1)"), Some(expected));
    member.store("nested", 0, Some(None::<u8>));
    assert_eq!(shown("nested(1)"), Some(Value::Null));

    redis.run(&["HSET", "stampede:v1:odd(1)", "v0:value", "not one value"]);
    assert_eq!(shown("odd(1)"), None);
    assert!(cli.text(&["get", "odd(1)"]).contains("damaged"));
}

#[test]
fn control_characters_never_reach_the_terminal() {
    const NASTY: &str = "a\u{1b}[2J\r\u{7f}\u{9b}\u{202e}z";
    let redis = Redis::start();
    let (cli, member) = (Cli::on(&redis), Member::of(&redis));
    let watch = Process::spawn(&mut cli.command(&["watch"]));
    assert!(watch.read_line().ends_with("connected"));
    member.store(NASTY, 0, NASTY.to_owned());
    let key = cli.json(&["ls", NASTY]).remove(0)["key"].take();
    let key = key.as_str().unwrap();
    assert_eq!(cli.json(&["get", key])[0]["values"][0]["value"], NASTY);
    for output in [
        cli.text(&["ls"]),
        cli.text(&["get", key]),
        cli.text(&["get", key, "--json"]),
        cli.fails(&["invalidate", "tag", NASTY], 1, "no tag"),
        cli.text(&["invalidate", "tag", NASTY, "--force"]),
        watch.read_line(),
    ] {
        assert!(output.contains(r"\u007f\u009b\u202ez"), "{output:?}");
        assert!(!output.contains(['\u{1b}', '\r']), "{output:?}");
    }
}

#[test]
fn a_mistake_is_an_error_that_names_the_fix_and_invalidates_nothing() {
    let redis = Redis::start();
    let (cli, member) = (Cli::on(&redis), Member::of(&redis));
    member.run(|| product(1, "a"));
    let next_event = cli.watch();
    let (name, key) = (
        "Did you mean \"shop::product\"?",
        "look like \"shop::product(1,'a')\"",
    );
    for (arguments, code, advice) in [
        (&["ls", "product"][..], 1, name),
        (&["leases", "shop::prodcut"], 1, name),
        (&["invalidate", "function", "shop::products"], 1, name),
        (
            &["invalidate", "function", "shop::*"],
            1,
            "`stampede ls` lists",
        ),
        (
            &["invalidate", "function", "shop::product(1)"],
            1,
            "That is a key",
        ),
        (&["invalidate", "tag", "aisle"], 1, "--force"),
        (&["invalidate", "key", "shop::product(1,a)"], 1, key),
        (&["get", "product(1,'a')"], 1, key),
        (&["get", "shop::product"], 2, "a function and its arguments"),
        (
            &["invalidate", "key", "f(01)", "--force"],
            2,
            "copy it from",
        ),
        (&["invalidate", "f(1)"], 2, "<key|tag|function>"),
        (&["ls", "--prefix", ""], 2, "`prefix` is empty"),
        (&["ls", "--url", "localhost"], 2, "redis://"),
        (&["ls", "--ca-file", "missing.pem"], 2, "cannot read"),
    ] {
        cli.fails(arguments, code, advice);
    }
    Cli(Vec::new()).fails(&["ls"], 2, "set STAMPEDE_REDIS_URL");
    cli.text(&["invalidate", "tag", "first", "--force"]);
    assert_eq!(next_event(), json!(["tag", "first"]));
}

#[test]
fn force_reaches_a_function_that_is_not_distributed() {
    #[stampede_cached(ttl = "1h")]
    async fn local<T: Clone + serde::Serialize + Send + Sync + 'static>(id: T) -> Vec<T> {
        vec![id]
    }
    let redis = Redis::start();
    let (cli, member) = (Cli::on(&redis), Member::of(&redis));
    member.run(|| local(1));
    let name = member.run(async || stampede_cached::stats().remove(0).name);
    for (kind, target) in [("key", local(1).key()), ("function", name)] {
        let done = json!({"invalidated": kind, "target": target, "found": false});
        assert_eq!(cli.json(&["invalidate", kind, &target, "--force"]), [done]);
        let source = || member.run(|| local(1).detailed()).1.source;
        wait_until("it is loaded anew", || source() == Source::Loaded);
    }
}

#[test]
fn an_unreachable_redis_is_exit_code_3_and_never_shows_the_password() {
    let redis = Redis::start_with(&Options::new().user("oncall", "hunter2", "~* &* +@all"));
    let (cli, url) = (Cli::on(&redis), redis.url());
    let wrong = url.replace("hunter2", "hunter3");
    let mut messages = vec![
        cli.fails(&["ls", "--url", &wrong], 3, "denied access"),
        cli.fails(&[&url, "ls"], 2, "redis://..."),
        cli.fails(&["get", &url], 2, "redis://..."),
        cli.fails(&["ls", &url], 1, "redis://..."),
        cli.text(&["--help"]),
    ];
    redis.pause();
    messages.push(cli.fails(&["ls"], 3, "did not answer in time"));
    redis.kill();
    for arguments in [&["leases"][..], &["invalidate", "tag", "t"], &["watch"]] {
        messages.push(cli.fails(arguments, 3, "the connection failed"));
    }
    assert!(!messages.concat().contains("hunter"), "{messages:#?}");
}

#[test]
fn a_full_redis_can_be_read_and_invalidated() {
    let redis = Redis::start();
    let cli = Cli::on(&redis);
    Member::of(&redis).store("big", 0, 7);
    redis.set_full(true);
    assert_eq!(cli.json(&["get", "big(1)"])[0]["values"][0]["value"], 7);
    cli.text(&["invalidate", "function", "big"]);
    assert!(cli.json(&["ls"]).is_empty());
}

#[test]
fn watch_reports_an_outage_and_goes_on() {
    let redis = Redis::start();
    let cli = Cli::on(&redis);
    let next_event = cli.watch();
    redis.kill();
    assert_eq!(next_event()[0], "disconnected");
    redis.restart();
    let mut events = [next_event(), next_event()].map(|event| event[0].to_string());
    events.sort();
    assert_eq!(events, ["\"connected\"", "\"gap\""]);
    Member::of(&redis).run(|| price(1).set(2)).unwrap();
    assert_eq!(next_event(), json!(["key", price(1).key()]));
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let redis = Redis::start();
    Member::of(&redis).store("f", 0, 7);
    for arguments in [
        &["ls"][..],
        &["get", "f(1)", "--json"],
        &["watch"],
        &["--help"],
    ] {
        let (_, closed) = std::io::pipe().unwrap();
        let mut command = Cli::on(&redis).command(arguments);
        let output = command
            .stdout(closed)
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
}
