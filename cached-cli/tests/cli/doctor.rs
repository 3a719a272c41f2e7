//! `stampede doctor`.

use harness::{Certificates, Cluster, Deployment, Imitation, Options, Proxy, Redis};

use crate::support::Cli;

/// The lines that say `fail`, from a run that must exit with 3.
#[track_caller]
fn failures(cli: &Cli, arguments: &[&str]) -> String {
    let output = cli
        .command(&[&["doctor"], arguments].concat())
        .output()
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(3), "{text}");
    assert!(!text.contains("hunter"), "{text}");
    text.lines()
        .filter(|line| line.starts_with("fail"))
        .collect()
}

#[test]
fn every_master_of_a_good_cluster_passes_and_keeps_no_probe() {
    let cluster = Cluster::start();
    let findings = Cli::on(&cluster).json(&["doctor"]);
    assert!(findings.iter().all(|finding| finding["verdict"] != "fail"));
    let count = |check: &str| findings.iter().filter(|f| f["check"] == check).count();
    assert_eq!(
        ["connect", "scripts", "wake-ups", "log"].map(count),
        [3, 3, 3, 1]
    );
    assert_eq!(cluster.keys("*"), ["stampede:v1:#log"]);
}

#[test]
fn what_a_server_lacks_is_named() {
    let redis = Redis::start_with(&Options::new().user("app", "hunter2", "~* &* +@all"));
    for (imitation, missing) in [
        (Imitation::Redis6, "Redis 6"),
        (Imitation::Lacks("HELLO"), "HELLO"),
        (Imitation::NoScriptFlags, "#!lua"),
        (Imitation::Bits32, "32-bit"),
        (Imitation::Lacks("EVALSHA"), "EVAL"),
        (Imitation::Lacks("XADD"), "XADD"),
        (Imitation::NoWholeStreamIds, "XADD"),
        (Imitation::Lacks("XREAD"), "XREAD"),
        (Imitation::Lacks("SCAN"), "SCAN"),
        (Imitation::Lacks("SPUBLISH"), "SPUBLIS"),
        (Imitation::Lacks("SSUBSCRIBE"), "SSUBSCRIBE"),
    ] {
        // An imitation edits a script's text, which is not sent if the server has it.
        redis.run(&["SCRIPT", "FLUSH"]);
        let proxy = Proxy::start(redis.port());
        proxy.imitate(imitation);
        let told = failures(&Cli::on(&redis), &["--url", &redis.url_through(&proxy)]);
        assert!(told.contains(missing), "{imitation:?}: {told}");
    }
    let wrong = redis.url().replace("hunter2", "hunter3");
    assert!(failures(&Cli::on(&redis), &["--url", &wrong]).contains("password"));
    redis.set_full(true);
    assert!(failures(&Cli::on(&redis), &[]).contains("maxmemory"));
    redis.set_full(false);
    redis.run(&["ACL", "SETUSER", "app", "-hset"]);
    assert!(failures(&Cli::on(&redis), &[]).contains("HSET"));
    redis.kill();
    assert!(failures(&Cli::on(&redis), &[]).contains("the connection failed"));
}

#[test]
fn what_works_differently_or_looks_mistyped_passes_with_a_remark() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    proxy.imitate(Imitation::NoTimeInScripts);
    let url = redis.url_through(&proxy);
    let told = Cli::on(&redis).text(&["doctor", "--url", &url, "--prefix", "shop "]);
    assert!(
        told.contains("told the time") && told.contains("\nwarn"),
        "{told}"
    );
}

#[test]
fn each_eviction_policy_is_judged_by_what_it_does_to_the_log() {
    let redis = Redis::start_with(&Options::new().user("app", "hunter2", "~* &* +@all"));
    let assert_told = |verdict: &str, text: &str| {
        let findings = Cli::on(&redis).json(&["doctor"]);
        let found = findings.iter().find(|f| f["check"] == "eviction").unwrap();
        assert_eq!(found["verdict"], verdict, "{found}");
        assert!(found["detail"].as_str().unwrap().contains(text), "{found}");
    };
    assert_told("ok", "no maxmemory");
    redis.run(&["CONFIG", "SET", "maxmemory", "100mb"]);
    for (policy, verdict, text) in [
        ("volatile-ttl", "ok", "before the log"),
        ("allkeys-lru", "ok", "very small"),
        ("volatile-lfu", "ok", "very small"),
        ("allkeys-random", "warn", "may be evicted"),
        ("noeviction", "warn", "not shared"),
    ] {
        redis.run(&["CONFIG", "SET", "maxmemory-policy", policy]);
        assert_told(verdict, text);
    }
    redis.run(&["ACL", "SETUSER", "app", "-info"]);
    assert_told("ok", "INFO does not tell");
}

#[test]
fn each_tls_variable_mends_the_failure_that_names_it() {
    let certificates = Certificates::naming("DNS:cache.test");
    let [ca, certificate, key] = [
        certificates.ca_file(),
        certificates.certificate_file(),
        certificates.key_file(),
    ]
    .map(|path| path.display().to_string());
    let redis = Redis::start_with(
        &Options::new()
            .tls_with(certificates)
            .config("tls-auth-clients yes"),
    );
    let mut cli = Cli(vec![("STAMPEDE_REDIS_URL", redis.url())]);
    let plain = redis.url().replace("rediss", "redis");
    assert!(failures(&cli, &["--url", &plain]).contains("rediss://"));
    for variable in [
        ("STAMPEDE_REDIS_CA_FILE", ca),
        ("STAMPEDE_REDIS_SERVER_NAME", "cache.test".into()),
        ("STAMPEDE_REDIS_CERT_FILE", certificate),
    ] {
        let told = failures(&cli, &[]);
        assert!(told.contains(variable.0), "{told}");
        cli.0.push(variable);
    }
    cli.fails(&["doctor"], 2, "STAMPEDE_REDIS_KEY_FILE");
    cli.0.push(("STAMPEDE_REDIS_KEY_FILE", key));
    cli.text(&["doctor"]);
}
