//! `Config`: what it refuses, what it keeps apart, and life without Redis.

use harness::{Deployment, Options, Port, Redis, wait_until};
use stampede_cached::{Config, Error, stampede_cached};

use crate::support::*;

fn install(config: Config) -> Result<(), Error> {
    Simulated::bare().run(async { config.install().await })
}

fn environment(variables: &[(&str, &str)]) -> Setup {
    let environment = variables
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_string()))
        .collect();
    Setup {
        environment,
        timeout: Some(ms(5000)),
        ..Setup::default()
    }
}

#[test]
fn a_bad_url_is_an_error_that_names_the_cause_and_hides_the_password() {
    // Should one be accepted by mistake, it leads to a port of this test's own.
    let port = Port::reserve();
    let mut wrong = Vec::new();
    for (url, cause) in [
        ("", "redis://"),
        ("u:hunter2@HOST", "redis://"),
        ("http://u:hunter2@HOST", "redis://"),
        ("redis://u:hunter2@", "host"),
        ("redis://u:hunter2@HOST,", "host"),
        ("redis://u:hunter2@127.0.0.1:port", "port"),
        ("redis://u:hunter2@127.0.0.1:65536", "port"),
        ("redis://:hunter2", "host"),
        ("redis://u:hunter2@HOST/first", "database"),
        ("redis://u:hunter2@HOST/-1", "database"),
        ("redis://u:hunter2@HOST/0/1", "database"),
        ("redis://HOST?password=hunter2", "parameter"),
        ("redis+sentinel://u:hunter2@HOST", "master"),
        (
            "redis+sentinel://HOST/main?sentinel_pasword=hunter2",
            "sentinel_password",
        ),
    ] {
        let config = Config::new().redis(url.replace("HOST", &format!("127.0.0.1:{port}")));
        let shown = format!("{config:?}");
        match install(config) {
            Err(error @ Error::Config(_))
                if error.to_string().contains(cause)
                    && !format!("{error} {error:?} {shown}").contains("hunter2") => {}
            other => wrong.push(format!("{url}: {other:?}, from {shown}")),
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let redis = Redis::start();
    let config = || Config::new().redis(redis.url());
    for (config, name) in [
        (config().prefix(""), "prefix"),
        (config().timeout(ms(0)), "timeout"),
    ] {
        assert!(install(config).unwrap_err().to_string().contains(name));
    }
}

#[test]
fn a_second_install_is_an_error_but_not_after_a_failed_one() {
    let redis = Redis::start();
    let process = Simulated::bare();
    let install = |url: &str| process.run(async { Config::new().redis(url).install().await });
    install("nonsense").unwrap_err();
    install(&redis.url()).unwrap();
    assert!(matches!(install(&redis.url()), Err(Error::Config(_))));
}

#[test]
fn prefixes_and_databases_share_neither_values_nor_invalidations() {
    let fleet = Fleet::of(tagged_product);
    let (url, second_database) = (fleet.redis.url(), format!("{}/1", fleet.redis.url()));
    let places = [
        (&url, "shop"),
        (&url, "sh*"),
        (&url, "shop:eu"),
        (&second_database, "shop"),
    ];
    let join = |(url, prefix): (&String, &str)| {
        fleet.member_with(environment(&[
            ("STAMPEDE_REDIS_URL", url),
            ("STAMPEDE_PREFIX", prefix),
        ]))
    };
    let members = places.map(join);
    for member in &members {
        assert_eq!(member.served("k").source, Source::Loaded);
    }
    for (_, removal) in removals() {
        members[1].tell(removal).unwrap();
    }
    members[1].invalidate_tag("all").unwrap();
    for index in [0, 2, 3] {
        let newcomer = join(places[index]);
        members[index].hear_from(&newcomer);
        assert_eq!(members[index].served("k").source, Source::Memory);
        assert_eq!(newcomer.served("k").source, Source::Redis);
    }
    assert_eq!(
        fleet.redis.keys("shop:v1:product*"),
        ["shop:v1:product('k')"]
    );
}

#[test]
fn a_disabled_process_bypasses_the_cache_and_still_invalidates() {
    let fleet = Fleet::of(tagged_product);
    let [enabled] = fleet.members();
    let url = fleet.redis.url();
    let disabled = fleet.member_with(environment(&[
        ("STAMPEDE_REDIS_URL", &url),
        ("STAMPEDE_DISABLED", "1"),
    ]));
    for (key, removal) in removals() {
        fleet.origin.set("v1");
        assert_eq!(enabled.get(key), "v1");
        fleet.origin.set("v2");
        assert_eq!(
            [disabled.get(key), disabled.get(key), enabled.get(key)],
            ["v2", "v2", "v1"]
        );
        assert_eq!(fleet.origin.loads_of(key), 3);
        disabled.tell(removal).unwrap();
        enabled.comes_to_serve(key, "v2");
    }
    assert_eq!(enabled.get("refreshed"), "v2");
    fleet.origin.set("v3");
    assert_eq!(disabled.refresh("refreshed").wait().unwrap(), "v3");
    enabled.comes_to_serve("refreshed", "v3");
}

#[test]
fn the_replica_lag_comes_from_the_environment() {
    let fleet = Fleet::of(product);
    let url = fleet.redis.url();
    for (key, lag, ends_early) in [("on", " 25s ", true), ("off", "0", false)] {
        let variables = [("STAMPEDE_REDIS_URL", &*url), ("STAMPEDE_REPLICA_LAG", lag)];
        let member = fleet.member_with(environment(&variables));
        member.invalidate(key).unwrap();
        member.get(key);
        let hash = format!("stampede:v1:product('{key}')");
        let meta: String = fleet.redis.query(&["HGET", &hash, "v0:meta"]);
        assert_eq!(meta.contains(" end="), ends_early, "{meta}");
    }
}

#[test]
fn with_no_redis_a_distributed_function_runs_in_process_and_says_so_once() {
    let fleet = Fleet::of(product);
    let member = fleet.member_with(environment(&[]));
    for key in ["one", "two"] {
        assert_eq!(member.herd(key, 50).text(), "v1");
    }
    member.invalidate("one").unwrap();
    assert_eq!(fleet.origin.loads(), 2);
    assert_eq!(
        member
            .log()
            .iter()
            .filter(|line| line.contains("Redis"))
            .count(),
        1,
        "{:#?}",
        member.log()
    );
}

#[test]
fn a_wrong_password_or_database_or_a_missing_right_is_an_error_from_install() {
    let redis = Redis::start_with(&Options::new().user("app", "right", "~* resetchannels +@all"));
    for (url, cause) in [
        (redis.url().replace("right", "hunter2"), "password"),
        (
            redis.url().trim_end_matches('/').to_owned() + "/99",
            "no database",
        ),
        (redis.url(), "SPUBLISH"),
    ] {
        let told = install(Config::new().redis(url).timeout(ms(5000)))
            .unwrap_err()
            .to_string();
        assert!(told.contains(cause) && !told.contains("hunter2"), "{told}");
    }
    assert_eq!(redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn a_right_that_is_taken_away_later_is_an_outage_that_heals() {
    let fleet = Fleet::of(tagged_product);
    let [member] = fleet.members();
    fleet.redis.run(&["ACL", "SETUSER", "default", "-spublish"]);
    assert_eq!(member.get("k"), "v1");
    assert!(member.invalidate("k").is_err() && !member.warnings().is_empty());
    fleet.redis.run(&["ACL", "SETUSER", "default", "+spublish"]);
    member.wait_until_sharing(&fleet.redis);
}

#[test]
fn values_cached_before_install_are_invalidated_like_any_other() {
    #[stampede_cached(name = "early", ttl = "1h", strategy = "lock")]
    async fn early(id: u8) -> u8 {
        id
    }
    let redis = Redis::start();
    let (late, other) = (Simulated::bare(), Simulated::on(&redis));
    late.run(async {
        early(1).await;
        Config::new()
            .redis(redis.url())
            .timeout(ms(5000))
            .install()
            .await
            .unwrap();
        early(2).await;
    });
    assert_eq!(other.run(async { early(2).peek().await }), Some(2));
    other.run(async { early(1).invalidate().await }).unwrap();
    wait_until("the copy is gone", || {
        late.run(async { early(1).peek().await }).is_none()
    });
}

#[cfg(not(feature = "redis-tls"))]
#[test]
fn a_tls_url_without_the_feature_names_the_feature() {
    let port = Port::reserve();
    let error = install(Config::new().redis(format!("rediss://127.0.0.1:{port}"))).unwrap_err();
    assert!(error.to_string().contains("redis-tls"), "{error}");
}

#[cfg(feature = "redis-tls")]
mod tls {
    use super::*;

    #[test]
    fn only_a_server_under_the_given_authority_is_trusted() {
        let fleet = Fleet::on(
            || Redis::start_with(&Options::new().tls()),
            [Function::of(product)],
        );
        let stranger = harness::Certificates::generate();
        for ca_file in [Some(stranger.ca_file()), None] {
            let member = fleet.member_with(Setup {
                ca_file,
                ..fleet.setup.clone()
            });
            assert_eq!(member.get("k"), "v1");
            let told = format!("{} {:?}", member.invalidate("k").unwrap_err(), member.log());
            assert!(told.contains("certificate"), "{told}");
            assert_eq!(fleet.redis.keys("*"), [""; 0]);
        }
        let (url, file) = (
            fleet.redis.url(),
            fleet.redis.ca_file().unwrap().display().to_string(),
        );
        let trusting = environment(&[
            ("STAMPEDE_REDIS_URL", &url),
            ("STAMPEDE_REDIS_CA_FILE", &file),
        ]);
        fleet.member_with(trusting).wait_until_sharing(&fleet.redis);
    }

    #[test]
    fn an_authority_that_is_no_certificate_is_refused() {
        let port = Port::reserve();
        let config = Config::new()
            .redis(format!("rediss://127.0.0.1:{port}"))
            .tls_ca(b"ca.pem".to_vec());
        assert!(matches!(install(config), Err(Error::Config(_))));
    }
}
